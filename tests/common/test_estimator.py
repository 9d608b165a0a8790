"""The channel estimator that terminals and studies share."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from common import observe, pack_refinement, unpack_refinement
from common.mimo.estimator import estimate_bands
from mt_client import RefinedEncoder
from tests import marks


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
    batch = estimate_bands(refined.refinement.prior, observations, refined.gmm.pilots, 1.0)
    assert_allclose([encoder.estimate(one) for one in observations], batch, atol=1e-3)


def test_silence_gives_zeros(refined):
    silence = np.zeros((1, 5, 2, 8), complex)
    assert not estimate_bands(refined.refinement.prior, silence, refined.gmm.pilots, 1.0).any()
