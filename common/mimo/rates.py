"""Rates, capacity and water-filling, in double precision. Transmit power is 1."""

import numpy as np

from common.mimo.hermitian import adjoint
from common.parallel import blocks, parallel_map
from common.types import Complex, Real

_BLOCK = 256


def project_to_simplex(values: Real) -> Real:
    """The nearest non-negative vectors that sum to 1, over the last axis."""
    shifted = values - values.max(axis=-1, keepdims=True)
    ordered = -np.sort(-shifted, axis=-1)
    levels = (np.cumsum(ordered, axis=-1) - 1) / np.arange(1, values.shape[-1] + 1)
    return np.maximum(shifted - levels.max(axis=-1, keepdims=True), 0)


def water_filling(gains: Real, noise_variance: float) -> Real:
    """Powers that maximise `sum(log(1 + power * gain / noise_variance))` over the last axis."""
    return project_to_simplex(-noise_variance / np.maximum(gains, 1e-200))


def _smaller_gram(matrices: Complex) -> Complex:
    rows, columns = matrices.shape[-2:]
    return matrices @ adjoint(matrices) if rows <= columns else adjoint(matrices) @ matrices


def channel_gains(channels: Complex) -> Real:
    """(samples, min(n_rx, n_tx)): each channel's squared singular values, largest first."""

    def of(block: slice) -> Real:
        return np.linalg.eigvalsh(_smaller_gram(channels[block].astype(complex)))[:, ::-1]

    return np.maximum(np.concatenate(parallel_map(of, blocks(len(channels), _BLOCK))), 0)


def capacity_from_gains(gains: Real, noise_variance: float) -> Real:
    """The water-filling capacity in bit/s/Hz, given `channel_gains`."""
    snr = water_filling(gains, noise_variance) * gains / noise_variance
    return np.log1p(snr).sum(axis=-1) / np.log(2)


def capacity(channels: Complex, noise_variance: float) -> Real:
    """(samples,): the rate of each channel under its own best precoder, in bit/s/Hz."""
    return capacity_from_gains(channel_gains(channels), noise_variance)


def spectral_efficiency(channels: Complex, precoders: Complex, noise_variance: float) -> Real:
    """`log2 det(I + H V V^H H^H / noise_variance)` for each channel.

    Args:
        channels: (samples, n_rx, n_tx).
        precoders: one for all channels, (n_tx, rank), or one each, (samples, n_tx, rank).

    Returns:
        (samples,), in bit/s/Hz.
    """

    def of(block: slice) -> Real:
        own = precoders if precoders.ndim == 2 else precoders[block]
        gram = _smaller_gram(channels[block].astype(complex) @ own) / noise_variance
        rates = np.linalg.slogdet(gram + np.eye(gram.shape[-1]))[1]
        # Far below the noise, 1 + x rounds x away, while the trace is exact.
        trace = np.einsum("nii->n", gram).real
        return np.where(trace < 1e-8, trace, rates) / np.log(2)

    return np.concatenate(parallel_map(of, blocks(len(channels), _BLOCK)))


def normalized_se(channels: Complex, precoders: Complex, snr_db: float) -> Real:
    """(samples,): the nSE, which is `spectral_efficiency` as a share of `capacity`."""
    noise = 10 ** (-snr_db / 10)
    return spectral_efficiency(channels, precoders, noise) / capacity(channels, noise)


def sum_rate(channels: Complex, precoders: Complex, noise_variances: Real) -> Real:
    """The sum rate of terminals served together, each treating the others' streams as noise.

    Args:
        channels: (..., terminals, n_rx, n_tx).
        precoders: (..., terminals, n_tx, streams).
        noise_variances: (terminals,).

    Returns:
        (...), in bit/s/Hz.
    """
    received = channels.astype(complex)[..., :, None, :, :] @ precoders[..., None, :, :, :]
    powers = received @ adjoint(received) / noise_variances[:, None, None, None]
    total = powers.sum(axis=-3) + np.eye(channels.shape[-2])
    own = np.einsum("...uuij->...uij", powers)
    nats = np.linalg.slogdet(total)[1] - np.linalg.slogdet(total - own)[1]
    return nats.sum(axis=-1) / np.log(2)
