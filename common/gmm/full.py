"""Mixtures with unconstrained covariances over `vec H`, and the sample-covariance estimator."""

from dataclasses import dataclass

import numpy as np

from common.gmm.kronecker import softmax
from common.mimo.hermitian import adjoint
from common.parallel import blocks, parallel_map
from common.types import Complex, Real


def vec(matrices: Complex) -> Complex:
    """(samples, rows, columns) as (samples, columns * rows), stacking columns."""
    return matrices.swapaxes(1, 2).reshape(len(matrices), -1)


@dataclass(frozen=True, eq=False)
class FullMixture:
    """A mixture over `vec H`, of length N = n_rx n_tx. Too large to send; it serves as a reference.

    Attributes:
        log_weights: (k,).
        covariances: (k, N, N).
        means: (k, N).
    """

    log_weights: Real
    covariances: Complex
    means: Complex

    @property
    def covariance_parameters(self) -> int:
        """Distinct covariance entries, as the paper counts them."""
        return full_covariance_parameters(*self.means.shape)

    def _observed(
        self, component: int, pilots: Complex, noise_variance: float
    ) -> tuple[Complex, Complex, Complex]:
        """The mean of `vec Y`, the inverse Cholesky factor of its covariance, and Cov(y, h)."""

        def sense(rows: Complex) -> Complex:  # kron(P.T, I) @ rows
            return (pilots.T @ rows.reshape(len(pilots), -1)).reshape(-1, rows.shape[1])

        cross = sense(self.covariances[component].astype(complex))
        covariance = sense(adjoint(cross)) + noise_variance * np.eye(len(cross))
        whitener = np.linalg.inv(np.linalg.cholesky(covariance))
        return sense(self.means[component][:, None])[:, 0], whitener, cross

    def scores(self, observations: Complex, pilots: Complex, noise_variance: float) -> Real:
        """(samples, k): weighted log densities of `Y = H @ pilots + N`.

        For p(k | h), give the channels, the identity and no noise.
        """
        stacked = vec(observations).astype(np.result_type(observations, np.complex64))

        def of(component: int) -> Real:
            mean, whitener, _ = self._observed(component, pilots, noise_variance)
            white = (stacked - mean.astype(stacked.dtype)) @ whitener.T.astype(stacked.dtype)
            log_det = np.log(np.diag(whitener).real ** 2 / np.pi).sum()
            return self.log_weights[component] + log_det - np.vecdot(white, white).real

        return np.stack(parallel_map(of, range(len(self.means))), axis=1)

    def estimate(self, observations: Complex, pilots: Complex, noise_variance: float) -> Complex:
        """`E[H | Y]`, (samples, n_rx, n_tx), for observations (samples, n_rx, n_p)."""
        shares = softmax(self.scores(observations, pilots, noise_variance))
        stacked = vec(observations)
        total = (shares @ self.means).astype(np.result_type(observations, np.complex64))
        for component, share in enumerate(shares.T):
            rows = np.flatnonzero(share > 1e-12)
            mean, whitener, cross = self._observed(component, pilots, noise_variance)
            gain = (adjoint(whitener @ cross) @ whitener).T.astype(total.dtype)
            total[rows] += share[rows, None] * ((stacked[rows] - mean).astype(total.dtype) @ gain)
        return total.reshape(len(total), len(pilots), -1).swapaxes(1, 2)


def full_covariance_parameters(components: int, size: int) -> int:
    """Distinct entries of `components` unconstrained covariances of `size` x `size`."""
    return components * size * (size + 1) // 2


def fit_full(
    channels: Complex, components: int, rng: np.random.Generator, *, means: bool = False
) -> FullMixture:
    """Fit an unconstrained mixture to whole channels, (samples, n_rx, n_tx)."""
    from common.gmm.em import fit_mixture  # Loads Numba, which a terminal does not need.

    fitted = fit_mixture(vec(channels)[:, None], components, rng, means=means).mixture
    centres = np.zeros(fitted.covariances.shape[:2], "c8") if fitted.means is None else fitted.means
    return FullMixture(np.log(fitted.weights), fitted.covariances, centres)


def sample_covariance(channels: Complex) -> FullMixture:
    """One zero-mean Gaussian. Its `estimate` is the sample-covariance LMMSE estimator."""
    size = channels[0].size
    total = np.zeros((1, size, size), complex)
    for block in blocks(len(channels), 2048):
        stacked = vec(channels[block]).astype(complex)
        total += stacked.T @ stacked.conj()
    return FullMixture(np.zeros(1), total / len(channels), np.zeros((1, size), complex))
