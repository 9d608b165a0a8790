"""What a refined report describes: a stack X (subbands, layers, n_tx) of weighted beams.

Only `X_s^H X_s` matters, so each subband's rows may be rotated by any unitary matrix.
"""

from typing import Literal, TypeAlias

import numpy as np

from common.mimo.hermitian import adjoint, strongest_eigen
from common.mimo.rates import water_filling
from common.types import Complex, Real

Use: TypeAlias = Literal["single-user", "multi-user"]
USES = ("single-user", "multi-user")


def layer_stacks(bands: Complex, use: Use, layers: int, noise_variance: float | Real) -> Complex:
    """(..., subbands, layers, n_tx), at mean |x|^2 = 1, from channels (..., subbands, n_rx, n_tx).

    A row is a right singular vector. For several users its weight is the singular value, since
    that says how much interference along it hurts. For one user it follows water-filling.
    """
    gains, left = strongest_eigen(bands @ adjoint(bands), layers)
    rows, gains = adjoint(left) @ bands, np.maximum(gains, 1e-30)
    if use == "single-user":
        powers = water_filling(gains.astype(float) / noise_variance, 1.0)
        rows *= np.sqrt(powers / (gains + layers * noise_variance))[..., None].astype(np.float32)
    power = np.mean(np.abs(rows) ** 2, axis=(-3, -2, -1), keepdims=True)
    return (rows / np.sqrt(np.maximum(power, 1e-30))).astype(np.complex64)


def stack_precoders(stacks: Complex) -> Complex:
    """(..., n_tx, layers) of power 1: the right singular vectors, with power as the values."""
    values, left = strongest_eigen(stacks @ adjoint(stacks), stacks.shape[-2])
    floor = 1e-3 * values[..., :1] + 1e-30
    precoders = adjoint(stacks) @ (left * (values + floor)[..., None, :] ** -0.25)
    precoders[..., 0, 0] += values[..., 0] < 1e-20  # Any bytes must give a precoder.
    return precoders / np.linalg.norm(precoders, axis=(-2, -1), keepdims=True)
