"""Rates, capacity and water-filling, in double precision. Transmit power is 1 in each subband."""

import numpy as np

from common.channels.grids import as_grid, bands_of
from common.errors import InvalidInputError, warn
from common.mimo import pilots
from common.mimo.hermitian import adjoint
from common.mimo.similarity import Modes, strongest_sgcs
from common.parallel import blocks, parallel_map
from common.types import Complex, Real

_BLOCK = 256
_POWER_TOLERANCE = 0.01  # Rounding stays well within this share of the transmit power.
_LINEAR_SNR = 1e-8  # Below this, log(1 + x) is x, and 1 + x would round x away.


def project_to_simplex(values: Real) -> Real:
    """Return the nearest non-negative vectors that sum to 1, over the last axis."""
    shifted = values - values.max(axis=-1, keepdims=True)
    ordered = -np.sort(-shifted, axis=-1)
    # Each candidate level makes the largest so many values sum to 1. The highest is the one.
    levels = (np.cumsum(ordered, axis=-1) - 1) / np.arange(1, values.shape[-1] + 1)
    return np.maximum(shifted - levels.max(axis=-1, keepdims=True), 0)


def water_filling(gains: Real, noise_variance: float) -> Real:
    """Return the powers, of sum 1, that maximise `sum(log(1 + power * gain / noise))`."""
    return project_to_simplex(-noise_variance / np.maximum(gains, 1e-200))


def _smaller_gram(matrices: Complex) -> Complex:
    rows, columns = matrices.shape[-2:]
    return matrices @ adjoint(matrices) if rows <= columns else adjoint(matrices) @ matrices


def channel_gains(channels: Complex) -> Real:
    """Return each matrix's squared singular values, largest first, on the last axis."""

    def gains(block: slice) -> Real:
        return np.linalg.eigvalsh(_smaller_gram(channels[block].astype(complex)))[..., ::-1]

    return np.maximum(np.concatenate(parallel_map(gains, blocks(len(channels), _BLOCK))), 0)


def capacity_from_gains(gains: Real, noise_variance: float) -> Real:
    """Return the water-filling capacity in bit/s/Hz, given `channel_gains`."""
    snr = water_filling(gains, noise_variance) * gains / noise_variance
    return np.log1p(snr).sum(axis=-1) / np.log(2)


def _bands(channels: Complex) -> tuple[Complex, tuple[int, ...]]:
    """Channels as bands, and the shape of a result with one value for each."""
    grid = as_grid(np.asarray(channels, np.result_type(channels, np.complex64)))
    return bands_of(grid), grid.shape[: max(np.ndim(channels) - 3, 1)]


def _noise(noise_variance: float | Real | None, snr_db: float | Real | None) -> Real:
    """Return the noise variance of a rate function, which takes either that or an SNR."""
    if (noise_variance is None) == (snr_db is None):
        raise InvalidInputError("the noise must be given once; give either snr_db= or its variance")
    if snr_db is not None:
        return np.vectorize(pilots.noise_variance, otypes=[float])(snr_db)
    variances = np.asarray(noise_variance)
    if not (variances > 0).all():
        raise InvalidInputError(
            f"the noise variance is {noise_variance}, which is not positive; for an SNR in dB, "
            f"write snr_db={noise_variance}"
        )
    if variances.dtype.kind == "i" and (variances > 1).any():
        warn(
            f"{noise_variance} is taken for a noise variance, not for an SNR; for dB write "
            f"snr_db={noise_variance}, and for a variance write it as a float",
            depth=2,
        )
    return variances.astype(float)


def capacity(
    channels: Complex, noise_variance: float | None = None, *, snr_db: float | None = None
) -> Real:
    """Compute each channel's rate under its own best precoders, averaged over its subbands.

    See equation (1) of Turan et al.

    Args:
        channels: (samples, n_rx, n_tx), (terminals, subbands, n_rx, n_tx) or (terminals, slots,
            subbands, n_rx, n_tx).
        noise_variance: for a transmit power of 1 in each subband.
        snr_db: the SNR of a channel with mean |h|^2 = 1, in dB, in place of `noise_variance`.

    Returns:
        (samples,), (terminals,) or (terminals, slots), in bit/s/Hz.
    """
    bands, shape = _bands(channels)
    noise = float(_noise(noise_variance, snr_db))
    return capacity_from_gains(channel_gains(bands), noise).mean(axis=1).reshape(shape)


