"""What a refined report describes: a stack X (subbands, layers, n_tx) of weighted beams.

Only `X_s^H X_s` matters, so each subband's rows may be rotated by any unitary matrix.
"""

import numpy as np

from common.link.names import Link, Use
from common.mimo.hermitian import adjoint, strongest_eigen
from common.mimo.rates import water_filling
from common.types import Complex, Real

USES = ("single-user", "multi-user")
_WEAKEST_SHARE = 1e-3  # A layer this far below the strongest is mostly quantisation error.
_NO_LAYER = 1e-8  # So far below, rounding leaves a layer no direction.


def _strongest_rows(matrices: Complex, count: int) -> tuple[Real, Complex]:
    from common.mimo.small_matrices import strongest_rows  # Loads Numba.

    return strongest_rows(matrices, count)


def weighted_layers(
    bands: Complex, use: Use, link: Link, layers: int, noise_variance: float
) -> Complex:
    """Return a channel's strongest right singular vectors as rows, weighted by what they matter.

    For several users the weight is the singular value, since that says how much interference along
    a row hurts. For one user with an ideal receiver it follows water-filling. For one with a linear
    receiver it is the value's square root: unequal enough to keep the layers apart, and equal
    enough to describe the weak ones well.

    Args:
        bands: (..., subbands, n_rx, n_tx).
        use: `single-user` or `multi-user`.
        link: `shannon` or `nr`.
        layers: how many rows to keep.
        noise_variance: for a transmit power of 1.

    Returns:
        (..., subbands, layers, n_tx), strongest first.
    """
    # With H = U S V^H, the rows of U^H H are the right singular vectors times their values.
    gains, rows = _strongest_rows(bands, layers)
    if use == "multi-user":
        return rows
    gains = np.maximum(gains, 1e-30)
    if link == "nr":
        factors = gains**-0.25
    else:
        powers = water_filling(gains.astype(float) / noise_variance, 1.0)
        factors = np.sqrt(powers / (gains + layers * noise_variance))
    return rows * factors[..., None].astype(np.float32)


def as_stacks(rows: Complex, rank: int) -> Complex:
    """Return the first `rank` of the weighted layers as stacks, each at mean |x|^2 = 1."""
    rows = rows[..., :rank, :]
    mean_power = np.mean(np.abs(rows) ** 2, axis=(-3, -2, -1), keepdims=True)
    return (rows / np.sqrt(np.maximum(mean_power, 1e-30))).astype(np.complex64)


def singular_layers(stacks: Complex, link: Link) -> tuple[Real, Complex, Complex]:
    """Return stacks' `S^2` and `S V^H`; and their `stack_precoders`, faster but at any phases."""
    rank = stacks.shape[-2]
    gains, rows = _strongest_rows(stacks, rank)
    if link == "nr" and (gains[..., -1] > _NO_LAYER * gains[..., 0]).all():
        return gains, rows, adjoint(rows * (rank * gains[..., None]) ** -0.5)
    return gains, rows, stack_precoders(stacks, link)


def stack_precoders(stacks: Complex, link: Link) -> Complex:
    """Turn stacks (..., layers, n_tx) into precoders (..., n_tx, layers) of power 1.

    The columns are a stack's right singular vectors. NR gives them equal power, and Shannon's link
    power in proportion to the singular values.
    """
    if link == "nr":
        _, _, rows = np.linalg.svd(stacks, full_matrices=False)
        return adjoint(rows) / stacks.shape[-2] ** 0.5
    # X^H U is V S. Dividing by the root of S leaves V sqrt(S), and the floor damps weak layers.
    squared_values, left_vectors = strongest_eigen(stacks @ adjoint(stacks), stacks.shape[-2])
    floor = _WEAKEST_SHARE * squared_values[..., :1] + 1e-30
    precoders = adjoint(stacks) @ (left_vectors * (squared_values + floor)[..., None, :] ** -0.25)
    # Any bytes must give a precoder, so a stack of zeros gets the first antenna.
    precoders[..., 0, 0] += np.where(squared_values[..., 0] < 1e-20, 1, 0)
    return precoders / np.linalg.norm(precoders, axis=(-2, -1), keepdims=True)
