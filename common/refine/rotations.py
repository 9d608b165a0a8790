"""Spend a stack's free rotations on making it cheap to describe."""

import numpy as np

from common.lanes import kernel
from common.mimo.hermitian import adjoint
from common.types import Complex


@kernel
def _turn(rows: Complex, a: int, b: int, u: complex, v: complex, phase: complex) -> None:
    for n in range(rows.shape[1]):
        x, y = rows[a, n], rows[b, n]
        rows[a, n], rows[b, n] = u * x + v * y, phase * (np.conj(u) * y - np.conj(v) * x)


@kernel
def _rotate(stacks: Complex, targets: Complex) -> None:
    """Rotate each matrix of `stacks` (count, layers, n_tx), in place, towards its target.

    This is orthogonal Procrustes by two sweeps over pairs of rows, each solved in closed form.
    """
    count, layers, n_tx = stacks.shape
    for at in range(count):
        # The left half is X T^H, whose trace is to grow; the right half collects the rotation.
        work = np.zeros((layers, 2 * layers), np.complex128)
        for a in range(layers):
            work[a, layers + a] = 1
            for b in range(layers):
                for n in range(n_tx):
                    work[a, b] += stacks[at, a, n] * np.conj(targets[at, b, n])
        if layers == 1 and abs(work[0, 0]) > 1e-30:
            work[0, 1] = np.conj(work[0, 0]) / abs(work[0, 0])
        for _ in range(2):
            for a in range(layers):
                for b in range(a + 1, layers):
                    det = work[a, a] * work[b, b] - work[a, b] * work[b, a]
                    phase = np.conj(det) / abs(det) if abs(det) > 1e-30 else 1 + 0j
                    u = np.conj(work[a, a]) + phase * work[b, b]
                    v = np.conj(work[b, a]) - phase * work[a, b]
                    norm = np.sqrt(u.real**2 + u.imag**2 + v.real**2 + v.imag**2)
                    if norm > 1e-30:
                        _turn(work, a, b, u / norm, v / norm, phase)
        before = stacks[at].copy()
        stacks[at] = 0
        for a in range(layers):
            for b in range(layers):
                factor = np.complex64(work[a, layers + b])
                for n in range(n_tx):
                    stacks[at, a, n] += factor * before[b, n]


def rotated(stacks: Complex, targets: Complex) -> Complex:
    """A copy of `stacks`, with each subband rotated towards `targets`, which are broadcast."""
    result = np.array(stacks, np.complex64, order="C")
    aims = np.array(np.broadcast_to(targets, stacks.shape), np.complex64, order="C")
    _rotate(*(x.reshape(-1, *stacks.shape[-2:]) for x in (result, aims)))
    return result


def smoothed(stacks: Complex) -> Complex:
    """Stacks whose subbands are rotated towards their common part."""
    common = stacks[..., stacks.shape[-3] // 2, None, :, :]
    for _ in range(3):
        stacks = rotated(stacks, common)
        common = stacks.mean(axis=-3, keepdims=True)
    return stacks


def triangular(stacks: Complex) -> Complex:
    """Smoothed stacks, rotated so that their common part is triangular with a positive diagonal.

    In a component's eigenbasis, that sets layers^2 of the largest real coefficients to zero.
    """
    unitary, upper = np.linalg.qr(stacks.mean(axis=-3, keepdims=True)[..., : stacks.shape[-2]])
    signs = np.where(np.einsum("...ii->...i", upper).real < 0, -1, 1).astype(np.float32)
    return adjoint(unitary * signs[..., None, :]) @ stacks
