"""Decompositions of many small matrices, for which a call of LAPACK costs more than its work."""

import math

import numpy as np

from common.lanes import kernel
from common.mimo.hermitian import adjoint, strongest_eigen
from common.types import Complex, Real

_ROUNDING_STEPS = 4  # The error of a Gram matrix, in the last place of its largest eigenvalue.
_LARGEST_JACOBI = 6  # Beyond this size, LAPACK is faster.
_MOST_SWEEPS = 12
_NEGLIGIBLE = 1e-18  # An element's squared size, over the product of its two diagonal elements.


@kernel
def _jacobi(matrices: Complex, vectors: Complex) -> None:
    """Diagonalise Hermitian matrices in place, largest first. `vectors` must start as zeros."""
    count, size, _ = matrices.shape
    for at in range(count):
        for p in range(size):
            vectors[at, p, p] = 1
        for _ in range(_MOST_SWEEPS):
            has_turned = False
            for p in range(size):
                for q in range(p + 1, size):
                    upper = matrices[at, p, p].real
                    lower = matrices[at, q, q].real
                    corner = matrices[at, p, q]
                    square = corner.real**2 + corner.imag**2
                    if square <= _NEGLIGIBLE * abs(upper * lower) and upper >= lower:
                        continue
                    has_turned = True

                    # The 2 x 2 block's larger eigenvalue has the eigenvector (a, b).
                    half_gap = (upper - lower) / 2
                    radius = np.sqrt(half_gap**2 + square)
                    long_side = radius + abs(half_gap)
                    norm = 1 / np.sqrt(long_side**2 + square)
                    a = long_side * norm + 0j if half_gap >= 0 else corner * norm
                    b = corner.conjugate() * norm if half_gap >= 0 else long_side * norm + 0j

                    # Turn columns p and q by [[a, -b*], [b, a*]], and mirror them into the rows.
                    for row in range(size):
                        left = vectors[at, row, p]
                        right = vectors[at, row, q]
                        vectors[at, row, p] = left * a + right * b
                        vectors[at, row, q] = right * a.conjugate() - left * b.conjugate()
                        if row != p and row != q:
                            left = matrices[at, row, p]
                            right = matrices[at, row, q]
                            matrices[at, row, p] = left * a + right * b
                            matrices[at, row, q] = right * a.conjugate() - left * b.conjugate()
                            matrices[at, p, row] = matrices[at, row, p].conjugate()
                            matrices[at, q, row] = matrices[at, row, q].conjugate()
                    matrices[at, p, p] = (upper + lower) / 2 + radius
                    matrices[at, q, q] = (upper + lower) / 2 - radius
                    matrices[at, p, q] = matrices[at, q, p] = 0
            if not has_turned:
                break


def strongest_rows(matrices: Complex, count: int) -> tuple[Real, Complex]:
    """Return the strongest modes of matrices `H = U S V^H`, (..., rows, columns).

    Returns:
        The largest `count` of `S^2`, (..., count); and as many rows of `S V^H`, at any phase.
    """
    grams = matrices @ adjoint(matrices)
    size = grams.shape[-1]
    if size > _LARGEST_JACOBI:
        gains, left_vectors = strongest_eigen(grams, count)
    else:
        diagonal = np.array(grams, complex, order="C")
        vectors = np.zeros(grams.shape, complex)
        _jacobi(diagonal.reshape(-1, size, size), vectors.reshape(-1, size, size))
        gains = diagonal.diagonal(0, -2, -1).real[..., :count].astype(grams.real.dtype)
        left_vectors = vectors[..., :count].astype(grams.dtype)
    rows = adjoint(left_vectors) @ matrices
    # Rounding hides the weakest gains, and may make them 0. Callers divide a row by its gain, so
    # such a gain is replaced by the row's own energy.
    is_hidden = gains <= _ROUNDING_STEPS * np.finfo(gains.dtype).eps * gains[..., :1]
    gains[is_hidden] = np.vecdot(rows[is_hidden], rows[is_hidden]).real
    return gains, rows


@kernel
def _invert_cholesky(matrices: Complex, inverses: Complex) -> None:
    """Write `L^-1` for matrices `L L^H`, whose lower triangles become L on the way."""
    count, size, _ = matrices.shape
    for at in range(count):
        for row in range(size):
            # The row of L, from those above it.
            pivot = matrices[at, row, row].real
            for column in range(row):
                total = matrices[at, row, column]
                for inner in range(column):
                    total -= matrices[at, row, inner] * matrices[at, column, inner].conjugate()
                total *= inverses[at, column, column].real
                matrices[at, row, column] = total
                pivot -= total.real**2 + total.imag**2

            # The row of its inverse, by forward substitution. A singular matrix stays finite.
            reciprocal = 1 / np.sqrt(max(pivot, 1e-12 * matrices[at, row, row].real, 1e-60))
            inverses[at, row, row] = reciprocal
            for column in range(row):
                total = 0j
                for inner in range(column, row):
                    total -= matrices[at, row, inner] * inverses[at, inner, column]
                inverses[at, row, column] = total * reciprocal


def whitening(covariances: Complex) -> Complex:
    """Return the lower triangular W with `W C W^H = I`, for positive definite C, (..., n, n)."""
    *stack, size, _ = covariances.shape
    work = np.array(covariances, complex, order="C").reshape(math.prod(stack), size, size)
    inverses = np.zeros(work.shape, complex)
    _invert_cholesky(work, inverses)
    return inverses.reshape(covariances.shape)
