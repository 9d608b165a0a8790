"""Studies whose reports are periodic, lost, predicted or differential."""

import numpy as np
import pytest

from common import GmmFeedbackWarning, InvalidInputError, generate_channels
from gmmfb import Feedback, compare, method, run_study, simulate
from tests.servers import WIDE_ARRAY

CELL = {"array": WIDE_ARRAY, "bits": 3, "snr_db": 10, "link": "nr"}


def tracks(speed, terminals=24):
    layout = {"array": WIDE_ARRAY, "n_rx": 2, "subbands": 5, "slots": 12, "speeds": speed}
    return generate_channels(terminals, np.random.default_rng(5), **layout).downlink


@pytest.fixture(scope="module")
def cell(tmp_path_factory):
    return CELL | {"keep": tmp_path_factory.mktemp("kept")}


@method("best-beam")
def best_beam(case):
    beams = np.linalg.svd(case.bands)[2][..., :1, :].conj().mT
    return Feedback(beams, bits=np.tile(np.arange(12), len(case.grid)))


def test_a_report_is_held_until_the_next_arrives_and_bits_are_per_slot(wide):
    grid = tracks(30)
    beams = np.linalg.svd(grid)[2][..., 0, :]
    # Two whole periods fit behind the warm-up. The terminals take turns, and the first has slot 6.
    slots, terminals = np.arange(6, 12), np.arange(len(grid))[:, None]
    held = slots - (slots + terminals) % 3
    expected = (np.abs(np.vecdot(beams[:, slots], beams[terminals, held])) ** 2).mean()
    row = compare(wide[0], grid, methods=["best-beam"], report_period=3, warm_up=4, **CELL)[
        "best-beam"
    ]
    assert row["sgcs"] == pytest.approx(expected, abs=1e-4)
    assert row["mean_bits"] == pytest.approx(slots.mean() / 3)


def test_a_delay_scores_a_precoder_on_the_slot_of_its_use_and_perfect_has_none(wide):
    grid = tracks(30)
    beams = np.linalg.svd(grid)[2][..., 0, :]
    rows = compare(wide[0], grid, methods=["best-beam", "perfect"], delay=2, max_rank=1, **CELL)
    expected = (np.abs(np.vecdot(beams[:, 2:], beams[:, :-2])) ** 2).mean()
    assert rows["best-beam"]["sgcs"] == pytest.approx(expected, abs=1e-4)
    assert rows["perfect"]["sgcs"] == pytest.approx(1, abs=1e-4)


def test_lost_reports_cost_their_bits_and_are_not_used(wide):
    rows = compare(
        wide[0], tracks(120, 100), methods=["best-beam"], report_loss=[0, 0.25], warm_up=1, **CELL
    )
    whole, lossy = rows.values()
    assert whole["sgcs"] == pytest.approx(1)
    assert 0.75 < lossy["sgcs"] < 0.95
    assert lossy["mean_bits"] == whole["mean_bits"] == 6


def test_differential_reports_beat_refined_ones_and_bear_losses(wide, cell):
    methods = ["differential-y", "refined-y"]
    rows = compare(
        wide[0], tracks(1), methods=methods, report_bytes=5, warm_up=4, report_loss=[0, 0.2], **cell
    )
    differential, lossy, refined, _ = (row["throughput"] for row in rows.values())
    assert min(differential, lossy) > 1.01 * refined
    assert {row["mean_bits"] for row in rows.values()} == {40}


@pytest.mark.slow
def test_prediction_helps_every_method_with_pilots_on_all_ports(wide, cell):
    @method("own-estimates")
    def own_estimates(case):
        estimates = case.estimate_bands()
        return Feedback(np.linalg.svd(estimates)[2][..., :1, :].conj().mT, estimates=estimates)

    methods = ["nr-etype2-y", "refined-y", "own-estimates"]
    rows = simulate(
        wide[0],
        tracks(30),
        terminals=4,
        delay=1,
        warm_up=6,
        predict=[False, True],
        methods=methods,
        **cell,
    )
    for name in methods:
        lead = rows.difference(f"{name} predict=True", "ideal_throughput", f"{name} predict=False")
        assert lead[0] > 0


def test_generated_tracks_grow_with_the_warm_up(tmp_path):
    channels = {"array": "4x1x2", "rx": 2, "train_samples": 200, "eval_samples": 10}
    study = {"channels": channels, "methods": "nr-type1-h", "bits": 2, "warm_up": 100}
    assert run_study(study, tmp_path)[0]["samples"] == 10 * 16


def test_settings_that_cannot_work_are_named(wide, cell):
    snapshots = tracks(3)[:, 0]
    for grid, settings, message in (
        (tracks(3), {"warm_up": 12}, "need tracks of 13 slots"),
        (snapshots, {"report_loss": 0.1}, "name a time axis"),
        (tracks(3), {"report_loss": 1}, "less than 1"),
        (tracks(3), {"methods": ["differential-h"], "report_bytes": 2}, "give 3 to 128"),
    ):
        with pytest.raises(InvalidInputError, match=message):
            compare(wide[0], grid, **{"methods": ["nr-type1-y"]} | settings, **CELL)
    with pytest.warns(GmmFeedbackWarning, match="predict changes nothing"):
        compare(wide[0], tracks(3), methods=["nr-type1-y"], predict=True, **CELL)
    with pytest.warns(GmmFeedbackWarning, match="is a fresh one"):
        compare(wide[0], snapshots, methods=["differential-h"], **cell)
