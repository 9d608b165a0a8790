"""Slow, obvious twins of the fast paths, and the authors' packages set up from our parameters."""

import warnings

import numpy as np
from cplx_gmm import GaussianMixtureCplx
from gmm_estimator import GmmEstimator

from common import KroneckerMixture


def dense_covariances(mixture):
    return np.array([np.kron(t, r) for t in mixture.tx_covariances for r in mixture.rx_covariances])


def dense_means(mixture):
    if mixture.tx_means is None:
        return np.zeros(dense_covariances(mixture).shape[:2], complex)
    return np.array([np.kron(t, r) for t in mixture.tx_means for r in mixture.rx_means])


def dense_scores(mixture, pilots, noise_variance, observations):
    """`log p(k) + log CN(y; A mean, A C A^H + noise I)`, straight from the textbook."""
    sensing = np.kron(pilots.T, np.eye(mixture.n_rx))
    stacked = np.array([one.ravel("F") for one in observations])
    columns = []
    for mean, covariance in zip(dense_means(mixture), dense_covariances(mixture), strict=True):
        seen = sensing @ covariance @ sensing.conj().T + noise_variance * np.eye(len(sensing))
        centred = stacked - sensing @ mean
        distance = np.einsum("ni,in->n", centred.conj(), np.linalg.solve(seen, centred.T)).real
        columns.append(-distance - np.linalg.slogdet(np.pi * seen)[1])
    return np.array(columns).T + mixture.log_weights.ravel()


def plain_rate(channel, covariance, noise_variance):
    received = channel @ covariance @ channel.conj().T / noise_variance
    return np.linalg.slogdet(np.eye(len(channel)) + received)[1] / np.log(2)


def peer_mixture(start, floor):
    """`cplx-gmm`, holding the parameters of our `Mixture`."""
    count, size, _ = start.covariances.shape
    peer = GaussianMixtureCplx(count, zero_mean=start.means is None, reg_covar=floor, max_iter=1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        rng = np.random.default_rng(0)
        peer.fit(rng.standard_normal((4 * count * size, size)) + 0j)  # Sets up its private state.
    peer.weights_, peer.covariances_ = start.weights, start.covariances
    peer.means_ = np.zeros((count, size), complex) if start.means is None else start.means
    lower = np.linalg.cholesky(start.covariances)
    peer.precisions_cholesky_ = np.linalg.inv(lower).conj().swapaxes(1, 2)
    return peer


def peer_iteration(peer, vectors):
    """One E-step and one M-step. The peer's public `fit` would add a second E-step."""
    peer.lower_bound_, log_responsibilities = peer._e_step(vectors)
    peer._m_step(vectors, log_responsibilities)
    return peer


def peer_estimator(mixture):
    """`gmm-estimator`, holding the parameters of our `KroneckerMixture`."""
    peer = GmmEstimator(mixture.components)
    weights = np.exp(mixture.log_weights).ravel()
    peer.weights_, peer.means_ = weights / weights.sum(), dense_means(mixture)
    peer.covariances_ = dense_covariances(mixture)
    peer.n_features_in_ = peer.means_.shape[1]
    return peer


def gaussian(rng, *shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def random_covariances(rng, count, size):
    factors = gaussian(rng, count, size, size) * rng.uniform(0.2, 1.5, (count, 1, size))
    return factors @ factors.conj().swapaxes(1, 2) / size + 0.01 * np.eye(size)


def random_mixture(rng, k_tx=4, k_rx=2, n_tx=6, n_rx=3, means=False):
    weights = rng.dirichlet(np.full(k_tx * k_rx, 5.0)).reshape(k_tx, k_rx)
    centres = (gaussian(rng, k_tx, n_tx), gaussian(rng, k_rx, n_rx)) if means else ()
    factors = random_covariances(rng, k_tx, n_tx), random_covariances(rng, k_rx, n_rx)
    return KroneckerMixture(np.log(weights), *factors, *centres)
