import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose

from common import (
    InvalidInputError,
    capacity,
    dft_pilots,
    estimate_omp,
    normalized_se,
    observe,
    spectral_efficiency,
    sum_rate,
)
from common.mimo.antennas import azimuth_pattern, dft_beams
from common.mimo.fast_rates import MeanRate, rate_table
from common.mimo.rates import water_filling
from tests.twins import gaussian, plain_rate

SEED, SIZE = st.integers(0, 999), st.integers(1, 9)


def unit_precoders(rng, *shape):
    precoders = gaussian(rng, *shape)
    return precoders / np.linalg.norm(precoders, axis=(-2, -1), keepdims=True)


@given(arrays(float, SIZE, elements=st.floats(1e-3, 1e3)), st.floats(1e-3, 100))
def test_water_filling_has_one_level_and_spends_all_power(gains, noise):
    powers = water_filling(gains, noise)
    levels = powers + noise / gains
    assert powers.sum() == pytest.approx(1)
    assert powers.min() >= 0
    assert_allclose(levels[powers > 0], levels.min())


@given(SEED, SIZE, SIZE, SIZE, st.floats(-60, 60))
def test_no_precoder_beats_capacity(seed, n_rx, n_tx, rank, snr_db):
    rng = np.random.default_rng(seed)
    nse = normalized_se(gaussian(rng, 9, n_rx, n_tx), unit_precoders(rng, 9, n_tx, rank), snr_db)
    assert ((nse > 0) & (nse <= 1 + 1e-6)).all()


def test_water_filling_on_the_singular_vectors_reaches_capacity(rng):
    channel = gaussian(rng, 3, 5)
    _, values, rows = np.linalg.svd(channel, full_matrices=False)
    covariance = rows.conj().T * water_filling(values**2, 2) @ rows
    assert capacity(channel[None], 2.0)[0] == pytest.approx(plain_rate(channel, covariance, 2))


@given(SEED, SIZE, SIZE, SIZE, st.integers(1, 40), st.floats(-60, 60))
def test_fast_rates_are_the_plain_formula(seed, n_rx, n_tx, rank, count, snr_db):
    rng, noise = np.random.default_rng(seed), 10 ** (-snr_db / 10)
    channels = gaussian(rng, count, n_rx, n_tx).astype("c8")
    codebook = unit_precoders(rng, 18, n_tx, min(rank, n_rx))
    codebook[::3, :, 1:] = 0
    expected = np.array(
        [[plain_rate(h, v @ v.conj().T, noise) for v in codebook] for h in channels]
    )
    tolerance = 2e-3 * expected.max()
    assert_allclose(rate_table(channels, codebook, noise), expected, atol=tolerance)
    assert_allclose(spectral_efficiency(channels, codebook[1], noise), expected[:, 1], rtol=1e-5)


def test_the_mean_rate_has_the_textbook_gradient(rng):
    channels, precoder = gaussian(rng, 37, 3, 5), unit_precoders(rng, 5, 2)
    weights, covariance = rng.uniform(size=37), precoder @ precoder.conj().T
    rate, gradient = MeanRate(channels, 0.4, weights=weights)(precoder)
    rates = [plain_rate(h, covariance, 0.4) * np.log(2) for h in channels]
    terms = [
        h.conj().T @ np.linalg.solve(0.4 * np.eye(3) + h @ covariance @ h.conj().T, h)
        for h in channels
    ]
    assert rate == pytest.approx(np.average(rates, weights=weights), rel=1e-5)
    assert_allclose(gradient, np.average(terms, axis=0, weights=weights), atol=1e-4)


def test_the_sum_rate_of_single_antennas_is_that_of_their_sinrs(rng):
    channels, precoders = gaussian(rng, 3, 1, 4), gaussian(rng, 3, 4, 1) / 4
    noise, powers = np.array([0.1, 1, 2]), np.abs(channels[:, 0] @ precoders[:, :, 0].T) ** 2
    sinr = np.diag(powers) / (powers.sum(axis=1) - np.diag(powers) + noise)
    assert sum_rate(channels, precoders, noise) == pytest.approx(np.log2(1 + sinr).sum())


@pytest.mark.parametrize("array", [(8, 4), (5, 3), (1, 4), (7, 1)])
def test_every_count_of_pilots_is_orthonormal(array):
    for count in range(1, array[0] * array[1] + 1):
        pilots = dft_pilots(array, count)
        assert_allclose(pilots.conj().T @ pilots, np.eye(count), atol=1e-12)


@pytest.mark.parametrize(
    ("options", "horizontal", "vertical"),
    [
        ({"count": 2}, [0, 4], [0]),
        ({"count": 16}, range(8), [0, 2]),
        ({"count": 8, "split": (4, 2)}, [0, 2, 4, 6], [0, 2]),
        ({"count": 8, "split": (4, 2), "columns": "first"}, range(4), [0, 1]),
    ],
)
def test_the_choice_of_dft_columns(options, horizontal, vertical):
    sides = np.fft.fft(np.eye(8))[:, horizontal], np.fft.fft(np.eye(4))[:, vertical]
    assert_allclose(dft_pilots((8, 4), **options), np.kron(*sides) / 32**0.5, atol=1e-12)


def test_observations_have_the_stated_noise(rng):
    channels, pilots = gaussian(rng, 5000, 2, 4), dft_pilots((4, 1), 3)
    noise = observe(channels, pilots, 10, rng) - channels @ pilots
    assert np.mean(np.abs(noise) ** 2) == pytest.approx(0.1, rel=0.02)
    with pytest.raises(InvalidInputError, match="transpose uplink"):
        observe(channels.swapaxes(1, 2), pilots, 10, rng)


def test_a_matched_precoder_points_at_its_azimuth():
    response = np.repeat(np.exp(1j * np.pi * np.sin(np.radians(25)) * np.arange(8)), 2)
    angles = np.arange(-90, 91)
    assert angles[azimuth_pattern(response.conj()[:, None], (8, 2), angles).argmax()] == 25


def plain_omp(seen, sensing, dictionary, truth):
    atoms, chosen, residual, estimates = sensing @ dictionary, [], seen, []
    for _ in seen:
        chosen.append(np.abs(atoms.conj().T @ residual).argmax())
        gains = np.linalg.lstsq(atoms[:, chosen], seen)[0]
        residual = seen - atoms[:, chosen] @ gains
        estimates.append(dictionary[:, chosen] @ gains)
    return min(estimates, key=lambda estimate: np.linalg.norm(estimate - truth))


def test_omp_is_the_plain_algorithm_with_the_best_sparsity(rng, downlink):
    channels, pilots = downlink[:30], unit_precoders(rng, 5, 8, 1)[:, :, 0].T
    seen, sensing = observe(channels, pilots, 10, rng), np.kron(pilots.T, np.eye(2))
    dictionary = np.kron(np.kron(dft_beams(4, 8), dft_beams(2, 4)), dft_beams(2, 4))
    for y, h, ours in zip(
        seen, channels, estimate_omp(seen, pilots, (4, 2), channels), strict=True
    ):
        expected = plain_omp(y.ravel("F"), sensing, dictionary, h.ravel("F"))
        assert_allclose(ours.ravel("F"), expected, atol=1e-2)
