"""The shapes of channels.

A grid is (terminals, slots, subbands, n_rx, n_tx). What is reported once, a terminal's whole band
in one slot, is a band; bands are (samples, subbands, n_rx, n_tx). Narrowband is one subband.
"""

import math
from collections.abc import Sequence

import numpy as np

from common.errors import InvalidInputError
from common.mimo.hermitian import adjoint
from common.types import Complex, Integers, Real

_PAIRS = 400  # Pairs of samples from which a mean unlikeness is taken.
_MOST_SCANNED = 8192  # Samples in which runs are looked for.
_FEWEST_SCANNED = 16
_FEWEST_RUNS = 3
_MARK_VALUES = 8  # A band is known by the direction of its first values,
_SAME_MARK = 5e-7  # which single precision leaves this close.
# Neighbours count as alike if they are this many standard errors, and this factor, below strangers.
_STANDARD_ERRORS = 5
_ALIKE_FACTOR = 0.9
_BREAK_ERRORS = 4  # Runs' ends must stand out by this many standard errors, or chance made them.
_DISTINCT_SHARE = 0.5  # Samples count as two terminals from this share of strangers' unlikeness.
_BREAK_SHARE = 0.75  # At a run's end, the unlikeness is this far on the way to that of strangers.


def as_grid(channels: Complex) -> Complex:
    """View (samples, n_rx, n_tx), (terminals, subbands, n_rx, n_tx) or a grid as a grid."""
    channels = np.asarray(channels)
    if not 3 <= channels.ndim <= 5 or not channels.size or not np.iscomplexobj(channels):
        raise InvalidInputError(
            f"the channels are {channels.dtype} of shape {channels.shape}; give a complex array "
            "(samples, n_rx, n_tx), (terminals, subbands, n_rx, n_tx) or (terminals, slots, "
            "subbands, n_rx, n_tx), such as read_channels(path).grid"
        )
    return np.expand_dims(channels, tuple(range(1, 6 - channels.ndim)))


def as_bands(matrices: Complex) -> Complex:
    """View (samples, rows, columns) or bands as bands."""
    return matrices.reshape(len(matrices), math.prod(matrices.shape[1:-2]), *matrices.shape[-2:])


def bands_of(grid: Complex) -> Complex:
    """Return a grid's bands, terminal after terminal."""
    return grid.reshape(-1, *grid.shape[2:])


def folded(matrices: Complex) -> Complex:
    """Return every matrix on its own, as (samples, rows, columns)."""
    return matrices.reshape(-1, *matrices.shape[-2:])


def stacked(bands: Complex) -> Complex:
    """Return each band as one tall matrix: (samples, subbands * rows, columns)."""
    return bands.reshape(len(bands), -1, bands.shape[-1])


def evenly_spaced(total: int, count: int) -> Integers:
    """Return the centres of `count` equal parts of `range(total)`."""
    return (2 * np.arange(count) + 1) * total // (2 * count)


def thinned(grid: Complex, subbands: int) -> Complex:
    """Return a grid with at most `subbands`, evenly spaced."""
    total = grid.shape[2]
    return grid if total <= subbands else grid.take(evenly_spaced(total, subbands), axis=2)


def _unlikeness(grid: Complex, first: Integers, second: Integers) -> Real:
    """Return one less the normalised inner product of `H^H H`, for each pair of samples."""
    a = grid[first, 0, 0].astype(complex)
    b = grid[second, 0, 0].astype(complex)

    def overlap(left: Complex, right: Complex) -> Real:
        return np.linalg.norm(left @ adjoint(right), axis=(1, 2))

    return 1 - overlap(a, b) ** 2 / np.maximum(overlap(a, a) * overlap(b, b), 1e-300)


def _strangers(grid: Complex) -> Real:
    """Return the unlikeness of samples that are paired at random."""
    first, second = np.random.default_rng(0).integers(len(grid), size=(2, _PAIRS))
    return _unlikeness(grid, first, second)


def _are_alike(neighbours: Real, strangers: Real) -> bool:
    """Tell whether the unlikeness of neighbours lies clearly below that of strangers."""
    margin = _STANDARD_ERRORS * strangers.std() * (1 / len(neighbours) + 1 / len(strangers)) ** 0.5
    limit = min(_ALIKE_FACTOR * strangers.mean(), strangers.mean() - max(margin, 1e-6))
    return bool(neighbours.mean() < limit)


