"""A channel estimate from pilots on all ports that takes its prior from the band itself."""

import numpy as np

from common.mimo.hermitian import adjoint
from common.types import Complex, Real


def _mode(rows: Complex, noise_variance: float) -> tuple[Real, Complex]:
    """The signal's power along each eigenvector of `rows rows^H`, and those vectors.

    Noise alone fills the Marchenko-Pastur bulk. Above it, the shrinker of Gavish and Donoho
    (arXiv:1405.7511) gives the share to keep, and so the power that a Wiener filter would assume.
    """
    size, draws = rows.shape[-2:]
    values, vectors = np.linalg.eigh(rows @ adjoint(rows))
    ratio, level = min(size, draws) / max(size, draws), values / (max(size, draws) * noise_variance)
    excess = np.maximum(level - 1 - ratio, 2 * ratio**0.5)
    return np.sqrt(np.maximum(excess**2 - 4 * ratio, 0)) * max(
        size, draws
    ) / draws * noise_variance, vectors


def estimate_by_shrinkage(observations: Complex, pilots: Complex, noise_variance: float) -> Complex:
    """(..., subbands, n_rx, n_tx) from observations of unitary pilots (n_tx, n_tx).

    The terminal's own sample covariances, over antennas and over subbands, have their eigenvalues
    shrunk. Their product then serves as the prior of a Wiener filter.
    """
    *lead, subbands, _, n_tx = observations.shape
    tall = observations.reshape(*lead, -1, n_tx).astype(complex)
    across, beams = _mode(adjoint(tall), noise_variance)
    along, taps = _mode(tall.reshape(*lead, subbands, -1), noise_variance)
    along[..., -1] += 1e-12
    shape = along / along.mean(axis=-1, keepdims=True)
    # What lies within the bulk is weak, but not nothing.
    rest = np.maximum(
        np.mean(np.abs(tall) ** 2, axis=(-2, -1)) - noise_variance - across.mean(-1), 0
    )
    prior = (
        shape[..., :, None, None]
        * (across + rest[..., None] + 1e-6 * noise_variance)[..., None, None, :]
    )
    turned = (adjoint(taps) @ (tall @ beams).reshape(*lead, subbands, -1)).reshape(
        observations.shape
    )
    kept = taps @ (turned * prior / (prior + noise_variance)).reshape(*lead, subbands, -1)
    estimates = kept.reshape(tall.shape) @ (adjoint(beams) @ adjoint(pilots))
    return estimates.reshape(observations.shape).astype(np.complex64)
