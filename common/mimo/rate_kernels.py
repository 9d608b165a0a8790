"""Compiled Cholesky factorisations of `I + G G^H`, for a tile of `LANES` channels at a time.

A tile of complex (n_rx, n) matrices is a real array (2 n, n_rx * LANES): row `2 c` holds the real
parts of column `c`, row `2 c + 1` its imaginary parts, and the channels run fastest.

A complex product's four real products are summed apart, which keeps the multipliers busy. Their
sums are named by the parts that they multiply: `real_imag` is that of Re(x) Im(y).
"""

import numpy as np

from common.lanes import LANES, constant, kernel, load, log, maximum, sqrt, store
from common.types import Integers, Real

_PAIR = 2 * LANES  # One complex element of every channel: the real parts, then the imaginary.
_PIVOTS_PER_LOG = 4  # Logarithms are slow, and a product of this many pivots cannot overflow.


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
    """Factor `I + A A^H = L L^H`, for a matrix A of `size` rows and `depth` columns.

    Args:
        source: holds the real part of `A[a, t]` at `start + a * step + t * depth_step`.
        start: the position of `A[0, 0]`.
        imaginary: how far an imaginary part lies behind its real part.
        size: the rows of A.
        step: from one row to the next.
        depth: the columns of A.
        depth_step: from one column to the next.
        lower: gets L, with the reciprocals of its diagonal.
        log_det: gets the log determinant.
        log_det_at: where in `log_det`.
    """
    zero = constant(source, 0)
    one = constant(source, 1)
    log_sum = zero
    pivot_product = one
    for row in range(size):
        for column in range(row + 1):
            real_real = imag_imag = imag_real = real_imag = zero
            # Element (row, column) of A A^H,
            for term in range(depth):
                x = start + row * step + term * depth_step
                y = start + column * step + term * depth_step
                x_real = load(source, x)
                x_imag = load(source, x + imaginary)
                y_real = load(source, y)
                y_imag = load(source, y + imaginary)
                real_real = real_real + x_real * y_real
                imag_imag = imag_imag + x_imag * y_imag
                imag_real = imag_real + x_imag * y_real
                real_imag = real_imag + x_real * y_imag
            # less what the earlier columns of L explain.
            for term in range(column):
                x = (row * size + term) * _PAIR
                y = (column * size + term) * _PAIR
                x_real = load(lower, x)
                x_imag = load(lower, x + LANES)
                y_real = load(lower, y)
                y_imag = load(lower, y + LANES)
                real_real = real_real - x_real * y_real
                imag_imag = imag_imag - x_imag * y_imag
                imag_real = imag_real - x_imag * y_real
                real_imag = real_imag - x_real * y_imag

            target = (row * size + column) * _PAIR
            if column < row:
                reciprocal = load(lower, (column * size + column) * _PAIR)
                store(lower, target, (real_real + imag_imag) * reciprocal)
                store(lower, target + LANES, (imag_real - real_imag) * reciprocal)
            else:  # The identity adds 1, and only rounding could take the rest below 0.
                pivot = one + maximum(real_real + imag_imag, zero)
                store(lower, target, one / sqrt(pivot))
                pivot_product = pivot_product * pivot
        if (row + 1) % _PIVOTS_PER_LOG == 0 or row == size - 1:
            log_sum = log_sum + log(pivot_product)
            pivot_product = one
    store(log_det, log_det_at, log_sum)


@kernel
def log_dets(products: Real, ranks: Integers, out: Real) -> None:
    """Write `out[entry, channel] = log det(I + G^H G)`. Each entry's G has `ranks` columns."""
    tiles, rows, width = products.shape
    lower = np.empty(ranks.max() ** 2 * _PAIR, products.dtype)
    for tile in range(tiles):
        start = tile * rows * width
        for entry in range(len(ranks)):
            rank = ranks[entry]
            target = (entry * tiles + tile) * LANES
            _factor(
                products, start, width, rank, 2 * width, width // LANES, LANES, lower, out, target
            )
            start += 2 * rank * width