def by_terminal(grid: Complex, sample_shape: Sequence[int]) -> Complex:
    """Turn the sample axes that stay within one terminal into its slots.

    Along such an axis, neighbours resemble each other more than two samples picked at random.

    Args:
        grid: one whose first axis folds several.
        sample_shape: the sizes of those.

    Returns:
        A grid with one terminal in each row.
    """
    numbers = np.arange(len(grid)).reshape([size for size in sample_shape if size > 1])
    if numbers.ndim < 2:
        return grid
    strangers = _strangers(grid)
    slot_axes = []
    for axis in range(numbers.ndim):
        along = np.moveaxis(numbers, axis, 0)
        first = along[:-1].ravel()
        second = along[1:].ravel()
        picks = evenly_spaced(len(first), min(_PAIRS, len(first)))
        if _are_alike(_unlikeness(grid, first[picks], second[picks]), strangers):
            slot_axes.append(axis)
    if len(slot_axes) == numbers.ndim:  # One axis has to stand for the terminals.
        slot_axes = slot_axes[1:]

    # Make those axes the fastest. The grid is copied only if they are not already.
    order = np.moveaxis(numbers, slot_axes, range(-len(slot_axes), 0)).ravel()
    if not (np.diff(order) > 0).all():
        grid = grid[order]
    slots = math.prod(numbers.shape[axis] for axis in slot_axes) * grid.shape[1]
    return grid.reshape(-1, slots, *grid.shape[2:])


def has_alike_neighbours(grid: Complex) -> bool:
    """Tell whether terminals that follow each other in a grid resemble each other."""
    if len(grid) < _FEWEST_SCANNED:
        return False
    samples = np.arange(min(len(grid) - 1, _PAIRS))
    return _are_alike(_unlikeness(grid, samples, samples + 1), _strangers(grid))


def whole_terminals(grid: Complex) -> Complex:
    """Find runs of one terminal's samples in a grid that came folded, and make them its slots."""
    if not has_alike_neighbours(grid):
        return grid

    # From a run's last sample to the next, the resemblance is gone. Take the shortest such run.
    samples = np.arange(min(len(grid), _MOST_SCANNED) - 1)
    to_next = _unlikeness(grid, samples, samples + 1)
    threshold = _BREAK_SHARE * _strangers(grid).mean() + (1 - _BREAK_SHARE) * to_next.mean()
    for run in range(2, len(samples) // _FEWEST_RUNS):
        at_ends = to_next[run - 1 :: run]
        by_chance = to_next.mean() + _BREAK_ERRORS * to_next.std() / len(at_ends) ** 0.5
        if len(grid) % run == 0 and at_ends.mean() > max(threshold, by_chance):
            return grid.reshape(len(grid) // run, -1, *grid.shape[2:])
    return grid


def distinct_terminals(grid: Complex) -> int:
    """Estimate how many terminals a grid is worth, if its samples follow a path through a cell."""
    if not has_alike_neighbours(grid):
        return len(grid)
    # Find the step along the file after which a sample has lost much of its likeness.
    enough = _DISTINCT_SHARE * _strangers(grid).mean()
    step = 1
    while step < len(grid) // 2:
        first = evenly_spaced(len(grid) - step, min(len(grid) - step, _PAIRS))
        if _unlikeness(grid, first, first + step).mean() >= enough:
            break
        step = math.ceil(1.5 * step)
    return len(grid) // step


def shared_samples(first: Complex, second: Complex) -> int:
    """Count the bands of the `second` grid that the `first` has too, at any scale."""
    from scipy.spatial import KDTree  # It is slow to load, and few callers come here.

    def marks(grid: Complex) -> Real:
        starts = (
            grid[:, :, 0, 0, :_MARK_VALUES]
            .astype(complex)
            .reshape(grid.shape[0] * grid.shape[1], -1)
        )
        norms = np.linalg.norm(starts, axis=1, keepdims=True)
        return (starts / np.maximum(norms, 1e-300))[norms[:, 0] > 0].view(float)

    distances, _ = KDTree(marks(first)).query(marks(second), distance_upper_bound=_SAME_MARK)
    return int(np.isfinite(distances).sum())
