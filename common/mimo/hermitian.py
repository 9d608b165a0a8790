"""Stacks of Hermitian matrices."""

import numpy as np

from common.types import Complex, Real


def adjoint(matrices: Complex) -> Complex:
    """Return the conjugate transpose over the last two axes."""
    return matrices.conj().swapaxes(-1, -2)


def times(matrices: Complex, factor: Complex) -> Complex:
    """Return `matrices @ factor` for one matrix `factor`, as one product and not many small."""
    rows = matrices.reshape(-1, matrices.shape[-1]) @ factor
    return rows.reshape(*matrices.shape[:-1], factor.shape[1])


def gram(rows: Complex) -> Complex:
    """Return `rows^H rows` of one matrix, by a symmetric real product, which is half the work."""
    parts = np.ascontiguousarray(rows).view(rows.real.dtype)
    real = parts.T @ parts
    return real[::2, ::2] + real[1::2, 1::2] + 1j * (real[::2, 1::2] - real[1::2, ::2])


def pack(matrices: Complex) -> Real:
    """Return real matrices with the real parts on and above the diagonal, the imaginary below."""
    below = np.tri(matrices.shape[-1], k=-1, dtype=bool)
    return np.where(below, matrices.imag, matrices.real)


def unpack(packed: Real) -> Complex:
    """Return the Hermitian matrices that `pack` was given."""
    lower = np.tril(packed, -1)
    real = np.triu(packed) + np.triu(packed, 1).swapaxes(-1, -2)
    return real + 1j * (lower - lower.swapaxes(-1, -2))


def from_eigen(values: Real, vectors: Complex) -> Complex:
    """Return `U diag(values) U^H` for values (..., d) and vectors U (..., n, d)."""
    return (vectors * values[..., None, :]) @ adjoint(vectors)


def strongest_eigen(matrices: Complex, count: int) -> tuple[Real, Complex]:
    """Return the `count` largest eigenvalues, largest first, and their vectors as columns."""
    values, vectors = np.linalg.eigh(matrices)
    return values[..., ::-1][..., :count], vectors[..., ::-1][..., :count]


def flatten(matrices: Complex) -> Real:
    """Return real vectors whose dot products are `tr(A B)`; a view where the layout allows."""
    contiguous = np.ascontiguousarray(matrices)
    return contiguous.reshape(*contiguous.shape[:-2], -1).view(contiguous.real.dtype)


def orthonormal_columns(matrices: Complex) -> Complex:
    """Make the columns orthonormal in their order, by a QR decomposition that keeps phases."""
    unitary, upper = np.linalg.qr(matrices)
    signs = np.where(np.einsum("...ii->...i", upper).real < 0, -1, 1).astype(np.float32)
    return unitary * signs[..., None, :]
