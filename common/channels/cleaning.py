"""From a file's values to channels that can be fitted: finite, not zero, and at unit power."""

from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray

from common.channels.grids import folded
from common.channels.path_loss import has_path_loss
from common.channels.scaling import sample_powers
from common.channels.variables import Variable
from common.errors import ChannelFileError
from common.parallel import blocks
from common.types import Booleans, Complex, Integers, Real

Normalize: TypeAlias = Literal["dataset", "sample"]
IMAGE_CENTRE = 0.5
_ENOUGH_SIGNS = 24  # So many values are all positive by chance once in 16 million sets.
_SINGLE_PRECISION_SPAN = 1e-60  # Beside the strongest sample, a weaker power than this is zero.
_BLOCK_ELEMENTS = 2**20


def is_image(stored: NDArray[Any], variable: Variable) -> bool:
    """Tell CsiNet's images, which lie around 0.5 where channels lie around 0."""
    parts = (stored.real, stored.imag) if variable.is_complex else (stored,)
    return all(
        part.min() >= 0 and part.max() <= 1 and abs(part.mean() - IMAGE_CENTRE) < 0.1
        for part in parts
    )


def doubts_about_parts(grid: Complex) -> list[str]:
    """Return warnings if the values do not look like real and imaginary parts."""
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
    """Return the mean |h|^2 as (terminals, slots, subbands), if it is finite and not all zero."""
    powers = sample_powers(folded(raw))
    if not np.isfinite(powers).all():
        first = int(np.isfinite(powers).argmin())
        is_nan = np.isnan(folded(raw)[first]).any()
        fault = "NaN" if is_nan else "infinite or overflowing"
        way_out = ", or pass drop_nan=true to leave out their terminals" if is_nan else ""
        raise ChannelFileError(
            f"sample {first} (counted from 0) holds {fault} values, and "
            f"{(~np.isfinite(powers)).sum()} sample(s) in all are not finite; remove or repair "
            f"them{way_out}"
        )
    if not powers.any():
        raise ChannelFileError(
            "every sample is zero, from sample 0 on; check that this variable holds the channels"
        )
    return powers.reshape(raw.shape[:3])


def without_nan(raw: Complex, notes: list[str]) -> Complex:
    """Leave out the terminals of a grid that hold any NaN, and note how many."""
    has_nan = np.isnan(raw).any(axis=(1, 2, 3, 4))
    if np.all(has_nan):
        raise ChannelFileError(
            "every terminal holds NaN, so none would be left; if it pads slots, name that axis "
            "sample, and if it pads paths or antennas, cut them off"
        )
    if not np.any(has_nan):
        return raw
    notes.append(f"dropped {np.sum(has_nan)} of {len(raw)} samples that hold NaN")
    return raw[~has_nan]


def by_cell(grid: Complex, cells: int) -> Complex:
    """Take a grid from `Axes.to_grid` apart: (terminals, cells, slots, subbands, n_rx, n_tx)."""
    return np.moveaxis(grid.reshape(*grid.shape[:3], cells, -1, grid.shape[4]), 3, 1)


def strongest_cells(grid: Complex, cells: int) -> Complex:
    """Return each terminal's channels from the cell that it hears best."""
    if cells == 1:
        return grid
    links = by_cell(grid, cells)
    powers = [sample_powers(links[:, cell]) for cell in range(cells)]
    return links[np.arange(len(links)), np.argmax(powers, axis=0)]


def _live_parts(is_live: Booleans, notes: list[str]) -> tuple[Integers, Integers, Integers]:
    """Return the terminals, slots and subbands to keep, and note how many are dropped."""
    slots = np.flatnonzero(is_live.any(axis=(0, 2)))
    subbands = np.flatnonzero(is_live.any(axis=(0, 1)))
    # A grid has no gaps, so a terminal that is silent in one slot goes as a whole.
    is_heard = np.asarray(is_live[:, slots].any(axis=2))
    terminals = np.flatnonzero(is_heard.all(axis=1))
    if not len(terminals):
        raise ChannelFileError(
            "every terminal is all zero in some slot, so none has a whole track; to read each "
            "slot as a sample of its own, name the time axis sample"
        )
    silent_terminals = "samples that are all zero"
    if is_heard.any(axis=1).sum() > len(terminals):
        silent_terminals += " in some slot"
    labels = (silent_terminals, "slots that are all zero", "subcarriers that are all zero")
    for kept, total, label in zip((terminals, slots, subbands), is_live.shape, labels, strict=True):
        if len(kept) < total:
            notes.append(f"dropped {total - len(kept)} of {total} {label}")
    return terminals, slots, subbands


def scaled(raw: Complex, normalize: Normalize, notes: list[str]) -> tuple[Complex, float]:
    """Drop a grid's zeros, and scale the rest to unit power in single precision.

    Args:
        raw: a grid, at any scale and precision.
        normalize: scale the whole `dataset` by one factor, or each `sample` by its own.
        notes: gets a line for what is dropped, and for path loss.

    Returns:
        The grid, and its mean |h|^2 before scaling.
    """
    powers = _checked_powers(raw)
    weakest = _SINGLE_PRECISION_SPAN * powers.max() if normalize == "dataset" else 0
    terminals, slots, subbands = _live_parts(powers > weakest, notes)
    terminal_powers = powers[np.ix_(terminals, slots, subbands)].mean(axis=(1, 2))
    if normalize == "dataset" and has_path_loss(terminal_powers):
        notes.append(
            f"the samples' powers span {10 * np.ptp(np.log10(terminal_powers)):.0f} dB, as if path "
            "loss were left in. Studies, and fits for the median SNR or for link=nr, serve each "
            "terminal at its own SNR; in another fit the strongest dominate, unless you pass "
            "normalize=sample"
        )

    # Dividing first keeps the sum from overflowing.
    mean_power = float((terminal_powers / len(terminals)).sum())
    references = terminal_powers if normalize == "sample" else np.full(len(terminals), mean_power)
    scales = (references**-0.5).reshape(-1, 1, 1, 1, 1)
    grid = np.empty((len(terminals), len(slots), len(subbands), *raw.shape[3:]), np.complex64)
    for block in blocks(len(terminals), _BLOCK_ELEMENTS // raw[0].size):
        grid[block] = raw[np.ix_(terminals[block], slots, subbands)] * scales[block]
    return grid, mean_power