def _per_band(precoders: Complex, channels: Complex) -> Complex:
    """Broadcast precoders to the channels' bands, as (samples, subbands or 1, n_tx, rank)."""
    channel_axes = np.shape(channels)[:-2]
    precoder_axes = precoders.shape[:-2]
    axes_fit = len(precoder_axes) <= len(channel_axes) and all(
        size in (1, wanted) for size, wanted in zip(precoder_axes, channel_axes, strict=False)
    )
    if precoders.ndim < 2 or not axes_fit or precoders.shape[-2] != np.shape(channels)[-1]:
        raise InvalidInputError(
            f"precoders of shape {precoders.shape} do not fit channels of shape "
            f"{np.shape(channels)}; give (n_tx, rank) for all, or put the channels' first axes in "
            "front of that"
        )
    # The precoders' axes are the channels' first ones, so those that they lack go behind them.
    sample_axes = channel_axes[: max(len(channel_axes) - 1, 1)]
    missing = [1] * (len(sample_axes) + 1 - len(precoder_axes))
    padded = precoders.reshape(*precoder_axes, *missing, *precoders.shape[-2:])
    band_shape = padded.shape[-3:]
    return np.broadcast_to(padded, sample_axes + band_shape).reshape(-1, *band_shape)


def _doubt_about(precoders: Complex, power_axes: tuple[int, ...]) -> str | None:
    """Return a warning if precoders have too much power over `power_axes`, or are covariances."""
    powers = (np.abs(precoders) ** 2).sum(axis=power_axes)
    if powers.max() > 1 + _POWER_TOLERANCE:
        return (
            f"the precoders use up to {powers.max():.3g} times the transmit power, which inflates "
            "the rate; scale them so that the sum of |V|^2 is 1 in each subband"
        )
    is_square = precoders.shape[-1] == precoders.shape[-2]
    if is_square and powers.min() < 1 - _POWER_TOLERANCE:
        terminal_axes = tuple(axis + 2 for axis in power_axes[:-2])
        traces = np.einsum("...ii->...", precoders).sum(axis=terminal_axes)
        is_hermitian = np.allclose(precoders, adjoint(precoders), atol=1e-5)
        if is_hermitian and np.allclose(traces, 1, atol=1e-3):
            return (
                "the precoders are Hermitian with trace 1, like covariances Q; pass their factors "
                "V, with Q = V V^H, such as the export's V or model.codebook()"
            )
    return None


def as_band_pairs(
    channels: Complex, precoders: Complex
) -> tuple[Complex, Complex, tuple[int, ...]]:
    """Check a user's channels and precoders, and warn of too much power.

    Returns:
        The channels as bands, precoders (samples, subbands or 1, n_tx, rank), and the shape of a
        result that has one value for each band.
    """
    bands, shape = _bands(channels)
    precoders = np.asarray(precoders)
    per_band = _per_band(precoders, channels)
    if doubt := _doubt_about(precoders, (-2, -1)):
        warn(doubt, depth=2)
    return bands, per_band, shape


def band_rates(bands: Complex, precoders: Complex, noise_variance: float) -> Real:
    """Return each band's rate in bit/s/Hz, for precoders (samples, subbands or 1, n_tx, rank)."""

    def rates(block: slice) -> Real:
        gram = _smaller_gram(bands[block].astype(complex) @ precoders[block]) / noise_variance
        log_det = np.linalg.slogdet(gram + np.eye(gram.shape[-1]))[1]
        trace = np.einsum("...ii->...", gram).real
        return np.where(trace < _LINEAR_SNR, trace, log_det).mean(axis=1) / np.log(2)

    return np.concatenate(parallel_map(rates, blocks(len(bands), _BLOCK)))


