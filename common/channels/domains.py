"""Sets that are not plain channels over antennas and subcarriers: how to tell, and the way back."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.fft
from numpy.typing import NDArray

from common.channels.axes import Axes
from common.channels.grids import evenly_spaced
from common.channels.variables import Variable
from common.errors import ChannelFileError
from common.mimo.antennas import NR_ORDER, Panel
from common.types import Complex

IMAGE_CENTRE = 0.5
_MOST_TERMINALS = 256  # That a check looks at,
_MOST_VALUES = 2**20  # and values in all.
_SHORTEST_AXIS = 4  # A shorter one shows nothing of its domain.
_CLEARLY_PEAKIER = 1.3  # An axis is in another domain if its power is this much peakier in it.
_CLEAR_BREAK = 0.25  # By which one end of an axis must agree better with its middle than the other.
_EQUAL_NORMS = 0.01  # The spread of norms that rounding leaves.
_FEWEST_ROWS = 16
_LAYER_STEP = 0.5  # Each further eigenvector is scaled by this, which keeps the layers' order.


def some_terminals(values: Complex) -> Complex:
    """Return a few finite, non-zero entries of the first axis, each scaled to a peak of 1."""
    count = min(len(values), _MOST_TERMINALS, max(_MOST_VALUES // values[0].size, 1))
    picked = values[evenly_spaced(len(values), count)]
    peaks = np.abs(picked).max(axis=tuple(range(1, picked.ndim)), keepdims=True)
    is_usable = (np.isfinite(peaks) & (peaks > 0)).ravel()
    return (picked[is_usable] / peaks[is_usable]).astype(np.complex64)


def _is_turned_around(values: Complex, axis: int) -> bool:
    """Tell whether an axis runs 0, n-1, n-2, ..., 1, as it does after the same DFT twice.

    Neighbours on an array or in a band are related alike everywhere, but the two ends are not
    neighbours. So the break shows where the ends are.
    """
    along = np.moveaxis(some_terminals(values), axis, 1)
    if along.shape[1] < _SHORTEST_AXIS or not len(along):
        return False
    along = along.reshape(*along.shape[:2], -1)
    steps = np.vecdot(along, np.roll(along, -1, axis=1))  # (terminals, places), the last wraps.
    usual = steps[:, 1:-1].mean(axis=1)
    energy = np.vdot(usual, usual).real
    at_start, at_end = (np.vdot(usual, steps[:, place]).real for place in (0, -1))
    chance = 3 * np.linalg.norm((usual.conj() * (steps[:, -1] - steps[:, 0])).real)
    return bool(at_end - at_start > max(_CLEAR_BREAK * energy, chance))


def _transformed(values: Complex, axes: Sequence[int], name: str, notes: list[str]) -> Complex:
    """Undo the DFT that gave angles, or the inverse DFT that gave delays, along some axes."""
    usual, other = (scipy.fft.ifft, scipy.fft.fft)[:: 1 if name == "angle" else -1]
    for axis in axes:
        few = some_terminals(values)
        is_turned = len(few) and _is_turned_around(usual(few, axis=axis), axis)
        if is_turned:
            made_by = "an inverse DFT" if name == "angle" else "a forward DFT"
            notes.append(f"the values show that {made_by} made the {name} axis, so that was undone")
        values = (other if is_turned else usual)(values, axis=axis, norm="ortho")
    return values


def from_domains(grid: Complex, axes: Axes, panel: Panel | None, notes: list[str]) -> Complex:
    """Turn a grid's angles into antennas, and its delays into subcarriers.

    Args:
        grid: as `axes` reads the stored array.
        axes: the reading.
        panel: the array, if the user gave it. Each polarisation has a DFT of its own.
        notes: gets a line if the DFT ran the other way than usual.
    """
    if "delay" in axes.names:
        grid = _transformed(grid, [2], "delay", notes)
    if "angle" not in axes.names:
        return grid

    # Split the last axis into the array's own, and find those that are angles.
    names = [name for name in axes.names if name in ("bs", "angle")]
    if len(names) > 1 or "angle:" in axes.text:
        sizes = [*axes.sizes("pol"), *axes.sizes("bs")]
        is_angle = [False] * len(axes.sizes("pol")) + [name == "angle" for name in names]
    elif panel:
        sizes = [panel.shape[NR_ORDER.index(letter)] for letter in panel.order]
        is_angle = [letter != "p" for letter in panel.order]
    else:
        raise ChannelFileError(
            "an angle axis needs the array, since each polarisation and each side has a DFT of its "
            f"own; pass array, such as array={grid.shape[4]}x1 for a line of one polarisation"
        )
    split = grid.reshape(*grid.shape[:4], *sizes)
    angle_axes = [4 + int(axis) for axis in np.flatnonzero(is_angle)]
    return _transformed(split, angle_axes, "angle", notes).reshape(grid.shape)


def from_eigenvectors(grid: Complex) -> Complex:
    """Return channels whose strongest right singular vectors are the grid's rows, in order."""
    layers = np.arange(grid.shape[3], dtype=np.float32)[:, None]
    return grid.conj() * _LAYER_STEP**layers


