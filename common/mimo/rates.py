"""Rates, capacity and water-filling, in double precision. Transmit power is 1 in each subband."""

import numpy as np

from common.channels.grids import as_grid, bands_of
from common.errors import InvalidInputError, warn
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
    """(samples, ..., min(n_rx, n_tx)): each matrix's squared singular values, largest first."""

    def of(block: slice) -> Real:
        return np.linalg.eigvalsh(_smaller_gram(channels[block].astype(complex)))[..., ::-1]

    return np.maximum(np.concatenate(parallel_map(of, blocks(len(channels), _BLOCK))), 0)


def capacity_from_gains(gains: Real, noise_variance: float) -> Real:
    """The water-filling capacity in bit/s/Hz, given `channel_gains`."""
    snr = water_filling(gains, noise_variance) * gains / noise_variance
    return np.log1p(snr).sum(axis=-1) / np.log(2)


def _bands(channels: Complex) -> tuple[Complex, tuple[int, ...]]:
    """Channels as bands, and the shape of a result with one value for each."""
    grid = as_grid(np.asarray(channels, np.result_type(channels, np.complex64)))
    return bands_of(grid), grid.shape[: max(np.ndim(channels) - 3, 1)]


def capacity(channels: Complex, noise_variance: float) -> Real:
    """The rate of each channel under its own best precoders, shaped as `spectral_efficiency`."""
    bands, shape = _bands(channels)
    return capacity_from_gains(channel_gains(bands), noise_variance).mean(axis=1).reshape(shape)


def _per_band(precoders: Complex, channels: Complex) -> Complex:
    """Precoders as (samples, subbands or 1, n_tx, rank)."""
    lead, given = np.shape(channels)[:-2], precoders.shape[:-2]
    fits = len(given) <= len(lead) and all(n in (1, m) for n, m in zip(given, lead, strict=False))
    if precoders.ndim < 2 or not fits or precoders.shape[-2] != np.shape(channels)[-1]:
        raise InvalidInputError(
            f"precoders of shape {precoders.shape} do not fit channels of shape "
            f"{np.shape(channels)}; give (n_tx, rank), behind any of the channels' first axes"
        )
    samples = lead[: max(len(lead) - 1, 1)]
    padded = precoders.reshape(
        *given, *[1] * (len(samples) + 1 - len(given)), *precoders.shape[-2:]
    )
    return np.broadcast_to(padded, samples + padded.shape[-3:]).reshape(-1, *padded.shape[-3:])


def _doubt_about(precoders: Complex, power_axes: tuple[int, ...]) -> str | None:
    powers = (np.abs(precoders) ** 2).sum(axis=power_axes)
    if powers.max() > 1.01:
        return (
            f"the precoders use up to {powers.max():.3g} times the transmit power, which inflates "
            "the rate; scale them so that the sum of |V|^2 is 1 in each subband"
        )
    if precoders.shape[-1] == precoders.shape[-2] and powers.min() < 0.99:
        traces = np.einsum("...ii->...", precoders).sum(axis=tuple(a + 2 for a in power_axes[:-2]))
        if np.allclose(traces, 1, atol=1e-3) and np.allclose(
            precoders, adjoint(precoders), atol=1e-5
        ):
            return (
                "the precoders are Hermitian with trace 1, like covariances Q; pass their factors "
                "V, with Q = V V^H, such as the export's V or model.codebook()"
            )
    return None


def band_rates(bands: Complex, precoders: Complex, noise_variance: float) -> Real:
    """(samples,): the mean over subbands, for precoders (samples, subbands or 1, n_tx, rank)."""

    def of(block: slice) -> Real:
        gram = _smaller_gram(bands[block].astype(complex) @ precoders[block]) / noise_variance
        rates = np.linalg.slogdet(gram + np.eye(gram.shape[-1]))[1]
        # Far below the noise, 1 + x rounds x away, while the trace is exact.
        trace = np.einsum("...ii->...", gram).real
        return np.where(trace < 1e-8, trace, rates).mean(axis=1) / np.log(2)

    return np.concatenate(parallel_map(of, blocks(len(bands), _BLOCK)))


def spectral_efficiency(channels: Complex, precoders: Complex, noise_variance: float) -> Real:
    """`log2 det(I + H V V^H H^H / noise_variance)` for each channel, averaged over its subbands.

    Args:
        channels: (samples, n_rx, n_tx), (terminals, subbands, n_rx, n_tx) or a grid.
        precoders: (n_tx, rank) for all, or with the channels' first axes in front: one for each
            terminal, say, or for each of its subbands.

    Returns:
        (samples,) or (terminals,), and for a grid (terminals, slots), in bit/s/Hz.
    """
    (bands, shape), precoders = _bands(channels), np.asarray(precoders)
    each = _per_band(precoders, channels)
    if doubt := _doubt_about(precoders, (-2, -1)):
        warn(doubt)
    return band_rates(bands, each, noise_variance).reshape(shape)


def normalized_se(channels: Complex, precoders: Complex, snr_db: float) -> Real:
    """The nSE, which is `spectral_efficiency` as a share of `capacity`."""
    noise = 10 ** (-snr_db / 10)
    return spectral_efficiency(channels, precoders, noise) / capacity(channels, noise)


def sgcs(channels: Complex, precoders: Complex) -> Real:
    """The squared generalised cosine similarity, with the shapes of `spectral_efficiency`.

    It is the mean over subbands of `|w^H v|^2 / |v|^2`, for the channel's strongest right singular
    vector w and the precoder's strongest column v: the first one, among equals.
    """
    (bands, shape), each = _bands(channels), _per_band(np.asarray(precoders), channels)

    def of(block: slice) -> Real:
        own, powers = bands[block].astype(complex), np.linalg.norm(each[block], axis=-2)
        best = adjoint(own) @ np.linalg.eigh(own @ adjoint(own))[1][..., -1:]
        first = (powers >= 0.9999 * powers.max(axis=-1, keepdims=True)).argmax(axis=-1)
        w, v = best[..., 0], np.take_along_axis(each[block], first[..., None, None], -1)[..., 0]
        norms = np.maximum((np.vecdot(w, w) * np.vecdot(v, v)).real, 1e-300)
        return (np.abs(np.vecdot(w, v)) ** 2 / norms).mean(axis=1)

    return np.concatenate(parallel_map(of, blocks(len(bands), _BLOCK))).reshape(shape)


def terminal_rates(channels: Complex, precoders: Complex, noise_variances: Real) -> Real:
    """(..., terminals): each terminal's part of `sum_rate`."""
    received = channels.astype(complex)[..., :, None, :, :] @ precoders[..., None, :, :, :]
    powers = received @ adjoint(received) / noise_variances[:, None, None, None]
    total = powers.sum(axis=-3) + np.eye(channels.shape[-2])
    own = np.einsum("...uuij->...uij", powers)
    return (np.linalg.slogdet(total)[1] - np.linalg.slogdet(total - own)[1]) / np.log(2)


def sum_rate(channels: Complex, precoders: Complex, noise_variances: Real) -> Real:
    """The sum rate of terminals served together, each treating the others' streams as noise.

    Args:
        channels: (..., terminals, n_rx, n_tx).
        precoders: (..., terminals, n_tx, streams).
        noise_variances: (terminals,).

    Returns:
        (...), in bit/s/Hz.
    """
    if doubt := _doubt_about(precoders, (-3, -2, -1)):
        warn(doubt)
    return terminal_rates(channels, precoders, noise_variances).sum(axis=-1)
