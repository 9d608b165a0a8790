"""A channel estimate from pilots on all ports that takes its prior from the band itself."""

import numpy as np

from common.mimo.hermitian import adjoint
from common.types import Complex, Real

_LEAST_PRIOR = 1e-6  # Of the noise variance. It keeps an estimate from being exactly zero.


def _signal_spectrum(rows: Complex, noise_variance: float) -> tuple[Real, Complex]:
    """Return the signal's power along each eigenvector of `rows rows^H`, and those vectors.

    Noise alone fills the Marchenko-Pastur bulk. Above it, the shrinker of Gavish and Donoho
    (arXiv:1405.7511) gives the share to keep, and so the power that a Wiener filter would assume.
    """
    size, draws = rows.shape[-2:]
    longer_side = max(size, draws)
    aspect = min(size, draws) / longer_side
    values, vectors = np.linalg.eigh(rows @ adjoint(rows))
    # In these units the bulk ends at (1 + sqrt(aspect))^2, where the root below is zero.
    levels = values / (longer_side * noise_variance)
    excess = np.maximum(levels - 1 - aspect, 2 * aspect**0.5)
    signal = np.sqrt(np.maximum(excess**2 - 4 * aspect, 0))
    return signal * longer_side / draws * noise_variance, vectors


def estimate_by_shrinkage(observations: Complex, pilots: Complex, noise_variance: float) -> Complex:
    """Estimate channels from pilots on all ports, with no training.

    The terminal's own sample covariances, over antennas and over subbands, have their eigenvalues
    shrunk. Their product then serves as the prior of a Wiener filter.

    Args:
        observations: (..., subbands, n_rx, n_tx).
        pilots: (n_tx, n_tx), unitary.
        noise_variance: of each element of the observations.

    Returns:
        (..., subbands, n_rx, n_tx).
    """
    *leading, subbands, _, n_tx = observations.shape
    by_subband = (*leading, subbands, -1)
    tall = observations.reshape(*leading, -1, n_tx).astype(complex)  # (..., subbands * n_rx, n_tx)

    # The prior's two factors: the power in each beam, and its spread over the band's own "taps".
    beam_powers, beams = _signal_spectrum(adjoint(tall), noise_variance)
    tap_powers, taps = _signal_spectrum(tall.reshape(by_subband), noise_variance)
    tap_powers[..., -1] += 1e-12  # If all is noise, the strongest tap takes what there is.
    tap_shares = tap_powers / tap_powers.mean(axis=-1, keepdims=True)
    # What lies within the bulk is weak, but not nothing. Spread it over all beams.
    signal_power = np.mean(np.abs(tall) ** 2, axis=(-2, -1)) - noise_variance
    hidden_power = np.maximum(signal_power - beam_powers.mean(-1), 0)
    beam_prior = beam_powers + hidden_power[..., None] + _LEAST_PRIOR * noise_variance
    prior = tap_shares[..., :, None, None] * beam_prior[..., None, None, :]

    # Filter in those two bases, then turn back and undo the pilots.
    coefficients = (adjoint(taps) @ (tall @ beams).reshape(by_subband)).reshape(observations.shape)
    filtered = taps @ (coefficients * prior / (prior + noise_variance)).reshape(by_subband)
    estimates = filtered.reshape(tall.shape) @ (adjoint(beams) @ adjoint(pilots))
    return estimates.reshape(observations.shape).astype(np.complex64)
