"""A user's channel estimator, predictor and pilots, in every kind of run."""

import csv
import runpy

import numpy as np
import pytest

from common import InvalidInputError, generate_channels
from gmmfb import ChannelEstimator, compare, run_study, simulate, simulate_network
from tests.servers import ROOT, WIDE_ARRAY, gmmfb

Comb = runpy.run_path(str(ROOT / "examples/sparse_pilots.py"))["Comb"]
CELL = {"array": WIDE_ARRAY, "snr_db": 10, "methods": "nr-type1-y"}
CHANNELS = {"array": "4x1x2", "rx": 2, "subbands": 4, "train_samples": 200}
NETWORK = {"sites": 1, "traffic": "full", "terminals": 1, "seconds": 0.05, "drops": 1, "warm_up": 0}


@pytest.fixture(scope="module")
def pairs():
    layout = {"array": WIDE_ARRAY, "n_rx": 2, "subbands": 5, "slots": 12, "speeds": 30}
    return generate_channels(8, np.random.default_rng(5), **layout)


class Plain(ChannelEstimator):
    name = "plain"

    def estimate(self, observation, pilots, noise_variance):
        return observation @ pilots.conj().mT


def test_least_squares_has_the_noise_as_its_error_and_a_users_twin_the_same(wide):
    bands = (
        wide[1][:, 0]
        / np.sqrt(np.mean(np.abs(wide[1][:, :1]) ** 2, axis=(2, 3, 4)))[..., None, None]
    )
    rows = compare(wide[0], bands, estimator=["wiener", "ls", Plain()], **CELL)
    wiener, least_squares, plain = rows.values()
    assert list(rows) == [f"nr-type1-y estimator={name}" for name in ("wiener", "ls", "plain")]
    assert wiener["nmse"] < 0.8 * least_squares["nmse"]
    assert least_squares["nmse"] == pytest.approx(0.1, rel=0.03)
    assert plain == pytest.approx(least_squares, rel=1e-4)


def test_it_reaches_every_method_that_works_from_an_estimate_and_no_other(wide, pairs):
    methods = ["gmm", "refined-y", "nr-doppler-y", "nr-portsel-y", "nr-etype2-h"]
    options = CELL | {"methods": methods, "bits": 2, "estimator": ["wiener", "ls"], "snr_db": -5}
    rows = compare(wide[0][:300], pairs.downlink, eval_uplink=pairs.uplink, **options)
    assert [name for name in rows if "estimator" not in name] == ["gmm", "nr-etype2-h"]
    for name in methods[1:4]:
        wiener, plain = (rows[f"{name} estimator={one}"] for one in options["estimator"])
        assert wiener["sgcs"] != plain["sgcs"]
        assert wiener.get("nmse", 0) < plain.get("nmse", 1)
    assert "No effect on gmm, nr-etype2-h: estimator." in rows.legend()


def test_each_terminals_copy_sees_every_slot_with_pilots_and_is_asked_to_predict(wide, pairs):
    asked = []

    class Sparse(Plain):
        seen = 0

        def cell_pilots(self, slot):
            return None if slot % 2 else np.eye(8)[None]

        def estimate(self, observation, pilots, noise_variance):
            self.seen += 1
            self.last = observation
            return observation

        def predict(self, ahead):
            asked.append((self.seen, ahead))
            return self.last

    options = CELL | {"estimator": Sparse(), "delay": 1, "predict": True}
    [row] = compare(wide[0], pairs.downlink, **options).values()
    assert sorted(asked) == [(seen, 1) for seen in range(1, 7) for _ in range(8)]
    [usual] = compare(wide[0], pairs.downlink, **options | {"estimator": Plain()}).values()
    assert (row["pilots"], row["pilots_per_slot"]) == (8, pytest.approx(8 * 6 / 11))
    assert row["mean_bits"] == pytest.approx(usual["mean_bits"] * 6 / 11, rel=0.1)


def test_our_predictor_works_on_a_users_estimates(wide, pairs):
    options = CELL | {"estimator": Plain(), "snr_db": 30, "delay": 1, "warm_up": 8}
    stale, predicted = compare(wide[0], pairs.downlink, predict=[False, True], **options).values()
    assert predicted["nmse"] < 0.5 * stale["nmse"]


def test_a_cell_and_a_network_show_the_nmse_and_count_sparse_pilots(wide, pairs):
    options = {"methods": "nr-etype2-y", "estimator": ["wiener", Comb()], "link": "nr"}
    cell = simulate(wide[0][:20], pairs.downlink, terminals=4, **CELL | options)
    network = simulate_network(report_period=4, **CHANNELS, **NETWORK, **options)
    for rows in (cell, network):
        full, sparse = rows.values()
        assert (full["pilots_per_slot"], sparse["pilots_per_slot"]) == (8, 4)
        assert 0 < full["nmse"] < sparse["nmse"]
        assert "NMSE" in rows.table()[0]
    assert sparse["pilot_share"] == pytest.approx(4 / 840)


def test_a_study_sweeps_an_estimators_arguments_and_a_plugin_brings_it(tmp_path):
    study = {"channels": CHANNELS | {"eval_samples": 20}, "methods": ["nr-type1-y", "uniform"]}
    rows = run_study(
        study | {"estimator": ["ls", Comb], "parameters": {"stride": [2, 4]}}, tmp_path
    )
    nmse = [row for row in rows if row["metric"] == "nmse"]
    found = [(row["estimator"], row.get("stride"), row["pilots_per_slot"]) for row in nmse]
    assert found == [("ls", None, 8), ("comb", 2, 4), ("comb", 4, 2)]

    flags = [f"--{key.replace('_', '-')}={value}" for key, value in study["channels"].items()]
    flags += ["--plugin", ROOT / "examples/sparse_pilots.py", "--estimator", "ls,comb"]
    done = gmmfb("compare", *flags, "--methods", "nr-type1-y", "--csv", tmp_path / "a.csv")
    with (tmp_path / "a.csv").open() as file:
        values = [float(row["nmse"]) for row in csv.DictReader(file)]
    assert values == pytest.approx([row["value"] for row in nmse[:2]], abs=1e-6)
    assert "warning" not in done.stderr


@pytest.mark.parametrize(
    ("members", "message"),
    [
        (
            {"estimate": lambda *_: np.zeros((5, 8, 2))},
            r"plain: estimate returned shape \(5, 8, 2\)",
        ),
        ({"estimate": lambda *_: np.full((5, 2, 8), np.nan)}, "plain: estimate returned NaN"),
        ({"estimate": lambda *_: 1 / 0}, "estimator plain failed in estimate .*ZeroDivision"),
        ({"cell_pilots": lambda *_: np.ones((1, 8, 2))}, "a pilot of power 8"),
        ({"cell_pilots": lambda *_: np.eye(8)}, r"return \(5 subbands or 1, 8 ports, pilots\)"),
        ({"cell_pilots": lambda *_: None}, "no pilots in any slot"),
        ({"name": "ls"}, "'ls' is a built-in estimator"),
    ],
)
def test_a_faulty_estimator_is_named(wide, members, message):
    with pytest.raises(InvalidInputError, match=message):
        compare(wide[0], wide[1][:4], estimator=type("Faulty", (Plain,), members), **CELL)
