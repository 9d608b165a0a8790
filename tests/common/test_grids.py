"""Subbands, slots and polarisations in the reader, the generator and the numerics."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from common import (
    ChannelFileError,
    InvalidInputError,
    capacity,
    dft_pilots,
    estimate_omp,
    generate_channels,
    normalized_se,
    observe,
    read_channels,
    sgcs,
    spectral_efficiency,
    unit_power,
)
from common.channels.grids import as_grid, folded, whole_terminals
from common.mimo.antennas import Panel, azimuth_pattern
from common.mimo.fast_rates import rate_table
from mt_client import Encoder
from tests.twins import dense_scores, gaussian

GRID = unit_power(gaussian(np.random.default_rng(0), 20, 3, 12, 2, 8))


@pytest.fixture
def read(tmp_path):
    def read(array, **options):
        np.save(path := tmp_path / "channels.npy", array)
        return read_channels(path, **options)

    return read


def test_every_axis_finds_its_place(read):
    stored = GRID.reshape(20, 3, 12, 2, 2, 2, 2).transpose(2, 5, 0, 6, 3, 4, 1)
    found = read(stored, axes="subcarrier,bs,sample,bs,mt,pol,time")
    assert_allclose(found.grid, GRID, atol=1e-6)
    assert_allclose(found.channels, folded(GRID), atol=1e-6)
    sizes = [found.describe()[key] for key in ("terminals", "slots", "subbands", "samples")]
    assert sizes == [20, 3, 12, 720]


def test_subbands_keeps_evenly_spaced_subcarriers(read):
    axes = "sample,time,subcarrier,mt,bs"
    assert_allclose(read(GRID, axes=axes, subbands=3).grid, unit_power(GRID[:, :, 2::4]), atol=1e-6)
    with pytest.raises(ChannelFileError, match="12 subcarrier"):
        read(GRID, axes=axes, subbands=13)


def test_guard_subcarriers_and_blocked_terminals_are_dropped(read):
    stored = GRID.copy()
    stored[:, :, 0] = stored[4] = 0
    found = read(stored, axes="sample,time,subcarrier,mt,bs", normalize="sample")
    assert found.grid.shape == (19, 3, 11, 2, 8)
    assert [note[:15] for note in found.warnings] == ["dropped 1 of 12", "dropped 1 of 20"]
    assert_allclose(np.mean(np.abs(found.grid) ** 2, axis=(1, 2, 3, 4)), 1, rtol=1e-5)


def test_terminals_are_found_among_folded_axes(read, wide):
    bands = wide[0][:200]
    assert read(bands, axes="sample,sample,mt,bs").grid.shape[:2] == (200, 5)
    last = read(bands.transpose(2, 3, 1, 0), axes="mt,bs,sample,sample")
    assert_allclose(last.grid[:, :, 0], unit_power(bands), atol=1e-5)
    assert_allclose(last.channels, unit_power(folded(bands.swapaxes(0, 1))), atol=1e-5)
    assert read(bands[:, 0].reshape(10, 20, 2, 8), axes="sample,sample,mt,bs").grid.shape[:2] == (
        200,
        1,
    )
    assert whole_terminals(as_grid(folded(bands))).shape[:2] == (200, 5)
    assert whole_terminals(as_grid(bands[:, 0])).shape[:2] == (200, 1)


def test_element_orders_number_the_ports():
    assert Panel.of("3x2", "vh").ports.tolist() == [0, 2, 4, 1, 3, 5]
    assert Panel.of("2x1x2", "hvp").ports.tolist() == [0, 2, 1, 3]
    for wrong in ((8, 2, 3), (8,), (8.5, 2), (0, 2)):
        with pytest.raises(InvalidInputError, match="give two sizes"):
            Panel.of(wrong)
    with pytest.raises(InvalidInputError, match="the letters p, h and v"):
        Panel.of("8x4", "xy")


@pytest.mark.parametrize("count", [1, 3, 4, 9, 16])
def test_pilots_omp_and_beams_follow_the_element_order(rng, count):
    array, ports = (4, 2, 2), Panel.of((4, 2, 2), "hvp").ports
    pilots, other = dft_pilots(array, count), dft_pilots(array, count, element_order="hvp")
    assert_allclose(pilots.conj().T @ pilots, np.eye(count), atol=1e-12)
    assert (other == pilots[ports]).all()
    angles = np.arange(-90, 90, 7)
    assert_allclose(
        azimuth_pattern(other, array, angles, "hvp"),
        azimuth_pattern(pilots, array, angles),
        atol=1e-9,
    )
    beam = np.outer([1, 1], pilots[:, 0].conj())[None, None, :, ports]
    estimate = estimate_omp(observe(beam, other, 60, rng), other, array, beam, element_order="hvp")
    assert_allclose(estimate @ other, beam @ other, atol=0.02)
    assert count < 16 or np.abs(estimate - beam).max() < 0.01


def test_rates_are_summed_over_subbands(rng):
    bands, codebook = GRID[:, 0], gaussian(rng, 3, 8, 2) / 6
    each = [spectral_efficiency(folded(bands), entry, 0.5).reshape(20, 12) for entry in codebook]
    assert_allclose(rate_table(bands, codebook, 0.5), np.mean(each, axis=2).T, rtol=1e-4)
    bound = capacity(folded(bands), 0.5).reshape(20, 12).sum(axis=1)
    assert_allclose(
        normalized_se(bands, codebook[0], 10 * np.log10(2)), each[0].sum(axis=1) / bound
    )
    assert normalized_se(GRID, codebook[rng.integers(3, size=20)], 0).shape == (20, 3)
    with pytest.raises(InvalidInputError, match="do not fit channels"):
        normalized_se(bands, codebook, 0)


def test_sgcs_takes_the_strongest_column():
    right = np.linalg.svd(GRID[:, 0])[2].conj().swapaxes(2, 3)[..., :2]
    assert_allclose(sgcs(GRID[:, 0], right * [0.8, 0.6]), 1, atol=1e-5)
    assert_allclose(sgcs(GRID[:, 0], right * [0.6, 0.8]), 0, atol=1e-5)


def test_a_band_scores_the_mean_of_its_log_densities(model, wide, rng):
    seen = observe(wide[1][:40, 0], model.gmm.pilots, 0, rng)
    scores = dense_scores(model.gmm.mixture, model.gmm.pilots, 1, folded(seen))
    best, encoder = scores.reshape(40, 5, -1).mean(axis=1).argmax(axis=1), Encoder(model.gmm, 0)
    assert encoder.encode_batch(seen).tolist() == [*map(encoder.encode, seen)] == best.tolist()


def likeness(a, b):
    return np.mean(
        np.abs(np.sum(a * b.conj(), axis=(-2, -1)))
        / np.linalg.norm(a, axis=(-2, -1))
        / np.linalg.norm(b, axis=(-2, -1))
    )


def test_generated_channels_change_with_frequency_and_speed(rng):
    cell = generate_channels(400, rng, array="4x2x2", n_rx=4, subbands=7, slots=2, speeds=(0, 30))
    grid = cell.downlink
    assert grid.shape == cell.uplink.shape == (400, 2, 7, 4, 16)
    assert (
        0.9 > likeness(grid[:, 0, 0], grid[:, 0, 1]) > likeness(grid[:, 0, 0], grid[:, 0, 6]) + 0.1
    )
    assert (grid[cell.indoor, 0] == grid[cell.indoor, 1]).all()
    assert 0.3 < likeness(grid[~cell.indoor, 0], grid[~cell.indoor, 1]) < 0.7


def test_slanted_elements_leak_as_the_cross_polarisation_ratio_says(rng):
    cell = generate_channels(2000, rng, array="1x1x2", n_rx=2)
    vertical = cell.downlink[cell.indoor].sum(axis=2)
    leak = np.mean(np.abs(vertical[:, 1]) ** 2) / np.mean(np.abs(vertical[:, 0]) ** 2)
    # The mean of a log-normal ratio of -9 dB with a deviation of 5 dB.
    assert leak == pytest.approx(10**-0.9 * np.exp((0.5 * np.log(10)) ** 2 / 2), rel=0.15)