def is_peaky(values: Complex, axis: int) -> bool:
    """Tell whether the power sits in fewer entries of an axis than of its DFT.

    The first axis is that of the terminals, each of which may have its peaks elsewhere.
    """
    few = some_terminals(values)
    if not len(few):
        return False
    along = np.moveaxis(few, axis, 1).reshape(len(few), few.shape[axis], -1)
    along = along[:, along.any(axis=(0, 2))]  # Guard subcarriers and padding say nothing.
    if along.shape[1] < _SHORTEST_AXIS:
        return False

    def peakiness(entries: Complex) -> float:
        powers = (np.abs(entries) ** 2).sum(axis=2)
        return float(np.mean((powers**2).sum(axis=1) / powers.sum(axis=1) ** 2))

    chance = 2 / (along.shape[0] * along.shape[1]) ** 0.5
    return peakiness(along) > (_CLEARLY_PEAKIER + chance) * peakiness(scipy.fft.fft(along, axis=1))


def has_equal_rows(grid: Complex) -> bool:
    """Tell whether terminals have several rows each, and all of one norm, as eigenvectors do."""
    count = min(len(grid), _MOST_TERMINALS, max(_MOST_VALUES // grid[0].size, 1))
    with np.errstate(all="ignore"):
        norms = np.linalg.norm(grid[evenly_spaced(len(grid), count)].astype(complex), axis=-1)
        has_rows = norms.size >= _FEWEST_ROWS and norms[0].size > 1 and grid.shape[4] > 1
        return bool(has_rows and norms.std() < _EQUAL_NORMS * norms.mean())


def is_image(stored: NDArray[Any], variable: Variable) -> bool:
    """Tell CsiNet's images, which lie around 0.5 where channels lie around 0."""
    parts = (stored.real, stored.imag) if variable.is_complex else (stored,)
    return all(
        part.min() >= 0 and part.max() <= 1 and abs(part.mean() - IMAGE_CENTRE) < 0.1
        for part in parts
    )


class DomainDoubt(NamedTuple):
    """An axis that seems to be in another domain.

    Attributes:
        role: the axis: `time`, `subcarrier`, `mt` or `bs`.
        other: its name in the other domain, if it has one.
        cause: what was seen.
    """

    role: str
    other: str | None
    cause: str


_PATHS = (
    "Path gains, such as Sionna's `a` or DeepMIMO's output with freq_domain=0, need their delays: "
    "let the tool compute the frequency response"
)
_DOUBTS = {
    1: DomainDoubt(
        "time", None, f"each terminal's power sits in a few slots, as if they were paths. {_PATHS}"
    ),
    2: DomainDoubt(
        "subcarrier",
        "delay",
        "each terminal's power sits in a few subcarriers, as in the delay domain or a list of "
        f"paths, which misleads NR's codebooks and ours. {_PATHS}",
    ),
    4: DomainDoubt(
        "bs",
        "angle",
        "each terminal's power sits in a few base-station antennas, as in the angle domain, which "
        "makes NR's codebooks and DFT pilots look far worse than they are",
    ),
}


def doubts_about_domains(grid: Complex) -> list[DomainDoubt]:
    """Return the axes of a grid that seem to hold angles, delays or paths."""
    return [doubt for axis, doubt in _DOUBTS.items() if is_peaky(grid, axis)]
