"""Spend a stack's free rotations on making it cheap to describe."""

import numpy as np

from common.lanes import kernel
from common.mimo.hermitian import adjoint, orthonormal_columns
from common.types import Complex

_SWEEPS = 2  # Over all pairs of rows. One is exact for two layers; a second serves three and four.
_SMOOTHING_ROUNDS = 3


@kernel
def _turn_pair(rows: Complex, a: int, b: int, u: complex, v: complex, phase: complex) -> None:
    """Multiply rows a and b, in place, by the unitary `[[u, v], [-phase v*, phase u*]]`."""
    for column in range(rows.shape[1]):
        upper = rows[a, column]
        lower = rows[b, column]
        rows[a, column] = u * upper + v * lower
        rows[b, column] = phase * (np.conj(u) * lower - np.conj(v) * upper)


@kernel
def _raise_trace(work: Complex, a: int, b: int) -> None:
    """Turn rows a and b of `work` so that the real trace of its 2 x 2 block (a, b) is largest."""
    # The polar factor of a 2 x 2 matrix follows in closed form from its determinant's phase.
    determinant = work[a, a] * work[b, b] - work[a, b] * work[b, a]
    size = np.sqrt(determinant.real**2 + determinant.imag**2)
    phase = np.conj(determinant) * (1 / size) if size > 1e-30 else 1 + 0j
    u = np.conj(work[a, a]) + phase * work[b, b]
    v = np.conj(work[b, a]) - phase * work[a, b]
    norm = np.sqrt(u.real**2 + u.imag**2 + v.real**2 + v.imag**2)
    if norm > 1e-30:
        _turn_pair(work, a, b, u * (1 / norm), v * (1 / norm), phase)


@kernel
def _rotate(stacks: Complex, targets: Complex) -> None:
    """Rotate each matrix X of `stacks` (count, layers, n_tx) towards its target T.

    It works in place. This is orthogonal Procrustes, by sweeps over pairs of rows.
    """
    count, layers, n_tx = stacks.shape
    work = np.empty((layers, 2 * layers), np.complex128)
    before = np.empty((layers, n_tx), np.complex64)
    for matrix in range(count):
        # The left half is X T^H, whose trace is to grow. The right half starts as I, and so
        # collects the rotation.
        target = targets[matrix]
        work[:] = 0
        for a in range(layers):
            work[a, layers + a] = 1
            for b in range(layers):
                overlap = np.complex64(0)
                for port in range(n_tx):
                    overlap += stacks[matrix, a, port] * np.conj(target[b, port])
                work[a, b] = overlap

        # A single row has no pair, and only its phase is free.
        if layers == 1 and abs(work[0, 0]) > 1e-30:
            work[0, 1] = np.conj(work[0, 0]) / abs(work[0, 0])
        for _ in range(_SWEEPS):
            for a in range(layers):
                for b in range(a + 1, layers):
                    _raise_trace(work, a, b)

        # Apply the collected rotation.
        for a in range(layers):
            for port in range(n_tx):
                before[a, port] = stacks[matrix, a, port]
                stacks[matrix, a, port] = 0
        for a in range(layers):
            for b in range(layers):
                factor = np.complex64(work[a, layers + b])
                for port in range(n_tx):
                    stacks[matrix, a, port] += factor * before[b, port]


def rotated(stacks: Complex, targets: Complex) -> Complex:
    """Return `stacks` (..., layers, n_tx) with each matrix rotated towards its target.

    `targets` are broadcast to the shape of `stacks`.
    """
    result = np.array(stacks, np.complex64, order="C")
    if targets.shape != stacks.shape:
        targets = np.array(np.broadcast_to(targets, stacks.shape))
    flat_shape = (-1, *stacks.shape[-2:])
    _rotate(
        result.reshape(flat_shape), np.ascontiguousarray(targets, np.complex64).reshape(flat_shape)
    )
    return result


def smoothed(stacks: Complex) -> Complex:
    """Rotate the subbands of stacks (..., subbands, layers, n_tx) towards their common part."""
    # The centre subband is the first guess at the common part.
    common = stacks[..., stacks.shape[-3] // 2, None, :, :]
    for _ in range(_SMOOTHING_ROUNDS):
        stacks = rotated(stacks, common)
        common = stacks.mean(axis=-3, keepdims=True)
    return stacks


def triangular(stacks: Complex) -> Complex:
    """Rotate smoothed stacks so that their common part is triangular with a positive diagonal.

    In a component's eigenbasis, that sets layers^2 of the largest real coefficients to zero.
    """
    layers = stacks.shape[-2]
    leading_block = stacks.mean(axis=-3, keepdims=True)[..., :layers]  # (..., 1, layers, layers)
    return adjoint(orthonormal_columns(leading_block)) @ stacks
