"""Pilots on few beams, in few slots and at half the density: simulated, and live."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from bs_server import fit
from common import (
    GmmFeedbackWarning,
    InvalidInputError,
    PortSelection,
    generate_channels,
    observe,
    unit_power,
)
from common.mimo.antennas import Panel
from common.nr.virtual_array import virtual_array
from gmmfb import compare, run_study
from mt_client import Terminal
from tests.servers import WIDE_ARRAY

CELL = {"array": WIDE_ARRAY, "bits": 2, "snr_db": 10, "max_rank": 1}
LAYOUT = {"array": WIDE_ARRAY, "n_rx": 2, "subbands": 5, "speeds": 3}


@pytest.fixture(scope="module")
def tracks():
    return unit_power(generate_channels(8, np.random.default_rng(5), slots=12, **LAYOUT).downlink)


@pytest.mark.filterwarnings("ignore:.*beams of .* miss")
def test_every_method_counts_and_feels_its_pilots(wide, tracks):
    methods = ["refined-y", "nr-etype2-y"]
    rows = compare(
        wide[0][:300], tracks, methods=methods, pilot_beams=[8, 4], pilot_period=2, **CELL
    )
    for name in methods:
        many, few = (rows[f"{name} pilot_beams={beams}"] for beams in (8, 4))
        assert (many["pilots_per_slot"], few["pilots_per_slot"]) == (4, 2)
        assert many["sgcs"] > few["sgcs"] > 1 / 8


def test_half_the_density_halves_count_and_energy_but_nr_needs_16_ports(wide, tracks):
    sets = wide[0][:300], tracks[:, :1]
    full, half = compare(*sets, methods=["refined-y"], pilot_density=[1, 0.5], **CELL).values()
    assert (full["pilots_per_slot"], half["pilots_per_slot"]) == (8, 4)
    assert half["nmse"] > 1.5 * full["nmse"]
    with pytest.raises(InvalidInputError, match="only from 16 ports on"):
        compare(*sets, methods=["nr-etype2-y"], pilot_density=0.5, **CELL)


def test_beams_that_miss_much_of_the_power_are_warned_of(wide, tracks):
    with pytest.warns(GmmFeedbackWarning, match="2 beams of refined-y miss"):
        compare(wide[0][:300], tracks[:, :1], methods=["refined-y"], pilot_beams=2, **CELL)


@pytest.mark.filterwarnings("ignore:.*beams of .* miss")
def test_a_budget_of_pilots_is_kept_or_names_the_least_one(wide, tracks):
    options = CELL | {"methods": ["nr-etype2-y"]}
    [row] = compare(wide[0][:300], tracks, pilot_budget=2, **options).values()
    assert row["pilots_per_slot"] == row["pilot_beams"] / row["pilot_period"] == 2
    with pytest.raises(InvalidInputError, match=r"the least is 0\.5;"):
        compare(wide[0][:300], tracks, pilot_budget=0.1, **options)


def test_nrs_smaller_array_has_one_fixed_beam_on_each_group_of_neighbours(rng):
    rows = generate_channels(200, rng, array="8x2x2", n_rx=2).uplink.reshape(-1, 32)
    smaller = virtual_array(Panel((8, 2, 2)), 16, rows.conj().T @ rows)
    assert np.prod(smaller.sizes) == 16
    assert_allclose(smaller.weights.conj().T @ smaller.weights, np.eye(16), atol=1e-6)
    assert np.count_nonzero(smaller.weights, axis=0).tolist() == [2] * 16
    assert np.linalg.norm(rows @ smaller.weights) ** 2 > 0.6 * np.linalg.norm(rows) ** 2


def test_port_selection_takes_release_19s_64_ports():
    assert PortSelection(64, subbands=13, combination=1).ports == 64


def test_a_terminal_of_a_model_on_the_cells_beams_observes_only_in_bursts(
    server, wide, tracks, rng, tmp_path
):
    settings = {"bits": 2, "snr_db": 10, "array": WIDE_ARRAY, "refine": "multi-user"}
    model = fit(wide[0][:300], pilots=4, pilot_set="cell", link="nr", **settings)
    rows = wide[0].reshape(-1, 8)
    strongest = np.linalg.eigvalsh(rows.conj().T @ rows)[-4:].sum()
    assert np.linalg.norm(rows @ model.gmm.pilots) ** 2 > 0.97 * strongest
    model.save(tmp_path / "beams.npz")
    imported = server.operator.import_model(tmp_path / "beams.npz")["id"]
    key = server.operator.activate("beams", imported)["attach_key"]
    options = {"report_bytes": 9, "differential": True, "predict": 1, "pilot_period": 4}
    with Terminal(server.url, "beams", 10, key, **options) as terminal:
        for band in tracks[0, ::4]:
            terminal.report(observe(band, terminal.pilots, 10, rng))
        assert terminal.state()["reports"] == 3
    server.operator.delete("cells", "beams")


def test_the_newer_standard_has_narrower_spreads(tmp_path):
    channels = {"array": "8x1x2", "rx": 2, "subbands": 2, "train_samples": 20, "eval_samples": 150}
    sweeps = [{"channels": {"tr38901": version}} for version in (16.1, 19.2)]
    study = {"channels": channels, "methods": "nr-type1-h", "max_rank": 1, "sweep": sweeps}
    older, _, newer, _ = run_study(study, tmp_path)
    assert newer["sgcs"] > older["sgcs"] + 0.05
