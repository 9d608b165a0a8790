"""Stacks of Hermitian matrices."""

import numpy as np

from common.types import Complex, Real


def adjoint(matrices: Complex) -> Complex:
    """The conjugate transpose over the last two axes."""
    return matrices.conj().swapaxes(-1, -2)


def pack(matrices: Complex) -> Real:
    """As real matrices: real parts on and above the diagonal, imaginary parts below it."""
    below = np.tri(matrices.shape[-1], k=-1, dtype=bool)
    return np.where(below, matrices.imag, matrices.real)


def unpack(packed: Real) -> Complex:
    """The inverse of `pack`."""
    lower = np.tril(packed, -1)
    real = np.triu(packed) + np.triu(packed, 1).swapaxes(-1, -2)
    return real + 1j * (lower - lower.swapaxes(-1, -2))


def from_eigen(values: Real, vectors: Complex) -> Complex:
    """`U diag(values) U^H`."""
    return (vectors * values[..., None, :]) @ adjoint(vectors)


def strongest_eigen(matrices: Complex, count: int) -> tuple[Real, Complex]:
    """The `count` largest eigenvalues, largest first, and their vectors as columns."""
    values, vectors = np.linalg.eigh(matrices)
    return values[..., ::-1][..., :count], vectors[..., ::-1][..., :count]


def flatten(matrices: Complex) -> Real:
    """Real vectors whose dot products are `tr(A B)`. A view where the layout allows."""
    whole = np.ascontiguousarray(matrices)
    return whole.reshape(*whole.shape[:-2], -1).view(whole.real.dtype)
