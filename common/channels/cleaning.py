"""From a file's values to channels that can be fitted: finite, not zero, and at unit power."""

from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray

from common.channels.grids import folded
from common.channels.scaling import sample_powers
from common.channels.variables import Variable
from common.errors import ChannelFileError
from common.parallel import blocks
from common.types import Complex, Real

Normalize: TypeAlias = Literal["dataset", "sample"]
_PATH_LOSS_SPREAD_DB = 20
_ENOUGH_SIGNS = 24


def refuse_images(stored: NDArray[Any], variable: Variable) -> None:
    """Channels have parts around 0. Sets prepared for CsiNet are shifted to lie around 0.5."""
    parts = (stored.real, stored.imag) if variable.is_complex else (stored,)
    if all(part.min() >= 0 and part.max() <= 1 and abs(part.mean() - 0.5) < 0.1 for part in parts):
        raise ChannelFileError(
            f"{variable} holds real values in [0, 1] centred on 0.5, as in CsiNet's angle-delay "
            "images, not complex channels; give the complex antenna-domain channels instead"
        )


def doubts_about_parts(grid: Complex) -> list[str]:
    """Where the values do not look like real and imaginary parts."""
    if not grid.imag.any():
        return ["every imaginary part is zero; check that none was lost on saving"]
    if grid.size >= _ENOUGH_SIGNS and max(grid.real.min(), grid.imag.min()) >= 0:
        which = "real" if grid.real.min() >= 0 else "imaginary"
        return [
            f"the {which} parts are never negative, as if they were magnitudes or amplitudes; save "
            "complex values, such as magnitude * exp(1j * phase)"
        ]
    return []


def _checked_powers(raw: Complex) -> Real:
    powers = sample_powers(folded(raw))
    if not np.isfinite(powers).all():
        first = int(np.isfinite(powers).argmin())
        fault = "NaN" if np.isnan(folded(raw)[first]).any() else "infinite or overflowing"
        raise ChannelFileError(
            f"sample {first} (counted from 0) holds {fault} values, and "
            f"{(~np.isfinite(powers)).sum()} sample(s) in all are not finite; remove or repair them"
        )
    if not powers.any():
        raise ChannelFileError(
            "every sample is zero, from sample 0 on; check that this variable holds the channels"
        )
    return powers.reshape(raw.shape[:3])


def scaled(raw: Complex, normalize: Normalize, notes: list[str]) -> tuple[Complex, float]:
    """A grid without its zeros, at unit power in single precision; and its power before."""
    powers = _checked_powers(raw)
    # Beside the strongest sample, anything weaker than this is zero in single precision.
    alive = powers > (1e-60 * powers.max() if normalize == "dataset" else 0)
    slots, subbands = (np.flatnonzero(alive.any(axis=(0, other))) for other in (2, 1))
    # A grid has no gaps, so a terminal that is silent in one slot goes as a whole.
    heard = alive[:, slots].sum(axis=2) > 0
    kept = np.flatnonzero(heard.all(axis=1))
    if not len(kept):
        raise ChannelFileError("every terminal is all zero in some slot; name the time axis sample")
    whole = "samples that are all zero" + " in some slot" * bool(
        heard.any(axis=1).sum() > len(kept)
    )
    names = (whole, "slots that are all zero", "subcarriers that are all zero")
    for left, total, name in zip((kept, slots, subbands), raw.shape, names, strict=False):
        if len(left) < total:
            notes.append(f"dropped {total - len(left)} of {total} {name}")
    own = powers[np.ix_(kept, slots, subbands)].mean(axis=(1, 2))
    low, high = 10 * np.log10(np.percentile(own, [5, 95]))
    dominance = 10 * np.log10(own.mean() / np.median(own))
    if normalize == "dataset" and max(high - low, 2 * dominance) > _PATH_LOSS_SPREAD_DB:
        notes.append(
            f"the samples' powers span {10 * np.ptp(np.log10(own)):.0f} dB, as if path loss "
            "were left in, and the strongest will dominate a fit; consider normalize=sample"
        )
    mean_power = float((own / len(own)).sum())
    scales = (own if normalize == "sample" else np.full(len(kept), mean_power)) ** -0.5
    grid = np.empty((len(kept), len(slots), len(subbands), *raw.shape[3:]), np.complex64)
    for block in blocks(len(kept), 2**20 // raw[0].size):
        grid[block] = raw[np.ix_(kept[block], slots, subbands)] * scales[block].reshape(
            -1, 1, 1, 1, 1
        )
    return grid, mean_power