def spectral_efficiency(
    channels: Complex,
    precoders: Complex,
    noise_variance: float | None = None,
    *,
    snr_db: float | None = None,
) -> Real:
    """Compute `log2 det(I + H V V^H H^H / noise_variance)`, averaged over a channel's subbands.

    See equation (15) of Turan et al.

    Args:
        channels: H: (samples, n_rx, n_tx), (terminals, subbands, n_rx, n_tx) or (terminals, slots,
            subbands, n_rx, n_tx).
        precoders: V, of power 1: (n_tx, rank) for all, or with the channels' first axes in front,
            such as one for each terminal or for each of its subbands.
        noise_variance: for a transmit power of 1 in each subband.
        snr_db: the SNR of a channel with mean |h|^2 = 1, in dB, in place of `noise_variance`.

    Returns:
        (samples,), (terminals,) or (terminals, slots), in bit/s/Hz.

    Example:
        >>> import numpy as np
        >>> from common import spectral_efficiency
        >>> spectral_efficiency(np.eye(2)[None], np.eye(2) / 2**0.5, noise_variance=0.5).round(3)
        array([2.])
    """
    bands, per_band, shape = as_band_pairs(channels, precoders)
    return band_rates(bands, per_band, float(_noise(noise_variance, snr_db))).reshape(shape)


def normalized_se(channels: Complex, precoders: Complex, snr_db: float) -> Real:
    """Compute the normalised spectral efficiency (nSE): `spectral_efficiency` over `capacity`.

    Args:
        channels: as for `spectral_efficiency`, of a cell with mean |h|^2 = 1.
        precoders: as for `spectral_efficiency`.
        snr_db: in dB. The noise variance is `10 ** (-snr_db / 10)`.

    Returns:
        (samples,), (terminals,) or (terminals, slots), from 0 to 1.
    """
    noise = 10.0 ** (-snr_db / 10)
    return spectral_efficiency(channels, precoders, noise) / capacity(channels, noise)


def sgcs(channels: Complex, precoders: Complex) -> Real:
    """Compute the squared generalised cosine similarity (SGCS) of the strongest layer.

    It is the mean over subbands of `|w^H v|^2 / |v|^2`, for the channel's strongest right singular
    vector w and the precoder's strongest column v: the first one, among equals.

    Args:
        channels: as for `spectral_efficiency`.
        precoders: as for `spectral_efficiency`, of any power.

    Returns:
        (samples,), (terminals,) or (terminals, slots), from 0 to 1.
    """
    bands, shape = _bands(channels)
    per_band = _per_band(np.asarray(precoders), channels)
    return strongest_sgcs(Modes.of(bands, 1).rows, per_band).reshape(shape)


def terminal_rates(channels: Complex, precoders: Complex, noise_variances: Real) -> Real:
    """Return each terminal's part of `sum_rate`, (..., terminals)."""
    terminals, n_rx, n_tx = channels.shape[-3:]
    streams = precoders.shape[-1]
    # What every receive antenna hears of every stream, over its noise: (..., terminals, n_rx, all
    # streams).
    rows = (channels / np.sqrt(noise_variances)[:, None, None]).astype(complex)
    all_streams = np.moveaxis(precoders, -3, -2).reshape(*precoders.shape[:-3], n_tx, -1)
    heard = rows.reshape(*rows.shape[:-3], -1, n_tx) @ all_streams
    heard = heard.reshape(*heard.shape[:-2], terminals, n_rx, -1)

    is_others = np.arange(terminals)[:, None, None] != np.repeat(np.arange(terminals), streams)
    with_own = heard @ adjoint(heard) + np.eye(n_rx)
    without_own = (heard * is_others) @ adjoint(heard) + np.eye(n_rx)
    return (np.linalg.slogdet(with_own)[1] - np.linalg.slogdet(without_own)[1]) / np.log(2)


def sum_rate(
    channels: Complex,
    precoders: Complex,
    noise_variances: Real | None = None,
    *,
    snr_db: float | Real | None = None,
) -> Real:
    """Compute the sum rate of terminals served together. Each treats the others' streams as noise.

    Args:
        channels: (..., terminals, n_rx, n_tx).
        precoders: (..., terminals, n_tx, streams), of power 1 between them.
        noise_variances: (terminals,), for a transmit power of 1.
        snr_db: in dB, in place of `noise_variances`: one for all terminals, or one each.

    Returns:
        (...), in bit/s/Hz.
    """
    if doubt := _doubt_about(precoders, (-3, -2, -1)):
        warn(doubt)
    return terminal_rates(channels, precoders, np.atleast_1d(_noise(noise_variances, snr_db))).sum(
        axis=-1
    )
