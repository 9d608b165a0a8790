from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from common import FullMixture, KroneckerMixture, dft_pilots, estimate_gmm, sample_covariance
from common.gmm.full import full_covariance_parameters, vec
from common.gmm.kronecker import Gmm, kronecker_parameters, normalize_log, split_bits
from common.gmm.scoring import Scorer, gmm_scorer
from tests import twins
from tests.twins import gaussian, random_mixture

SIZE = st.integers(1, 5)


@given(st.integers(0, 999), SIZE, SIZE, SIZE, SIZE, SIZE, st.booleans(), st.floats(1e-3, 100))
def test_scores_are_the_dense_formula(seed, k_tx, k_rx, n_tx, n_rx, count, means, noise):
    rng = np.random.default_rng(seed)
    mixture, pilots = random_mixture(rng, k_tx, k_rx, n_tx, n_rx, means), gaussian(rng, n_tx, count)
    seen = gaussian(rng, 7, n_rx, count)
    expected = twins.dense_scores(mixture, pilots, noise, seen)
    scorer = Scorer(mixture.through(pilots), noise)
    assert_allclose(scorer.scores(seen), expected, rtol=1e-8, atol=1e-8)
    assert_allclose(scorer.score_one(seen[0]), expected[0], rtol=1e-8, atol=1e-8)
    assert_allclose(scorer.scores(seen.astype("c8")), expected, rtol=1e-4, atol=1e-3)
    single = np.asfortranarray(seen[0], "c8")
    assert_allclose(scorer.score_one(single), expected[0], rtol=1e-4, atol=1e-3)


@pytest.mark.parametrize("gain", [1, 2.5])
def test_a_white_receiver_scores_like_the_dense_formula(rng, gain):
    mixture = replace(random_mixture(rng, 8, 1), rx_covariances=gain * np.eye(3)[None] + 0j)
    pilots, seen = gaussian(rng, 6, 4), gaussian(rng, 20, 3, 4)
    expected = twins.dense_scores(mixture, pilots, 0.3, seen)
    scorer = Scorer(mixture.through(pilots), 0.3)
    assert_allclose(scorer.scores(seen), expected)
    assert_allclose(scorer.score_one(seen[3]), expected[3])


def test_whole_channels_are_scored_without_noise(rng):
    mixture, channels = random_mixture(rng), gaussian(rng, 2000, 3, 6)
    expected = twins.dense_scores(mixture, np.eye(6), 0, channels)
    assert (Scorer(mixture, 0).best(channels) == expected.argmax(axis=1)).all()


@pytest.mark.parametrize("means", [False, True])
def test_estimators_match_the_authors_package(rng, means):
    mixture, pilots = random_mixture(rng, means=means), dft_pilots((3, 2), 4)
    seen, sensing = 2 * gaussian(rng, 50, 3, 4), np.kron(pilots.T, np.eye(3))
    expected = twins.peer_estimator(mixture).estimate(vec(seen), 0.2 * np.eye(12), sensing)
    assert_allclose(vec(estimate_gmm(mixture, seen, pilots, 0.2)), expected, atol=1e-9)

    parameters = twins.dense_covariances(mixture), twins.dense_means(mixture)
    full = FullMixture(mixture.log_weights.ravel(), *parameters)
    assert_allclose(vec(full.estimate(seen, pilots, 0.2)), expected, atol=1e-9)
    assert_allclose(full.scores(seen, pilots, 0.2), twins.dense_scores(mixture, pilots, 0.2, seen))


def test_the_sample_covariance_gives_the_lmmse_estimate(rng):
    channels, pilots = gaussian(rng, 99, 2, 4) @ gaussian(rng, 4, 4), gaussian(rng, 4, 3)
    seen, sensing = gaussian(rng, 5, 2, 3), np.kron(pilots.T, np.eye(2))
    cross = vec(channels).T @ vec(channels).conj() / 99 @ sensing.conj().T
    expected = cross @ np.linalg.solve(sensing @ cross + 0.5 * np.eye(6), vec(seen).T)
    assert_allclose(vec(sample_covariance(channels).estimate(seen, pilots, 0.5)), expected.T)


def test_parameter_counts_are_the_papers():
    assert full_covariance_parameters(64, 32 * 16) == 8_404_992
    assert kronecker_parameters(*split_bits(6, 16), 32, 16) == 8992
    mixture = KroneckerMixture(np.zeros((16, 4)), np.zeros((16, 32, 32)), np.zeros((4, 16, 16)))
    assert mixture.covariance_parameters == 8992


@pytest.mark.parametrize("subbands", [(), (3,)])
def test_a_gmm_is_scored_in_its_subspace_as_on_all_its_pilots(rng, subbands):
    few = Gmm(random_mixture(rng, means=False), gaussian(rng, 6, 2), "channel")
    gmm = few.behind(dft_pilots((6, 1), 6))
    # The format does not promise orthonormal columns.
    gmm = replace(gmm, subspace=gmm.subspace @ gaussian(rng, 2, 2))
    seen = gaussian(rng, 50, *subbands, 3, 6)
    expected = Scorer(gmm.observed(), 0.3).scores(seen)
    scorer = gmm_scorer(gmm, 0.3)
    assert scorer.width == 2
    assert_allclose(normalize_log(scorer.scores(seen)), normalize_log(expected), atol=1e-8)
    assert_allclose(scorer.score_one(seen[0]), scorer.scores(seen)[0])
    assert (scorer.best(seen) == expected.argmax(axis=1)).all()
