"""Mixtures with unconstrained covariances over `vec H`, and the sample-covariance estimator."""

from dataclasses import dataclass

import numpy as np

from common.gmm.kronecker import softmax
from common.mimo.hermitian import adjoint
from common.parallel import blocks, parallel_map
from common.types import Complex, Real

_NEGLIGIBLE_SHARE = 1e-12  # A component with less responsibility is left out of an estimate.
_BLOCK = 2048


def vec(matrices: Complex) -> Complex:
    """Stack each matrix's columns: (samples, rows, columns) becomes (samples, columns * rows)."""
    return matrices.swapaxes(1, 2).reshape(len(matrices), -1)


@dataclass(frozen=True, eq=False)
class FullMixture:
    """A Gaussian mixture over `vec H`, of length N = n_rx n_tx, with unconstrained covariances.

    It is too large to send, and serves as a reference.

    Attributes:
        log_weights: (k,): the natural logarithms of the components' weights.
        covariances: (k, N, N).
        means: (k, N).
    """

    log_weights: Real
    covariances: Complex
    means: Complex

    @property
    def covariance_parameters(self) -> int:
        """The number of distinct covariance entries, as the paper counts them."""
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
        """Compute each component's weighted log density of `Y = H @ pilots + N`.

        For p(k | h), give the channels as observations, the identity as pilots, and no noise.

        Args:
            observations: (samples, n_rx, n_p).
            pilots: (n_tx, n_p).
            noise_variance: of each element of N, where channels have mean |h|^2 = 1.

        Returns:
            (samples, k), in nats.
        """
        stacked = vec(observations).astype(np.result_type(observations, np.complex64))

        def score(component: int) -> Real:
            mean, whitener, _ = self._observed(component, pilots, noise_variance)
            white = (stacked - mean.astype(stacked.dtype)) @ whitener.T.astype(stacked.dtype)
            log_det = np.log(np.diag(whitener).real ** 2 / np.pi).sum()
            return self.log_weights[component] + log_det - np.vecdot(white, white).real

        return np.stack(parallel_map(score, range(len(self.means))), axis=1)

    def estimate(self, observations: Complex, pilots: Complex, noise_variance: float) -> Complex:
        """Estimate channels as `E[H | Y]`.

        Args:
            observations: `Y = H @ pilots + N`, (samples, n_rx, n_p).
            pilots: (n_tx, n_p).
            noise_variance: of each element of N, where channels have mean |h|^2 = 1.

        Returns:
            (samples, n_rx, n_tx).
        """
        shares = softmax(self.scores(observations, pilots, noise_variance))
        stacked = vec(observations)
        estimates = (shares @ self.means).astype(np.result_type(observations, np.complex64))
        for component, share in enumerate(shares.T):
            rows = np.flatnonzero(share > _NEGLIGIBLE_SHARE)
            mean, whitener, cross = self._observed(component, pilots, noise_variance)
            # The component's LMMSE filter, Cov(h, y) Cov(y)^-1, transposed for row vectors.
            gain = (adjoint(whitener @ cross) @ whitener).T.astype(estimates.dtype)
            estimates[rows] += share[rows, None] * (
                (stacked[rows] - mean).astype(estimates.dtype) @ gain
            )
        return estimates.reshape(len(estimates), len(pilots), -1).swapaxes(1, 2)


def full_covariance_parameters(components: int, size: int) -> int:
    """Count the distinct entries of unconstrained covariances of `size` x `size`."""
    return components * size * (size + 1) // 2


def fit_full(
    channels: Complex, components: int, rng: np.random.Generator, *, means: bool = False
) -> FullMixture:
    """Fit a Gaussian mixture with unconstrained covariances to whole channels.

    Args:
        channels: (samples, n_rx, n_tx), at mean |h|^2 = 1.
        components: how many.
        rng: for EM's start.
        means: fit means too; otherwise they are zero.

    Returns:
        The mixture.
    """
    from common.gmm.em import fit_mixture  # Loads Numba, which a terminal does not need.

    fitted = fit_mixture(vec(channels)[:, None], components, rng, means=means).mixture
    centres = np.zeros(fitted.covariances.shape[:2], "c8") if fitted.means is None else fitted.means
    return FullMixture(np.log(fitted.weights), fitted.covariances, centres)


def sample_covariance(channels: Complex) -> FullMixture:
    """Fit one zero-mean Gaussian, whose `estimate` is the sample-covariance LMMSE estimator.

    See equation (10) of Turan et al.

    Args:
        channels: (samples, n_rx, n_tx), at mean |h|^2 = 1.

    Returns:
        A mixture of one component.
    """
    size = channels[0].size
    total = np.zeros((1, size, size), complex)
    for block in blocks(len(channels), _BLOCK):
        stacked = vec(channels[block]).astype(complex)
        total += stacked.T @ stacked.conj()
    return FullMixture(np.zeros(1), total / len(channels), np.zeros((1, size), complex))
