"""Exact log densities of a Kronecker mixture in white noise, without its full covariances.

With `C_tx[i] = U_i diag(a_i) U_i^H` and `C_rx[j] = W_j diag(b_j) W_j^H`, the entries of
`Z = W_j^H Y conj(U_i)` are independent under component (i, j), with variances
`D = outer(b_j, a_i) + noise`. Two matrix products therefore score all components.
"""

from functools import cached_property
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from common.channels.grids import as_bands, folded, stacked
from common.gmm.kronecker import Gmm, KroneckerMixture
from common.mimo.hermitian import adjoint, flatten, from_eigen, times
from common.parallel import blocks, parallel_map
from common.types import Complex, Integers, Real

# Both keep the arrays of one step within the cache.
_BLOCK_ELEMENTS = 2**17
_CACHED_COEFFICIENTS = 2**18
_reduced: WeakKeyDictionary[Gmm, tuple[KroneckerMixture, Complex]] = WeakKeyDictionary()


class _Factors(NamedTuple):
    """What gives Z and its distances for all components at once, in one precision.

    Attributes:
        left: (k_rx * n_rx, n_rx): all `W_j^H`, on top of each other.
        right: (width, k_tx * width): all `conj(U_i)`, side by side.
        scales: (k_rx * n_rx, k_tx * width * 2): 1 / D, for the real and the imaginary part.
    """

    left: Complex
    right: Complex
    scales: Real


