import numpy as np
import pytest
from numpy.testing import assert_allclose

from bs_server.design.codebook import clusters_from_scores, design_codebook, lloyd_codebook
from bs_server.design.entry import lau_entry, pgd_entry
from common import capacity, spectral_efficiency
from common.mimo.fast_rates import MeanRate
from tests.twins import gaussian


@pytest.mark.parametrize("noise", [0.05, 1.0, 30.0])
def test_pgd_finds_water_filling_for_one_channel(rng, noise):
    channel, start = gaussian(rng, 1, 3, 6), gaussian(rng, 6, 3)
    result = pgd_entry(MeanRate(channel, noise), start / np.linalg.norm(start), 500, 1e-9)
    assert result.rate == pytest.approx(capacity(channel, noise)[0], rel=1e-4)
    assert spectral_efficiency(channel, result.precoder, noise)[0] == pytest.approx(
        result.rate, 1e-5
    )


@pytest.mark.parametrize("noise", [0.3, 20])
def test_pgd_meets_the_optimality_conditions(rng, noise):
    """The gradient equals one level on the range of Q, and is no larger anywhere else."""
    objective = MeanRate(gaussian(rng, 200, 4, 4) * [2, 1.5, 1, 0.1] @ gaussian(rng, 4, 4), noise)
    precoder = pgd_entry(objective, steps=500, tolerance=1e-10).precoder
    gradient = objective(precoder)[1]
    level = np.trace(precoder.conj().T @ gradient @ precoder).real
    assert np.linalg.norm(precoder) == pytest.approx(1)
    assert_allclose(gradient @ precoder, level * precoder, atol=5e-3 * level)
    assert np.linalg.eigvalsh(gradient).max() < 1.005 * level


def test_pgd_improves_on_lau_within_the_rank_limit(uplink):
    objective = MeanRate(uplink, 0.1)
    rates = [pgd_entry(objective, steps=steps).rate for steps in range(8)]
    assert rates[0] == pytest.approx(spectral_efficiency(uplink, lau_entry(objective), 0.1).mean())
    assert rates == sorted(rates)
    assert rates[-1] > rates[0]
    assert pgd_entry(objective).precoder.shape == (8, 2)


def test_an_empty_cluster_gets_a_sound_entry(rng, uplink):
    scores = rng.normal(size=(len(uplink), 4)) - [0, 0, 0, 100]
    clusters = clusters_from_scores(scores)
    assert len(clusters[3].members) == 32
    assert_allclose(np.linalg.norm(design_codebook(uplink, clusters, 1), axis=(1, 2)), 1, rtol=1e-5)


@pytest.mark.parametrize("update", ["pgd", "lau"])
def test_lloyd_converges_to_a_better_codebook(rng, uplink, update):
    result = lloyd_codebook(uplink, 8, 1, rng, update)
    assert result.stopped == "converged"
    assert result.rates[-1] > 1.1 * result.rates[0]
    if update == "pgd":
        assert np.diff(result.rates).min() > -1e-5


def test_lloyd_refills_empty_cells(rng, uplink):
    """Four distinct channels and eight entries: each channel ends at its capacity."""
    channels = np.repeat(uplink[:4], 10, axis=0)
    result = lloyd_codebook(channels, 8, 1, rng, tolerance=1e-9)
    assert max(result.rates) == pytest.approx(capacity(channels, 1).mean(), rel=1e-3)
