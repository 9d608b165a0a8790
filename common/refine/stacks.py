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
_WEAKEST_SHARE = 1e-3  # A layer this far below the strongest is mostly quantisation error.


def layer_stacks(bands: Complex, use: Use, layers: int, noise_variance: float | Real) -> Complex:
    """Turn channels into the stacks that their reports describe.

    A row is a right singular vector. For several users its weight is the singular value, since that
    says how much interference along it hurts. For one user it follows water-filling.

    Args:
        bands: (..., subbands, n_rx, n_tx).
        use: `single-user` or `multi-user`.
        layers: how many of the strongest singular vectors to keep.
        noise_variance: for a transmit power of 1.

    Returns:
        (..., subbands, layers, n_tx), each stack at mean |x|^2 = 1.
    """
    # With H = U S V^H, the rows of U^H H are the right singular vectors times their values.
    gains, left_vectors = strongest_eigen(bands @ adjoint(bands), layers)
    rows = adjoint(left_vectors) @ bands
    if use == "single-user":
        gains = np.maximum(gains, 1e-30)
        powers = water_filling(gains.astype(float) / noise_variance, 1.0)
        rows *= np.sqrt(powers / (gains + layers * noise_variance))[..., None].astype(np.float32)
    mean_power = np.mean(np.abs(rows) ** 2, axis=(-3, -2, -1), keepdims=True)
    return (rows / np.sqrt(np.maximum(mean_power, 1e-30))).astype(np.complex64)


def stack_precoders(stacks: Complex) -> Complex:
    """Turn stacks (..., layers, n_tx) into precoders (..., n_tx, layers) of power 1.

    The columns are a stack's right singular vectors, with power in proportion to its singular
    values.
    """
    # X^H U is V S. Dividing by the root of S leaves V sqrt(S), and the floor damps weak layers.
    squared_values, left_vectors = strongest_eigen(stacks @ adjoint(stacks), stacks.shape[-2])
    floor = _WEAKEST_SHARE * squared_values[..., :1] + 1e-30
    precoders = adjoint(stacks) @ (left_vectors * (squared_values + floor)[..., None, :] ** -0.25)
    # Any bytes must give a precoder, so a stack of zeros gets the first antenna.
    precoders[..., 0, 0] += np.where(squared_values[..., 0] < 1e-20, 1, 0)
    return precoders / np.linalg.norm(precoders, axis=(-2, -1), keepdims=True)
