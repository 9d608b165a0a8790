"""The generated network against the standard's formulas and 3GPP's calibration."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from common import InvalidInputError, read_channels
from common.channels.calibration import COMPANY_MEANS, calibrate
from common.channels.network import draw_network_terminals
from common.channels.uma.coefficients import SubArray
from common.channels.uma.deployment import dense_urban, place_terminals
from common.channels.uma.layout import Drop
from common.channels.uma.losses import path_loss_db, wall_loss_db
from tests.twins import gaussian


def test_losses_equal_values_worked_by_hand(rng):
    distance, los = np.array([100, 100, 400, 400]), np.array([True, False] * 2)
    links = Drop(distance, np.zeros(4), np.full(4, 1.5), np.zeros(4), np.zeros(4, bool), los)
    assert_allclose(path_loss_db(links, 2, rng), [78.28, 98.18, 93.02, 121.28], atol=0.01)
    assert_allclose([wall_loss_db(2), wall_loss_db(6)], [[11.83, 22.43], [13.4, 30.69]], atol=0.01)


def test_a_sub_array_has_the_gain_of_its_elements_summed():
    zenith = np.linspace(0, 180, 181)
    cosines = np.cos(np.radians(zenith)) - np.cos(np.radians(102))
    summed = np.exp(2j * np.pi * 0.8 * np.outer(cosines, np.arange(4))).sum(axis=1)
    assert_allclose(SubArray(4, 0.8, 102).gains(zenith), np.abs(summed) ** 2 / 4, atol=1e-9)


@pytest.mark.parametrize("sites", [7, 19])
def test_with_wrap_around_every_site_has_the_same_neighbourhood(sites, rng):
    deployment = dense_urban(sites)
    distances = np.sort(np.abs(deployment.offsets(deployment.site_positions + 20 + 10j)))
    assert_allclose(distances, np.tile(distances[0], (sites, 1)))
    nearest = place_terminals(deployment, 2000, rng).links.distance.reshape(2000, -1).min(axis=1)
    assert 35 <= nearest.min() < 37 < 112 < nearest.max() <= 200 / 3**0.5


def test_other_numbers_of_sites_are_refused():
    with pytest.raises(InvalidInputError, match="give 1, 7 or 19"):
        dense_urban(3)


def test_the_calibration_is_near_the_companies():
    figures = calibrate(19, np.random.default_rng(0))
    for name, margin in ("coupling_loss_db", 2), ("geometry_db", 1), ("geometry_with_noise_db", 1):
        assert_allclose(figures[name], COMPANY_MEANS[name], atol=margin)
    for name in ("departure_zenith_spread", "departure_azimuth_spread", "arrival_azimuth_spread"):
        assert_allclose(figures[name], COMPANY_MEANS[name], rtol=0.15)
    # The docs state this gap.
    assert_allclose(figures["delay_spread_ns"], COMPANY_MEANS["delay_spread_ns"], rtol=0.2)


def test_a_terminals_links_have_the_powers_that_chose_its_cell(rng):
    layout = {"array": "4x2x2", "n_rx": 2, "subbands": 6, "speeds": 30, "neighbours": 2}
    ratios = []
    for terminal in draw_network_terminals(dense_urban(7), 30, rng, **layout):
        assert list(terminal.downlinks) == np.argsort(-terminal.powers)[:3].tolist()
        assert terminal.cell == terminal.powers.argmax()
        for cell, paths in terminal.downlinks.items():
            ratios.append(
                np.mean(np.abs(list(map(paths, range(0, 1600, 200)))) ** 2) / terminal.powers[cell]
            )
    assert np.median(ratios) == pytest.approx(1, abs=0.08)
    assert 0.5 < min(ratios) < max(ratios) < 2


def test_in_a_file_with_several_cells_each_terminal_belongs_to_its_strongest(tmp_path, rng):
    links = gaussian(rng, 3, 40, 2, 8)
    own = rng.integers(3, size=40)
    links[own, np.arange(40)] *= 5
    np.save(tmp_path / "links.npy", links)
    found = read_channels(tmp_path / "links.npy", axes="cell,sample,mt,bs")
    expected = links[own, np.arange(40)]
    assert_allclose(found.channels * found.mean_power**0.5, expected, rtol=1e-4)
    assert "strongest of its 3 cells" in found.warnings[0]
