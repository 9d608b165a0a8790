"""The channel estimator that terminals and studies share."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from common import generate_channels, observe, pack_refinement, unit_power, unpack_refinement
from common.mimo.estimator import CovarianceMemory, WienerEstimator
from mt_client import RefinedEncoder
from tests import marks


def estimator_of(model):
    return WienerEstimator(model.refinement.prior, model.gmm.pilots)


def nmse(estimates, bands):
    return np.sum(np.abs(estimates - bands) ** 2) / np.sum(np.abs(bands) ** 2)


@pytest.mark.parametrize(("snr_db", "least_gain"), [(-10, 1.2), (0, 1.1), (20, 1.0)])
@marks.far_snr
def test_the_prior_beats_shrinkage_and_least_squares(refined, wide, rng, snr_db, least_gain):
    bands = wide[1][:100, 0]
    observations = observe(bands, refined.gmm.pilots, snr_db, rng)

    def error(refinement):
        encoder = RefinedEncoder(refined.gmm, refinement, snr_db)
        return nmse(np.array([encoder.estimate(one) for one in observations]), bands)

    with_prior = error(refined.refinement)
    assert least_gain * with_prior < error(replace(refined.refinement, prior=None))
    assert with_prior < 10 ** (-snr_db / 10)


def test_a_download_estimates_as_a_batch_in_the_library_does(refined, wide, rng):
    observations = observe(wide[1][:5, 0], refined.gmm.pilots, 0, rng)
    encoder = RefinedEncoder(refined.gmm, unpack_refinement(pack_refinement(refined.refinement)), 0)
    batch = estimator_of(refined).estimate(observations, 1.0)
    assert_allclose([encoder.estimate(one) for one in observations], batch, atol=1e-3)


def test_silence_gives_zeros(refined):
    silence = np.zeros((1, 5, 2, 8), complex)
    assert not estimator_of(refined).estimate(silence, 1.0).any()


def errors_with_and_without_memory(model, tracks, snr_db, rng):
    estimator = estimator_of(model)
    memories = [CovarianceMemory() for _ in tracks]
    errors = []
    for bands in tracks.swapaxes(0, 1):
        seen = observe(bands, model.gmm.pilots, snr_db, rng)
        both = (estimator.estimate(seen, 10 ** (-snr_db / 10), kept) for kept in (memories, None))
        errors.append([nmse(estimates, bands) for estimates in both])
    return np.transpose(errors)


@pytest.fixture(scope="module")
def tracks():
    layout = {"array": "4x1x2", "n_rx": 2, "subbands": 5, "slots": 18}
    return unit_power(generate_channels(60, np.random.default_rng(3), **layout).downlink)


def test_a_memory_lowers_the_error_from_the_second_slot_on(refined, tracks, rng):
    remembering, forgetting = errors_with_and_without_memory(refined, tracks, 0, rng)
    assert remembering[0] == pytest.approx(forgetting[0])
    assert remembering[5:].mean() < 0.9 * forgetting[5:].mean()


def test_a_memory_does_little_harm_if_the_channel_jumps_in_every_slot(refined, tracks, rng):
    jumping = np.stack([np.roll(tracks[:, slot], slot, axis=0) for slot in range(8)], axis=1)
    remembering, forgetting = errors_with_and_without_memory(refined, jumping, 10, rng)
    assert remembering.mean() < 1.08 * forgetting.mean()


def test_terminals_of_any_age_in_one_batch_estimate_as_each_does_alone(refined, tracks, rng):
    estimator = estimator_of(refined)
    seen = observe(tracks[:6], refined.gmm.pilots, 10, rng)
    together, alone = ([CovarianceMemory() for _ in seen] for _ in range(2))
    for slot in range(12):
        present = min(slot + 1, len(seen))
        batch = estimator.estimate(seen[:present, slot], 0.1, together[:present])
        each = [estimator.estimate(seen[[at], slot], 0.1, [alone[at]])[0] for at in range(present)]
        assert_allclose(batch, each, atol=2e-3)