class Scorer:
    """Computes `log_weights + log CN(vec Y; mean, kron(C_tx, C_rx) + noise I)` for all components.

    See equations (6), (8), (12), (13), (19) of Turan et al.

    An observation of several subbands scores the mean of their log densities. Observations in
    single precision are rotated in single precision.

    Args:
        mixture: of the noiseless observation, (n_rx, width).
        noise_variance: of each element of the observation.
        basis: if given, the mixture is that of `observation @ basis`. Only `rotate` does not
            apply it.
    """

    def __init__(
        self, mixture: KroneckerMixture, noise_variance: float, basis: Complex | None = None
    ) -> None:
        self._basis = basis
        tx_values, self.tx_vectors = np.linalg.eigh(mixture.tx_covariances.astype(complex))
        rx_values, self.rx_vectors = np.linalg.eigh(mixture.rx_covariances.astype(complex))
        self.rx_values = np.maximum(rx_values, 0)
        self.k_tx, self.width = tx_values.shape
        self.k_rx, self.n_rx = rx_values.shape
        variances = np.multiply.outer(self.rx_values, np.maximum(tx_values, 0)) + noise_variance
        self.precisions = 1 / np.maximum(variances, 1e-30)
        """1 / D, as (k_rx, n_rx, k_tx, width)."""
        log_dets = np.log(self.precisions / np.pi).sum(axis=(1, 3)).T
        self._offsets = (mixture.log_weights + log_dets).ravel()

        left = adjoint(self.rx_vectors).reshape(-1, self.n_rx)
        right = self.tx_vectors.conj().transpose(1, 0, 2).reshape(self.width, -1)
        scales = np.repeat(self.precisions, 2, axis=-1).reshape(len(left), -1)
        self._factors = {
            np.dtype(complex): _Factors(left, right, scales),
            np.dtype("c8"): _Factors(left.astype("c8"), right.astype("c8"), scales.astype("f4")),
        }
        self._means = None
        if mixture.tx_means is not None and mixture.rx_means is not None:
            # Each component's mean, in the layout of Z.
            self._means = np.outer(
                np.einsum("jnm,jn->jm", self.rx_vectors.conj(), mixture.rx_means),
                np.einsum("inm,in->im", self.tx_vectors.conj(), mixture.tx_means),
            )

        # Where C_rx is a multiple of I, the score is linear in Y^H Y, which is cheaper still.
        self._linear = None
        if self.k_rx == 1 and self._means is None and np.ptp(rx_values) == 0:
            self._linear = flatten(from_eigen(self.precisions[0, 0], self.tx_vectors.conj()))
        per_sample = self.precisions.size if self._linear is None else self.width**2 + self.k_tx
        self.block_size = max(1, _BLOCK_ELEMENTS // per_sample)

    def rotate(self, observations: Complex) -> Complex:
        """Return Z less its mean, as (samples, k_rx * n_rx, k_tx * width)."""
        left, right, _ = self._factors[np.result_type(observations, np.complex64)]
        rotated = (left @ observations).reshape(-1, self.width) @ right
        rotated = rotated.reshape(len(observations), len(left), -1)
        if self._means is not None:
            rotated -= self._means
        return rotated

    def score_rotated(self, rotated: Complex) -> Real:
        """Return scores (samples, components) from the result of `rotate`, which is overwritten."""
        scales = self._factors[rotated.dtype].scales
        # |Z|^2 / D, in place, with real and imaginary parts as separate terms.
        terms = rotated.view(scales.dtype)
        terms *= terms
        terms *= scales
        # Sums as products with ones: NumPy reduces short axes slowly.
        ones = np.ones(max(self.n_rx, 2 * self.width), terms.dtype)
        rows = ones[: self.n_rx] @ terms.reshape(-1, self.n_rx, terms.shape[-1])
        distances = rows.reshape(-1, 2 * self.width) @ ones[: 2 * self.width]
        # The index is i * k_rx + j, so j has to run fastest.
        by_index = distances.reshape(-1, self.k_rx, self.k_tx).swapaxes(1, 2)
        return self._offsets - by_index.reshape(len(rotated), -1)

    def _in_basis(self, observations: Complex) -> Complex:
        if self._basis is None:
            return observations
        return times(observations, self._basis.astype(np.result_type(observations, "c8")))

    def _score_block(self, observations: Complex) -> Real:
        bands = as_bands(observations)
        if self._linear is None:
            scores = self.score_rotated(self.rotate(folded(bands)))
            return scores.reshape(*bands.shape[:2], -1).mean(axis=1)
        # The subbands' Y^H Y add up, so one product scores the whole band.
        exact = stacked(bands).astype(complex)
        return self._offsets - flatten(adjoint(exact) @ exact) @ self._linear.T / bands.shape[1]

    def _blocks(self, observations: Complex) -> list[slice]:
        return blocks(len(observations), self.block_size // as_bands(observations).shape[1])

    @cached_property
    def _row_forms(self) -> Real | None:
        """The distance is linear in `G = z^T conj(z)` of each row z of `W_j^H Y`.

        For Hermitian matrices, `sum(G * A) = sum((Re G + Im G) * (Re A - Im A))`. These are the
        second factors, (k_rx, k_tx, n_rx * width^2). They take a quarter of the arithmetic of
        `rotate`, which pays while they fit in the cache.
        """
        if self._means is not None or self.precisions.size * self.width > _CACHED_COEFFICIENTS:
            return None
        forms = from_eigen(self.precisions, self.tx_vectors.conj()).swapaxes(1, 2)
        return (forms.real - forms.imag).reshape(self.k_rx, self.k_tx, -1)

    def score_one(self, observation: Complex) -> Real:
        """Return the scores (components,) of one observation, ([subbands,] n_rx, width).

        This is a terminal's hot path, so it takes the cheapest form that the mixture allows.
        """
        observation = self._in_basis(observation)
        rows = observation.astype(complex, copy=False).reshape(-1, self.width)
        if self._linear is not None:
            gram = rows.conj().T.dot(rows).ravel().view(float)
            return self._offsets - self._linear.dot(gram) * (self.n_rx / len(rows))
        is_wideband = len(rows) > self.n_rx
        if self._row_forms is None or is_wideband:
            return self._score_block(observation[None])[0]

        # Each row z of W_j^H Y, (k_rx * n_rx, width, 1), gives the features Re G + Im G.
        rotated = self._factors[rows.dtype].left.dot(rows)[:, :, None]
        features = rotated.view(float) @ (rotated * (1 + 1j)).view(float).swapaxes(1, 2)
        return self._offsets - (self._row_forms @ features.reshape(self.k_rx, -1, 1)).T.ravel()

    def scores(self, observations: Complex) -> Real:
        """Return the scores (samples, components) of (samples, n_rx, width) or of bands."""
        observations = self._in_basis(observations)
        parts = [observations[block] for block in self._blocks(observations)]
        return np.concatenate(parallel_map(self._score_block, parts))

    def best(self, observations: Complex) -> Integers:
        """Return the most responsible component of each observation, (samples,)."""
        observations = self._in_basis(observations)

        def best_in(block: slice) -> Integers:
            return self._score_block(observations[block]).argmax(axis=1)

        return np.concatenate(parallel_map(best_in, self._blocks(observations)))


def scored_mixture(gmm: Gmm) -> tuple[KroneckerMixture, Complex | None]:
    """Return the smallest mixture that gives a GMM's index, and its `basis` for a `Scorer`.

    Outside a GMM's subspace all components expect the same noise, so that part of an observation
    adds the same to every score.
    """
    if gmm.subspace is None or gmm.mixture.tx_means is not None or gmm.domain == "channel":
        return gmm.observed(), None
    if gmm not in _reduced:
        basis = np.linalg.qr(gmm.subspace)[0].conj()
        _reduced[gmm] = gmm.mixture.through(basis), basis
    return _reduced[gmm]


def gmm_scorer(gmm: Gmm, noise_variance: float) -> Scorer:
    """Return a scorer of a GMM's pilot observations."""
    mixture, basis = scored_mixture(gmm)
    return Scorer(mixture, noise_variance, basis)
