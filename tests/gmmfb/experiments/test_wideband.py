"""NR's codebooks, refined reports and the closed loop in studies, on a small 5G cell."""

import csv
import json

import numpy as np
import pytest

from common import InvalidInputError
from gmmfb import compare, method, run_study, simulate
from tests.servers import TOKEN, WIDE_ARRAY, gmmfb

POINT = {"array": WIDE_ARRAY, "bits": 4, "pilots": 4, "snr_db": 10}
CHANNELS = {"array": "4x1x2", "rx": 2, "subbands": 3, "train_samples": 400, "eval_samples": 20}


def test_refined_reports_beat_etype2_which_beats_type1(wide, tmp_path):
    names = [
        "nr-type1-y",
        "nr-type1-subband-h",
        "nr-etype2-y",
        "nr-etype2-h",
        "refined-y",
        "refined-h",
    ]
    found = compare(
        wide[0],
        wide[1][:, 0],
        methods=names,
        report_bytes=[4, 8],
        combination=3,
        plot=tmp_path / "a.png",
        **POINT,
    )
    type1, _, etype2, perfect, _, refined, *_ = found.values()
    assert type1["mean_nse"] < etype2["mean_nse"] < min(perfect["mean_nse"], refined["mean_nse"])
    assert type1["mean_bits"] < refined["mean_bits"] == 64 < etype2["mean_bits"]
    assert type1["nmse"] == etype2["nmse"] == found["refined-y report_bytes=4"]["nmse"] < 0.1
    assert (etype2["pilots"], perfect["pilots"]) == (8, None)
    assert (tmp_path / "a.png").exists()


def test_the_papers_methods_and_old_plugins_take_grids(wide):
    method("each-alone")(
        lambda case: case.pilots.T[np.linalg.norm(case.observe(), axis=1).argmax(axis=1), :, None]
    )
    names = [
        "no-feedback",
        "gmm-pgd-y",
        "gmm-redesign-y",
        "lloyd-pgd-gmm",
        "lloyd-pgd-omp",
        "each-alone",
    ]
    blind, *others, plugin = compare(wide[0][:500], wide[1][:60], methods=names, **POINT).values()
    assert min(one["mean_nse"] for one in others) > blind["mean_nse"]
    assert (plugin["mean_bits"], plugin["pilots"]) == (None, 4)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"array": "4x2", "methods": ["nr-type1-h"]}, "two halves for the polarisations"),
        ({"methods": ["nr-etype2-h"], "combination": 7}, "use 1 to 6"),
        ({"methods": ["tuned-turns"]}, "closed loop"),
    ],
)
@pytest.mark.filterwarnings("ignore::common.GmmFeedbackWarning")
def test_what_cannot_run_is_refused(wide, change, message):
    with pytest.raises(InvalidInputError, match=message):
        compare(*wide, **POINT | change)


def test_sets_that_disagree_are_refused(wide):
    with pytest.raises(InvalidInputError, match="5 subbands but the others have 3"):
        compare(wide[0], wide[1][:, :, :3], **POINT)
    with pytest.raises(InvalidInputError, match="a delay of 3 needs tracks"):
        simulate(*wide, delay=3, **POINT)


def test_train_samples_spread_over_terminals(wide, tmp_path):
    for name, grid in (("up", wide[0][:100]), ("down", wide[1][:20, 0])):
        np.save(tmp_path / f"{name}.npy", grid)
    files = {
        role: {"file": str(tmp_path / name), "axes": "sample,sample,mt,bs"}
        for role, name in (("train", "up.npy"), ("eval", "down.npy"))
    }
    run_study(
        {"methods": "uniform", "channels": files | {"train_samples": 200, "array": "4x1x2"}},
        tmp_path,
    )
    assert json.loads((tmp_path / "settings.json").read_text())["channels"]["train_shape"] == [
        100,
        2,
        1,
        2,
        8,
    ]


def test_a_methods_name_never_becomes_a_formula(tmp_path):
    method("=1+1")(lambda case: np.eye(8, 1))
    run_study({"methods": "=1+1", "snr_db": -5, "metric": "sgcs", "channels": CHANNELS}, tmp_path)
    with (tmp_path / "results.csv").open() as file:
        *_, row = csv.DictReader(file)
    assert (row["method"], row["snr_db"], row["metric"]) == ("'=1+1", "-5.0", "sgcs")


def test_scheduling_beats_taking_turns_and_refinement_beats_both(wide):
    names = ["tuned-turns", "tuned", "nr-etype2-h", "refined-h"]
    turns, plain, etype2, refined = simulate(
        wide[0], wide[1][:60], methods=names, delay=1, report_bytes=6, **POINT
    ).values()
    assert turns["cell_rate"] <= plain["cell_rate"] < etype2["cell_rate"] < refined["cell_rate"]
    assert (turns["mean_bits"], plain["mean_bits"], refined["mean_bits"]) == (4, 9, 53)
    assert refined["mean_bits"] < etype2["mean_bits"]
    assert 0 < refined["edge_rate"] < refined["cell_rate"] / 10


@pytest.mark.slow
def test_a_live_base_station_gives_the_same_rates(start):
    server, sizes = (
        start(empty=True),
        [f"--{key.replace('_', '-')}={value}" for key, value in CHANNELS.items()],
    )
    flags = [
        "simulate",
        *sizes,
        "--bits",
        3,
        "--snr-db",
        10,
        "--delay",
        1,
        "--methods",
        "tuned,refined-y",
        "--json",
    ]
    local, live = (
        json.loads(gmmfb(*flags, *more, GMMFB_TOKEN=TOKEN).stdout)
        for more in ((), ("--url", server.url))
    )
    for name, figures in local.items():
        assert live[name] == pytest.approx(figures, rel=1e-5)
    assert (
        'route="/v1/cells/{cell}/schedule",status="200"} 160.0' in server.http.get("/metrics").text
    )
    assert server.operator.list("cells") == server.operator.list("models") == []


@pytest.mark.slow
def test_a_study_sweeps_speed(tmp_path):
    study = {
        "methods": "nr-etype2-h",
        "snr_db": 10,
        "delay": 1,
        "speed": [0, 60],
        "channels": CHANNELS | {"eval_samples": 100},  # Two cells would be mostly chance.
    }
    still, _, fast, _ = run_study(study, tmp_path)
    assert (still["metric"], fast["speed"]) == ("cell_rate", 60)
    assert fast["value"] < 0.97 * still["value"]
