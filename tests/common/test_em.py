import numpy as np
import pytest
from numpy.testing import assert_allclose

from common import InvalidInputError, fit_full
from common.gmm.em import Mixture, em_step, fit_mixture
from common.gmm.full import vec
from common.gmm.two_stage import fit_kronecker
from tests.twins import gaussian, peer_iteration, peer_mixture, random_covariances


def draw(rng, covariances, count):
    labels = rng.integers(len(covariances), size=count)
    white = gaussian(rng, count, covariances.shape[1], 1)
    return (np.linalg.cholesky(covariances)[labels] @ white)[:, :, 0]


@pytest.mark.parametrize("means", [False, True])
def test_iterations_match_cplx_gmm_from_the_same_start(rng, means):
    vectors = draw(rng, random_covariances(rng, 3, 5), 3001) + 0.5 * means
    centres = 0.3 * gaussian(rng, 3, 5) if means else None
    ours = Mixture(np.array([0.2, 0.3, 0.5]), random_covariances(rng, 3, 5), centres)
    peer = peer_mixture(ours, 1e-9)
    for _ in range(8):
        ours, likelihood = em_step(vectors[:, None], ours, 1e-9)
        peer_iteration(peer, vectors)
        assert likelihood == pytest.approx(peer.lower_bound_, abs=1e-4)
    assert_allclose(ours.weights, peer.weights_, atol=1e-4)
    assert_allclose(ours.covariances, peer.covariances_, atol=1e-3)
    if means:
        assert_allclose(ours.means, peer.means_, atol=1e-3)


def test_the_likelihood_never_falls(rng, uplink):
    mixture, history = Mixture(np.full(6, 1 / 6), random_covariances(rng, 6, 8)), []
    for _ in range(25):
        mixture, likelihood = em_step(uplink, mixture, 1e-3)
        history.append(likelihood)
    assert np.diff(history).min() > -1e-5
    assert history[-1] > history[0] + 1


@pytest.mark.parametrize("noise", [0.0, 0.5])
def test_a_known_mixture_is_recovered_without_its_noise(rng, noise):
    truth = np.array([np.diag([6, 2, 0.1, 0.1]), np.diag([0.1, 0.1, 2, 6])], complex)
    vectors = draw(rng, truth + noise * np.eye(4), 40_000)
    found = fit_mixture(vectors[:, None], 2, rng, noise_variance=noise).mixture
    assert_allclose(
        found.covariances[np.argsort(-found.covariances[:, 0, 0].real)], truth, atol=0.2
    )
    assert_allclose(found.weights, 0.5, atol=0.02)


def test_the_factors_follow_the_convention_for_vec(rng):
    left, right = gaussian(rng, 2, 2), gaussian(rng, 3, 3)
    channels = left @ gaussian(rng, 30_000, 2, 3) @ right
    channels /= np.sqrt(np.mean(np.abs(channels) ** 2))
    sample = vec(channels).T @ vec(channels).conj() / len(channels)
    mixture, _ = fit_kronecker(channels, 1, 1, rng)
    assert_allclose(
        np.kron(mixture.tx_covariances[0], mixture.rx_covariances[0]), sample, atol=0.05
    )
    assert_allclose(fit_full(channels, 1, rng).covariances[0], sample, atol=5e-3)


def test_too_few_vectors_are_refused(rng):
    with pytest.raises(InvalidInputError, match="3 vectors cannot fit 4"):
        fit_mixture(gaussian(rng, 3, 1, 2), 4, rng)
