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

_PAIRS, _SCANNED = 400, 8192


def as_grid(channels: Complex) -> Complex:
    """A view of (samples, n_rx, n_tx), (terminals, subbands, n_rx, n_tx) or a grid, as a grid."""
    channels = np.asarray(channels)
    if not 3 <= channels.ndim <= 5 or not channels.size or not np.iscomplexobj(channels):
        raise InvalidInputError(
            f"the channels are {channels.dtype} of shape {channels.shape}; give a complex array "
            "(samples, n_rx, n_tx), (terminals, subbands, n_rx, n_tx) or (terminals, slots, "
            "subbands, n_rx, n_tx), such as read_channels(path).grid"
        )
    return np.expand_dims(channels, tuple(range(1, 6 - channels.ndim)))


def as_bands(matrices: Complex) -> Complex:
    """(samples, rows, columns) or bands, as bands."""
    return matrices.reshape(len(matrices), math.prod(matrices.shape[1:-2]), *matrices.shape[-2:])


def bands_of(grid: Complex) -> Complex:
    """A grid's bands, terminal after terminal."""
    return grid.reshape(-1, *grid.shape[2:])


def folded(matrices: Complex) -> Complex:
    """Every matrix on its own: (samples, rows, columns)."""
    return matrices.reshape(-1, *matrices.shape[-2:])


def stacked(bands: Complex) -> Complex:
    """(samples, subbands * rows, columns): each band as one tall matrix."""
    return bands.reshape(len(bands), -1, bands.shape[-1])


def evenly_spaced(total: int, count: int) -> Integers:
    """The centres of `count` equal parts of `range(total)`."""
    return (2 * np.arange(count) + 1) * total // (2 * count)


def thinned(grid: Complex, subbands: int) -> Complex:
    """A grid with at most `subbands`, evenly spaced."""
    total = grid.shape[2]
    return grid if total <= subbands else grid.take(evenly_spaced(total, subbands), axis=2)


def _unlikeness(grid: Complex, first: Integers, second: Integers) -> Real:
    """One less the normalised inner product of two samples' `H^H H`."""
    a, b = (grid[which, 0, 0].astype(complex) for which in (first, second))
    ab, aa, bb = (np.linalg.norm(x @ adjoint(y), axis=(1, 2)) for x, y in ((a, b), (a, a), (b, b)))
    return 1 - ab**2 / np.maximum(aa * bb, 1e-300)


def _strangers(grid: Complex) -> Real:
    return _unlikeness(grid, *np.random.default_rng(0).integers(len(grid), size=(2, _PAIRS)))


def _closer(near: Real, far: Real) -> bool:
    doubt = 5 * far.std() * (1 / len(near) + 1 / len(far)) ** 0.5
    return bool(near.mean() < min(0.9 * far.mean(), far.mean() - doubt, far.mean() - 1e-6))


def by_terminal(grid: Complex, sample_shape: Sequence[int]) -> Complex:
    """A grid whose first axis folds several, with those that stay within a terminal as slots.

    Along such an axis, neighbours resemble each other more than two samples picked at random.
    """
    numbers = np.arange(len(grid)).reshape([size for size in sample_shape if size > 1])
    if numbers.ndim < 2:
        return grid
    far, within = _strangers(grid), []
    for axis in range(numbers.ndim):
        along = np.moveaxis(numbers, axis, 0)
        first, second = along[:-1].ravel(), along[1:].ravel()
        picks = evenly_spaced(len(first), min(_PAIRS, len(first)))
        if _closer(_unlikeness(grid, first[picks], second[picks]), far):
            within.append(axis)
    within = within[len(within) == numbers.ndim :]
    order = np.moveaxis(numbers, within, range(-len(within), 0)).ravel()
    slots = math.prod(numbers.shape[axis] for axis in within) * grid.shape[1]
    return (grid if (np.diff(order) > 0).all() else grid[order]).reshape(-1, slots, *grid.shape[2:])


def whole_terminals(grid: Complex) -> Complex:
    """A grid that came folded, with each run of one terminal's samples as that terminal's slots."""
    if len(grid) < 16:
        return grid
    steps, far = np.arange(min(len(grid), _SCANNED) - 1), _strangers(grid)
    if _closer(_unlikeness(grid, steps[:_PAIRS], steps[:_PAIRS] + 1), far):
        near = _unlikeness(grid, steps, steps + 1)
        for run in range(2, len(steps) // 3):
            # From a run's last sample to the next, the resemblance is gone.
            if len(grid) % run == 0 and near[run - 1 :: run].mean() > (
                0.75 * far.mean() + 0.25 * near.mean()
            ):
                return grid.reshape(len(grid) // run, -1, *grid.shape[2:])
    return grid
