"""Each row is what was asked for, whatever else a run holds."""

import json

import numpy as np
import pytest

from common import InvalidInputError
from gmmfb import Scheme, compare, run_study, simulate, simulate_network
from tests.servers import WIDE_ARRAY, gmmfb

CHANNELS = {"array": "4x1x2", "rx": 2, "subbands": 3, "train_samples": 300, "eval_samples": 30}
NETWORK = {"sites": 1, "array": "4x1x2", "rx": 2, "subbands": 2, "train_samples": 50, "warm_up": 0}
NETWORK |= {"traffic": "full", "terminals": 1, "seconds": 0.05, "drops": 1}


class Beam(Scheme):
    name = "beam"

    def __init__(self, size):
        self.size = size

    def encode(self, channel):
        port = np.linalg.norm(channel[..., : 2**self.size], axis=(0, 1)).argmax()
        return f"{port:0{self.size}b}"

    def decode(self, body):
        return np.eye(8)[None, :, int(body, 2), None]


def test_two_instances_in_two_sweeps_have_results_of_their_own(tmp_path):
    sweeps = [{"methods": [Beam(1)]}, {"methods": [Beam(3)]}]
    first, _, second, _ = run_study({"channels": CHANNELS, "sweep": sweeps}, tmp_path)
    assert (first["mean_bits"], second["mean_bits"]) == (1, 3)
    assert first["value"] < second["value"]


@pytest.mark.parametrize("function", [compare, simulate, simulate_network])
def test_several_seeds_are_all_run(wide, function):
    def run(**seeds):
        if function is simulate_network:
            return function(methods=[Beam(3)], **NETWORK, **seeds)
        return function(wide[0][:20], wide[1][:10], array=WIDE_ARRAY, methods=[Beam(3)], **seeds)

    first, second, both = (run(seeds=seeds) for seeds in (1, 2, [1, 2]))
    nmse = [rows["beam"]["nmse"] for rows in (first, second, both)]
    assert nmse[0] != nmse[1]
    assert nmse[2] == pytest.approx(np.mean(nmse[:2]))
    assert both.origin["seed"] == "1,2"


def test_a_seed_beside_seeds_is_refused(wide):
    with pytest.raises(InvalidInputError, match="only one of them"):
        compare(wide[0][:20], wide[1][:10], array=WIDE_ARRAY, seed=3, seeds=[1, 2])


def test_a_method_with_its_own_pilots_leaves_the_others_their_channels(tmp_path):
    study = {"channels": CHANNELS, "snr_db": 10, "metric": "sgcs", "baseline": "nr-type1-y"}
    alone = run_study(study | {"methods": ["nr-type1-y"]}, tmp_path / "alone")
    both = run_study(study | {"methods": ["nr-type1-y", "nr-portsel-y"]}, tmp_path)
    assert [row["value"] for row in both[:3]] == [row["value"] for row in alone]
    assert both[-1]["sgcs"] > both[0]["sgcs"]  # So its uplink is that of the same terminals.


def test_a_method_costs_the_same_in_a_cell_and_in_a_network(wide):
    cell = simulate(wide[0][:20], wide[1][:10], array=WIDE_ARRAY, methods="uniform")
    network = simulate_network(methods="uniform", link="shannon", **NETWORK)
    for rows in (cell, network):
        [record] = rows.records()
        costs = ("mean_bits", "pilots", "pilots_per_slot", "encode_seconds", "download_bytes")
        assert [record[name] for name in costs] == [0, 0, 0, None, None]


def test_a_plot_has_the_pilots_that_were_sent_and_the_legend_what_an_option_misses(wide):
    options = {"array": WIDE_ARRAY, "bits": 2, "pilots": [2, 4], "max_rank": 1}
    rows = compare(
        wide[0][:300], wide[1][:10], methods=["gmm", "refined-y", "nr-type1-y"], **options
    )
    drawn = {
        one.get_label(): set(one.get_xdata()) for one in rows.figure(plot="pilots").axes[0].lines
    }
    assert drawn["GMM"] == {2, 4}
    assert drawn["Refined, noisy pilots"] == drawn["Type I, noisy pilots"] == {8}
    assert "No effect on gmm: max_rank." in rows.legend()


def test_a_name_with_both_suffixes_is_plotted(tmp_path):
    study = {"channels": CHANNELS | {"eval_samples": 10}, "bits": 2, "delay": 0}
    run_study(study | {"methods": ["gmm-turns-dl", "gmm-dl-turns"]}, tmp_path)
    assert (tmp_path / "sweep-1.png").exists()


def test_every_setting_takes_a_list_on_the_command_line():
    flags = [f"--{key.replace('_', '-')}={value}" for key, value in CHANNELS.items()]
    done = gmmfb("compare", *flags, "--methods=gmm", "--pilots=2,4", "--bits=1,2", "--json")
    costs = [(row["pilots"], row["mean_bits"]) for row in json.loads(done.stdout).values()]
    assert costs == [(2, 1), (2, 2), (4, 1), (4, 2)]
