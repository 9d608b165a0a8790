"""Find the subcarriers that carry no channel: guard bands, DC, and whatever a tool left in them."""

import numpy as np

from common.channels.domains import is_peaky
from common.types import Booleans, Complex, Real

_WEAK = 0.1  # Noise is looked for in subcarriers with less than this share of the usual power,
_WEAK_ALONE = 0.01  # or this, if there is only one antenna to judge by.
_USUAL_PERCENTILE = 90  # Most of an FFT's bins may be guards.
_RELATED = 0.15  # A channel is at least so far on the way from chance to its neighbour's likeness.
_CLIFF = 4  # Beside unused subcarriers, the power rises at once by this factor.


def _likeness_to_neighbours(bands: Complex) -> Real:
    """Return how well each subcarrier's matrix matches the nearer in kind of its two neighbours."""
    units = bands / np.maximum(np.linalg.norm(bands, axis=2, keepdims=True), 1e-300)
    to_next = (np.abs(np.vecdot(units[:, 1:], units[:, :-1])) ** 2).mean(axis=0)
    return np.maximum(np.append(to_next, 0), np.append(0, to_next))


def _noise(bands: Complex) -> Booleans:
    """Mark the subcarriers of (samples, subcarriers, antennas) that hold only noise.

    A deep fade is weak too. But it is a fade in few samples, or it resembles its neighbours, or
    the power sinks into it gradually.
    """
    samples, subcarriers, antennas = bands.shape
    powers = (np.abs(bands) ** 2).sum(axis=2)
    usual = np.percentile(powers, _USUAL_PERCENTILE, axis=1, keepdims=True)
    levels = np.median(powers / np.maximum(usual, 1e-300), axis=0)
    is_noise = levels < (_WEAK if antennas > 1 else _WEAK_ALONE)
    # Late delay taps are weak too, and a warning of its own is about those.
    if not is_noise.any() or is_peaky(bands, 1):
        return np.zeros(subcarriers, bool)

    # Two independent matrices have a likeness of one over their size.
    chance = 1 / antennas
    related = chance + _RELATED * (1 - chance) + 2 * chance / samples**0.5
    is_noise &= _likeness_to_neighbours(bands) < related

    edges = np.flatnonzero(np.diff(is_noise, prepend=False, append=False))
    for start, stop in edges.reshape(-1, 2):
        if start > 0 and stop < subcarriers:
            is_noise[start:stop] = (
                min(levels[[start - 1, stop]]) > _CLIFF * levels[start:stop].max()
            )
    return is_noise


def unused_subcarriers(bands: Complex) -> dict[str, Booleans]:
    """Mark the unused subcarriers, by the words for what they hold.

    Args:
        bands: (samples, subcarriers, antennas), of samples that are not wholly empty.
    """
    is_nan = np.isnan(bands).all(axis=2)
    is_zero = ~bands.any(axis=2)
    of_nan = np.asarray((is_nan | is_zero).all(axis=0) & is_nan.any(axis=0))
    of_zeros = np.asarray(is_zero.all(axis=0))
    constant = np.asarray((bands == bands[0]).all(axis=(0, 2))) & ~of_zeros
    if (constant | of_zeros | of_nan).all():  # One sample, or its copies.
        constant[:] = False

    others = ~(of_nan | of_zeros | constant)
    rest = bands[:, others].astype(complex)
    peaks = np.abs(rest).max(axis=(1, 2), keepdims=True)
    is_usable = (np.isfinite(peaks) & (peaks > 0)).ravel()
    noise = np.zeros_like(others)
    if is_usable.any() and others.sum() > 1:
        noise[others] = _noise(rest[is_usable] / peaks[is_usable])
    return {
        "are all zero": of_zeros,
        "are NaN throughout": of_nan,
        "are equal in all samples": constant,
        "hold only weak noise": noise,
    }
