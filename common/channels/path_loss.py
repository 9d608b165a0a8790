"""Near and far terminals: sets whose powers differ by tens of dB, as with path loss left in.

A real cell does not give them one SNR. Each terminal knows its long-term gain, divides its
observation by it, and works at its own SNR. A model for them is fitted on terminals of unit power.
"""

import numpy as np

from common.channels.grids import as_grid
from common.channels.scaling import sample_powers, unit_power
from common.errors import InvalidInputError
from common.link.names import SNR_LIMIT_DB
from common.mimo.pilots import HIGHEST_LEVEL_DB, LOWEST_LEVEL_DB, noise_variance
from common.types import Complex, Real

_SPREAD_DB = 20  # Fading and antenna gain alone spread terminals' powers less than this.
_SNR_STEP_DB = 3  # A terminal's own SNR is rounded to this, so that terminals share encoders.
_LEVEL_STEP_DB = 10  # Between a model's SNRs, so that every terminal is within 5 dB of one.


def terminal_powers(channels: Complex) -> Real:
    """Return each terminal's mean |h|^2 over all its slots and subbands, (terminals,)."""
    return sample_powers(as_grid(channels))


def has_path_loss(powers: Real) -> bool:
    """Tell whether terminals' powers spread widely, or a few of them dominate the mean."""
    low_db, high_db = 10 * np.log10(np.percentile(powers, [5, 95]))
    dominance_db = 10 * np.log10(powers.mean() / np.median(powers))
    return bool(max(high_db - low_db, 2 * dominance_db) > _SPREAD_DB)


def scaled_terminals(channels: Complex, factors: Real) -> Complex:
    """Multiply each terminal's channels by an amplitude factor of its own."""
    by_terminal = factors.reshape(-1, *[1] * (channels.ndim - 1))
    return np.multiply(
        channels, by_terminal, out=np.empty(channels.shape, np.complex64), casting="same_kind"
    )


def own_snrs_db(powers: Real, snr_db: float) -> Real:
    """Return the SNRs that terminals work at, if a power of 1 has `snr_db`."""
    steps = np.rint(10 * np.log10(powers) / _SNR_STEP_DB)
    return np.clip(snr_db + _SNR_STEP_DB * steps, -SNR_LIMIT_DB, SNR_LIMIT_DB)


def at_own_snrs(
    channels: Complex, snr_db: float | None = None, *, median_snr_db: float | None = None
) -> tuple[Complex, Real]:
    """Give each terminal of a set its own SNR, and scale its channels to match.

    The product of a terminal's power and its SNR stays as it is. Observe and encode the scaled
    channels at the returned SNRs. A set without path loss keeps one SNR for all.

    Args:
        channels: (terminals, n_rx, n_tx), (terminals, subbands, n_rx, n_tx) or (terminals, slots,
            subbands, n_rx, n_tx), at any scale.
        snr_db: the SNR of the set's mean power, in dB.
        median_snr_db: that of the median terminal, in place of `snr_db`.

    Returns:
        The channels in their shape, each terminal's within 1.5 dB of mean |h|^2 = 1 if the set has
        path loss; and the terminals' SNRs in dB, (terminals,).

    Example:
        >>> import numpy as np
        >>> from common import at_own_snrs
        >>> channels = np.array([0.001, 0.03, 1j]).reshape(3, 1, 1)
        >>> at_own_snrs(channels, median_snr_db=10)[1]
        array([-20.,  10.,  40.])
    """
    if (snr_db is None) == (median_snr_db is None):
        raise InvalidInputError("the SNR must be given once; give either snr_db or median_snr_db")
    channels = unit_power(channels)
    powers = terminal_powers(channels)
    reference = 1.0 if median_snr_db is None else float(np.median(powers))
    stated_db = snr_db if median_snr_db is None else median_snr_db
    assert stated_db is not None
    noise_variance(stated_db)  # Refuses one that is out of range.
    snrs_db = np.full(len(powers), float(stated_db))
    if has_path_loss(powers):
        snrs_db = own_snrs_db(powers / reference, stated_db)
    return scaled_terminals(channels, 10 ** ((stated_db - snrs_db) / 20) / reference**0.5), snrs_db


def median_snr_of(powers: Real, snr_db: float) -> float:
    """Return the median terminal's SNR, if the mean power has `snr_db`."""
    return snr_db + 10 * float(np.log10(np.median(powers) / powers.mean()))


def snr_levels(powers: Real, median_snr_db: float) -> tuple[float, ...]:
    """Return the SNRs that a model needs codebooks for, to serve terminals of these powers."""
    extremes_db = median_snr_db + 10 * np.log10(np.percentile(powers, [1, 99]) / np.median(powers))
    lowest, highest = np.rint(
        np.clip(extremes_db, LOWEST_LEVEL_DB, HIGHEST_LEVEL_DB) / _LEVEL_STEP_DB
    )
    return tuple(float(_LEVEL_STEP_DB * step) for step in range(int(lowest), int(highest) + 1))
