"""Compiled Cholesky factorisations of `I + G G^H`, for a tile of `LANES` channels at a time.

A tile of complex (n_rx, n) matrices is a real array (2 n, n_rx * LANES): row `2 c` holds the real
parts of column `c`, row `2 c + 1` its imaginary parts, and the channels run fastest.
"""

import numpy as np

from common.lanes import LANES, constant, kernel, load, log, maximum, sqrt, store
from common.types import Integers, Real

_PAIR = 2 * LANES


@kernel
def _factor(
    source: Real,
    start: int,
    imaginary: int,
    size: int,
    step: int,
    depth: int,
    depth_step: int,
    lower: Real,
    log_det: Real,
    log_det_at: int,
) -> None:
    """Factor `I + A A^H`, where `A[a, t]` lies at `start + a * step + t * depth_step`.

    `lower` gets the factor, with the reciprocals of its diagonal.
    """
    zero, one = constant(source, 0), constant(source, 1)
    total, product = zero, one
    for a in range(size):
        for b in range(a + 1):
            # Four separate sums keep the multipliers busy.
            rr, ii, ir, ri = zero, zero, zero, zero
            for t in range(depth):
                x, y = start + a * step + t * depth_step, start + b * step + t * depth_step
                xr, xi = load(source, x), load(source, x + imaginary)
                yr, yi = load(source, y), load(source, y + imaginary)
                rr, ii, ir, ri = rr + xr * yr, ii + xi * yi, ir + xi * yr, ri + xr * yi
            for t in range(b):
                x, y = (a * size + t) * _PAIR, (b * size + t) * _PAIR
                xr, xi = load(lower, x), load(lower, x + LANES)
                yr, yi = load(lower, y), load(lower, y + LANES)
                rr, ii, ir, ri = rr - xr * yr, ii - xi * yi, ir - xi * yr, ri - xr * yi
            at = (a * size + b) * _PAIR
            if b < a:
                scale = load(lower, (b * size + b) * _PAIR)
                store(lower, at, (rr + ii) * scale)
                store(lower, at + LANES, (ir - ri) * scale)
            else:
                pivot = one + maximum(rr + ii, zero)
                store(lower, at, one / sqrt(pivot))
                product = product * pivot
        # Logarithms are slow, and a product of four pivots cannot overflow.
        if a % 4 == 3 or a == size - 1:
            total, product = total + log(product), one
    store(log_det, log_det_at, total)


@kernel
def log_dets(products: Real, ranks: Integers, out: Real) -> None:
    """`out[entry, channel] = log det(I + G^H G)`; entry after entry, G has `ranks` columns."""
    tiles, rows, width = products.shape
    lower = np.empty(ranks.max() ** 2 * _PAIR, products.dtype)
    for tile in range(tiles):
        start = tile * rows * width
        for entry in range(len(ranks)):
            rank, at = ranks[entry], (entry * tiles + tile) * LANES
            _factor(products, start, width, rank, 2 * width, width // LANES, LANES, lower, out, at)
            start += 2 * rank * width


@kernel
def whiten(products: Real, channels: Real, scales: Real, whitened: Real, out: Real) -> None:
    """With `L L^H = I + G G^H`: `whitened = scale L^-1 H` and `out = log det(L L^H)`.

    `whitened` is (2 n_tx, tiles * n_rx * LANES), so that one product sums over all channels.
    """
    tiles, rows, width = products.shape
    n_rx, n_tx = width // LANES, channels.shape[1] // 2
    lower = np.empty(n_rx * n_rx * _PAIR, products.dtype)
    solved = np.empty(n_rx * _PAIR, products.dtype)
    zero = constant(products, 0)
    for tile in range(tiles):
        start = tile * rows * width
        _factor(products, start, width, n_rx, LANES, rows // 2, 2 * width, lower, out, tile * LANES)
        scale = load(scales, tile * LANES)
        for column in range(n_tx):
            for a in range(n_rx):
                source = (tile * n_tx + column) * 2 * width + a * LANES
                rr, ri = load(channels, source), load(channels, source + width)
                ii, ir = zero, zero
                for t in range(a):
                    at = (a * n_rx + t) * _PAIR
                    xr, xi = load(lower, at), load(lower, at + LANES)
                    yr, yi = load(solved, t * _PAIR), load(solved, t * _PAIR + LANES)
                    rr, ii, ri, ir = rr - xr * yr, ii + xi * yi, ri - xr * yi, ir - xi * yr
                diagonal = load(lower, (a * n_rx + a) * _PAIR)
                real, imag = (rr + ii) * diagonal, (ri + ir) * diagonal
                store(solved, a * _PAIR, real)
                store(solved, a * _PAIR + LANES, imag)
                target = (2 * column * tiles + tile) * width + a * LANES
                store(whitened, target, real * scale)
                store(whitened, target + tiles * width, imag * scale)


@kernel
def combined_log_dets(
    atoms: Real, picks: Integers, weights: Real, ranks: Integers, out: Real
) -> None:
    """`log_dets`, where each column of G is a weighted sum of a few columns of the tiles `atoms`.

    Args:
        picks: (columns, terms): the atoms of each column, entry after entry.
        weights: (columns, terms, 2): their factors, as real and imaginary parts.
    """
    tiles, rows, width = atoms.shape
    lower = np.empty(ranks.max() ** 2 * _PAIR, atoms.dtype)
    columns, zero = np.empty(2 * ranks.max() * width, atoms.dtype), constant(atoms, 0)
    for tile in range(tiles):
        first = 0
        for entry in range(len(ranks)):
            rank = ranks[entry]
            for column in range(rank):
                for offset in range(0, width, LANES):
                    rr, ii, ri, ir = zero, zero, zero, zero
                    for term in range(picks.shape[1]):
                        at = (tile * rows + 2 * picks[first + column, term]) * width + offset
                        xr, xi = load(atoms, at), load(atoms, at + width)
                        yr = constant(atoms, weights[first + column, term, 0])
                        yi = constant(atoms, weights[first + column, term, 1])
                        rr, ii, ri, ir = rr + xr * yr, ii + xi * yi, ri + xr * yi, ir + xi * yr
                    store(columns, 2 * column * width + offset, rr - ii)
                    store(columns, (2 * column + 1) * width + offset, ri + ir)
            at = (entry * tiles + tile) * LANES
            _factor(columns, 0, width, rank, 2 * width, width // LANES, LANES, lower, out, at)
            first += rank
