"""Exact log densities of a Kronecker mixture in white noise, without its full covariances.

With `C_tx[i] = U_i diag(a_i) U_i^H` and `C_rx[j] = W_j diag(b_j) W_j^H`, the entries of
`Z = W_j^H Y conj(U_i)` are independent under component (i, j), with variances
`D = outer(b_j, a_i) + noise`. Two matrix products therefore score all components.
"""

from functools import cached_property

import numpy as np

from common.channels.grids import as_bands, folded, stacked
from common.gmm.kronecker import KroneckerMixture
from common.mimo.hermitian import adjoint, flatten, from_eigen
from common.parallel import blocks, parallel_map
from common.types import Complex, Integers, Real

_BLOCK_ELEMENTS = 2**17
_CACHED_COEFFICIENTS = 2**18


class Scorer:
    """`log_weights + log CN(vec Y; mean, kron(C_tx, C_rx) + noise I)` for every component.

    An observation of several subbands scores the mean of their log densities.
    Observations in single precision are rotated in single precision.
    """

    def __init__(self, mixture: KroneckerMixture, noise_variance: float) -> None:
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
            np.dtype(complex): (left, right, scales),
            np.dtype("c8"): (left.astype("c8"), right.astype("c8"), scales.astype("f4")),
        }
        self._means = None
        if mixture.tx_means is not None and mixture.rx_means is not None:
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
        """Z less its mean for (samples, n_rx, width), as (samples, k_rx * n_rx, k_tx * width)."""
        left, right, _ = self._factors[np.result_type(observations, np.complex64)]
        rotated = (left @ observations).reshape(-1, self.width) @ right
        rotated = rotated.reshape(len(observations), len(left), -1)
        if self._means is not None:
            rotated -= self._means
        return rotated

    def score_rotated(self, rotated: Complex) -> Real:
        """(samples, components) from the result of `rotate`, which this overwrites."""
        scales = self._factors[rotated.dtype][2]
        terms = rotated.view(scales.dtype)
        terms *= terms
        terms *= scales
        # Sums as products with ones: NumPy reduces short axes slowly.
        ones = np.ones(max(self.n_rx, 2 * self.width), terms.dtype)
        rows = ones[: self.n_rx] @ terms.reshape(-1, self.n_rx, terms.shape[-1])
        distances = rows.reshape(-1, 2 * self.width) @ ones[: 2 * self.width]
        by_index = distances.reshape(-1, self.k_rx, self.k_tx).swapaxes(1, 2)
        return self._offsets - by_index.reshape(len(rotated), -1)

    def _score_block(self, observations: Complex) -> Real:
        bands = as_bands(observations)
        if self._linear is None:
            scores = self.score_rotated(self.rotate(folded(bands)))
            return scores.reshape(*bands.shape[:2], -1).mean(axis=1)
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
        """(components,) for ([subbands,] n_rx, width): a terminal's hot path."""
        exact = observation.astype(complex, copy=False).reshape(-1, self.width)
        if self._linear is not None:
            gram = exact.conj().T.dot(exact).ravel().view(float)
            return self._offsets - self._linear.dot(gram) * (self.n_rx / len(exact))
        if self._row_forms is None or len(exact) > self.n_rx:
            return self._score_block(observation[None])[0]
        rows = self._factors[exact.dtype][0].dot(exact)[:, :, None]
        features = rows.view(float) @ (rows * (1 + 1j)).view(float).swapaxes(1, 2)
        return self._offsets - (self._row_forms @ features.reshape(self.k_rx, -1, 1)).T.ravel()

    def scores(self, observations: Complex) -> Real:
        """(samples, components) for (samples, n_rx, width) or for bands."""
        parts = self._blocks(observations)
        return np.concatenate(parallel_map(lambda at: self._score_block(observations[at]), parts))

    def best(self, observations: Complex) -> Integers:
        """(samples,): the most responsible component of each observation."""

        def of(block: slice) -> Integers:
            return self._score_block(observations[block]).argmax(axis=1)

        return np.concatenate(parallel_map(of, self._blocks(observations)))
