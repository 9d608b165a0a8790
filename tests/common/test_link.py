"""NR's link: the MMSE receiver, the modulations' information, block errors and throughput."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from common import ETypeII, InvalidInputError, TypeI, spectral_efficiency, throughput
from common.link.coding import (
    best_throughput,
    block_errors,
    choose_mcs,
    curves,
    smooth_throughput,
    smooth_throughput_and_slopes,
)
from common.link.information import mean_information
from common.link.mcs import EFFICIENCIES
from common.link.merit import expected_rates
from common.link.receiver import behind_interference, layer_sinrs, sinr_gradient
from tests.servers import WIDE_ARRAY
from tests.twins import gaussian


def obvious_sinr(wanted, others):
    """One column behind the MMSE filter, among other columns and noise of variance 1."""
    disturbance = others @ others.conj().T + np.eye(len(wanted))
    return (wanted.conj() @ np.linalg.solve(disturbance, wanted)).real


def flat(snr_db):
    return 10 ** (np.asarray(snr_db, float)[..., None, None] / 10)


@pytest.mark.parametrize(("n_rx", "layers"), [(1, 1), (4, 2), (4, 4), (2, 3)])
@pytest.mark.parametrize("scale", [0.03, 1, 300])
def test_the_sinrs_are_those_of_the_mmse_filter(rng, n_rx, layers, scale):
    effective = scale * gaussian(rng, 5, n_rx, layers)
    expected = [
        [obvious_sinr(matrix[:, layer], np.delete(matrix, layer, 1)) for layer in range(layers)]
        for matrix in effective
    ]
    assert_allclose(layer_sinrs(effective), expected, rtol=1e-3)
    padded = layer_sinrs(np.pad(effective, ((0, 0), (0, 0), (0, 1))))
    assert_allclose(padded, np.pad(expected, ((0, 0), (0, 1))), rtol=1e-3)


def test_a_receiver_whitens_the_streams_of_others(rng):
    channels = gaussian(rng, 3, 1, 4, 8)
    precoders = gaussian(rng, 3, 1, 8, 2) / 7
    all_streams = np.concatenate(precoders[:, 0], axis=1)
    sinrs = layer_sinrs(behind_interference(channels / 0.1**0.5, precoders))
    for terminal, layer in np.ndindex(3, 2):
        heard = channels[terminal, 0] @ all_streams / 0.1**0.5
        stream = 2 * terminal + layer
        expected = obvious_sinr(heard[:, stream], np.delete(heard, stream, 1))
        assert sinrs[terminal, 0, layer] == pytest.approx(expected, rel=1e-4)


def test_the_information_of_16qam_is_that_of_a_simulation(rng):
    levels = np.array([-3, -1, 1, 3]) / 10**0.5
    labels = np.array([[0, 0], [0, 1], [1, 1], [1, 0]])
    sent = rng.integers(4, size=200_000)
    noise_variance = 10**-0.8
    received = levels[sent] + rng.normal(0, (noise_variance / 2) ** 0.5, len(sent))
    likelihoods = np.exp(-((received[:, None] - levels) ** 2) / noise_variance)
    agrees = labels[sent][:, None] == labels
    posteriors = (likelihoods[:, :, None] * agrees).sum(axis=1) / likelihoods.sum(axis=1)[:, None]
    simulated = 2 * (1 + np.log2(posteriors)).mean(axis=0).sum()
    assert mean_information(flat(8), 1)[1] == pytest.approx(simulated, abs=0.02)


def test_in_white_noise_each_mcs_follows_its_own_curve():
    half_db, spread_db = curves()
    assert_allclose(np.diag(block_errors(flat(half_db), 1)), 0.5, atol=0.02)
    assert_allclose(np.diag(block_errors(flat(half_db + 1.2816 * spread_db), 1)), 0.1, atol=0.01)
    assert choose_mcs(flat(half_db + 1.5 * spread_db), 1).tolist() == list(range(28))
    gaps_db = half_db - 10 * np.log10(2**EFFICIENCIES - 1)
    assert 0.8 < gaps_db.min() < gaps_db.max() < 3


def test_the_smooth_throughput_runs_through_the_steps(rng):
    sinrs = flat(np.linspace(-20, 40, 3000)) * rng.exponential(size=(13, 2))
    smooth = smooth_throughput(sinrs, 2)
    misses = smooth - best_throughput(sinrs, 2)
    assert np.diff(smooth).min() >= 0
    assert abs(misses.mean()) < 0.05
    # In fading, the MCSs on both sides of a change of modulation can get through at one SNR.
    assert np.abs(misses).max() / 2 < 2 * np.diff(EFFICIENCIES).max()


def test_the_gradient_of_the_throughput(rng):
    effective = 3 * gaussian(rng, 200, 5, 4, 3)
    _, slopes = smooth_throughput_and_slopes(layer_sinrs(effective))
    gradient = sinr_gradient(effective, slopes)
    step = 0.02 * (gradient / np.abs(gradient).mean() + gaussian(rng, *effective.shape))
    rise = (
        expected_rates(effective + step, "nr").sum() - expected_rates(effective - step, "nr").sum()
    )
    assert rise == pytest.approx(4 * np.vdot(gradient, step).real, rel=0.02)


def test_throughput_lies_below_shannons_rate_and_ignores_padding(wide, rng):
    bands = wide[1][:50, 0]
    precoders = np.linalg.qr(gaussian(rng, 50, 8, 2))[0] / 2**0.5
    found = throughput(bands, precoders, 10)
    assert (found < spectral_efficiency(bands, precoders, 0.1)).all()
    assert found.mean() > 0.5 * spectral_efficiency(bands, precoders, 0.1).mean()
    assert_allclose(throughput(bands, np.pad(precoders, ((0, 0), (0, 0), (0, 4))), 10), found)
    with pytest.raises(InvalidInputError, match="up to 8 layers"):
        throughput(bands, np.eye(8) / 8**0.5, 10)


def test_type1_finds_the_codeword_with_the_highest_throughput(wide):
    bands = wide[1][:20, 0]
    codebook = TypeI(WIDE_ARRAY, 5)
    for band, report in zip(bands, codebook.select(bands, 10, link="nr"), strict=True):
        scaled = band / 0.1**0.5
        best = max(
            expected_rates(scaled @ codebook.codewords(rank)[:, None], "nr").max()
            for rank in (1, 2)
        )
        chosen = expected_rates(scaled @ codebook.decode(codebook.pack(report)), "nr")
        assert chosen == pytest.approx(best, rel=1e-4)


def test_etype2_gains_from_each_thing_that_costs_no_bits(wide):
    bands = wide[1][:, 0]
    reached = []
    for orthonormal, thorough in ((False, False), (True, False), (True, True)):
        codebook = ETypeII(WIDE_ARRAY, 5, orthonormal=orthonormal)
        reports = codebook.select(bands, 10, rank=2, link="nr", thorough=thorough)
        precoders = np.array([codebook.decode(codebook.pack(report)) for report in reports])
        reached.append(throughput(bands, precoders, 10).mean())
    assert np.diff(reached).min() > 0.02
    grams = precoders.conj().swapaxes(2, 3) @ precoders
    assert_allclose(grams, np.broadcast_to(np.eye(2) / 2, grams.shape), atol=1e-6)