@kernel
def whiten(products: Real, channels: Real, scales: Real, whitened: Real, out: Real) -> None:
    """With `L L^H = I + G G^H`, write `whitened = scale L^-1 H` and `out = log det(L L^H)`.

    Args:
        products: tiles of G.
        channels: tiles of H.
        scales: (tiles * LANES,): a factor for each channel.
        whitened: (2 n_tx, tiles * n_rx * LANES), so that one product sums over all channels.
        out: (tiles * LANES,).
    """
    tiles, rows, width = products.shape
    n_rx = width // LANES
    n_tx = channels.shape[1] // 2
    lower = np.empty(n_rx * n_rx * _PAIR, products.dtype)
    solved = np.empty(n_rx * _PAIR, products.dtype)
    zero = constant(products, 0)
    for tile in range(tiles):
        start = tile * rows * width
        _factor(products, start, width, n_rx, LANES, rows // 2, 2 * width, lower, out, tile * LANES)
        scale = load(scales, tile * LANES)
        # Solve L x = h by forward substitution, for each column h of H.
        for column in range(n_tx):
            for row in range(n_rx):
                source = (tile * n_tx + column) * 2 * width + row * LANES
                real_real = load(channels, source)
                real_imag = load(channels, source + width)
                imag_imag = imag_real = zero
                for term in range(row):
                    x = (row * n_rx + term) * _PAIR
                    y = term * _PAIR
                    x_real = load(lower, x)
                    x_imag = load(lower, x + LANES)
                    y_real = load(solved, y)
                    y_imag = load(solved, y + LANES)
                    real_real = real_real - x_real * y_real
                    imag_imag = imag_imag + x_imag * y_imag
                    real_imag = real_imag - x_real * y_imag
                    imag_real = imag_real - x_imag * y_real
                reciprocal = load(lower, (row * n_rx + row) * _PAIR)
                real = (real_real + imag_imag) * reciprocal
                imag = (real_imag + imag_real) * reciprocal
                store(solved, row * _PAIR, real)
                store(solved, row * _PAIR + LANES, imag)
                target = (2 * column * tiles + tile) * width + row * LANES
                store(whitened, target, real * scale)
                store(whitened, target + tiles * width, imag * scale)


@kernel
def combined_log_dets(
    atoms: Real, picks: Integers, weights: Real, ranks: Integers, out: Real
) -> None:
    """Do what `log_dets` does, where each column of G is a weighted sum of a few atoms.

    Args:
        atoms: tiles whose columns are the atoms.
        picks: (columns, terms): the atoms of each column, entry after entry.
        weights: (columns, terms, 2): their factors, as real and imaginary parts.
        ranks: (entries,): each entry's number of columns.
        out: (entries, tiles * LANES).
    """
    tiles, rows, width = atoms.shape
    lower = np.empty(ranks.max() ** 2 * _PAIR, atoms.dtype)
    columns = np.empty(2 * ranks.max() * width, atoms.dtype)
    zero = constant(atoms, 0)
    for tile in range(tiles):
        first = 0
        for entry in range(len(ranks)):
            rank = ranks[entry]
            # Build this entry's G, one receive antenna of one column at a time.
            for column in range(rank):
                for offset in range(0, width, LANES):
                    real_real = imag_imag = real_imag = imag_real = zero
                    for term in range(picks.shape[1]):
                        x = (tile * rows + 2 * picks[first + column, term]) * width + offset
                        x_real = load(atoms, x)
                        x_imag = load(atoms, x + width)
                        y_real = constant(atoms, weights[first + column, term, 0])
                        y_imag = constant(atoms, weights[first + column, term, 1])
                        real_real = real_real + x_real * y_real
                        imag_imag = imag_imag + x_imag * y_imag
                        real_imag = real_imag + x_real * y_imag
                        imag_real = imag_real + x_imag * y_real
                    store(columns, 2 * column * width + offset, real_real - imag_imag)
                    store(columns, (2 * column + 1) * width + offset, real_imag + imag_real)
            target = (entry * tiles + tile) * LANES
            _factor(columns, 0, width, rank, 2 * width, width // LANES, LANES, lower, out, target)
            first += rank
