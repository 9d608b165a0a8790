"""No option is ignored in silence, and a setting that a method does not use stays empty."""

import inspect
import warnings
from dataclasses import replace

import numpy as np
import pytest
from typer.testing import CliRunner

from common import GmmFeedbackError, GmmFeedbackWarning
from gmmfb import compare, method, run_study
from gmmfb.channels.dataset import Dataset
from gmmfb.cli import app
from gmmfb.commands import research
from gmmfb.config.settings import Point
from gmmfb.flags import in_flags, use_flags
from gmmfb.progress import silently
from gmmfb.schemes.catalogue import METHODS, find_method
from gmmfb.study.runner import Runner
from gmmfb.study.workers import Workers
from tests.gmmfb.schemes.test_own_schemes import Port
from tests.servers import ROOT, TOKEN, WIDE_ARRAY, gmmfb

BUILT_IN = {name for name, entry in METHODS.entries.items() if entry.is_built_in}
USUAL = {"methods": "gmm", "bits": 2, "array": "4x2", "rx": 2, "train_samples": 300}
USUAL |= {"eval_samples": 40}
# Another value for each flag of `compare`.
OTHERS = {
    **{"snr_db": 5, "median_snr_db": 5, "link": "nr", "metric": "sgcs", "delay": 1},
    **{"methods": "tuned", "budget": 1, "bits": 3, "pilots": 2, "pilot_set": "first --pilots 2"},
    **{"report_bytes": 8, "combination": 2, "intervals": 2, "max_rank": 1, "refine": "multi-user"},
    **{"parameter": "size=2", "predict": "", "report_period": 2, "report_loss": 0.5, "warm_up": 2},
    **{"uplink_snr_db": 5, "baseline": "tuned", "plugin": ROOT / "examples/pca.py"},
    **{"scenario": "nr", "array": "8x1", "element_order": "hv", "subbands": 2, "slots": 2},
    **{"speeds": 30, "seed": 1, "rx": 1, "train_samples": 400, "eval_samples": 50},
    **{"layout": "sionna", "normalize": "sample", "drop_nan": "", "slot_step": 2},
    **{f"{role}_file": "none.npy" for role in ("train", "eval", "eval_uplink")},
    **{
        f"{role}_{key}": "x"
        for role in ("train", "eval", "eval_uplink")
        for key in ("variable", "axes", "layout")
    },
    **{"csv": "a.csv", "plot": "a.png", "plot_lead": "a.png", "table": "a.md", "out": "a.npz"},
    **{"estimator": "ls", "mixture": "full", "scheme": "tuned", "terminals": 2, "speed": 9},
    **{"seeds": "1,2", "combining": "", "tr38901": 19.2, "subcarrier_khz": 180, "slot_ms": 1},
    **{"pilot_beams": 4, "pilot_budget": 1, "pilot_density": 0.5, "pilot_period": 2},
    **{"keep": "kept", "as_json": "", "costs": ""},
}


def run_compare(values):
    """Return what the command prints, and what it warns of or refuses."""
    arguments = ["compare"]
    for name, value in values.items():
        flag = name.removesuffix("_file").removeprefix("as_").replace("_", "-")
        arguments += [f"--{flag}", *str(value).split()]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        done = CliRunner().invoke(app, arguments)
    assert done.exception is None or isinstance(done.exception, GmmFeedbackError), done.output
    told = [str(one.message) for one in caught if "does nothing" in str(one.message)]
    table = done.stdout if "±" in done.stdout else None
    lines = [line for line in (table or "").split("\n") if not line.startswith("  gmmfb ")]
    assert max(map(len, lines)) <= 100  # A command stays in one line, so that it can be copied.
    return table, told or done.exception


@pytest.mark.parametrize(
    "name", sorted(inspect.signature(research.compare).parameters.keys() - {"context", "scheduler"})
)
def test_every_flag_changes_the_result_or_saves_a_file_or_is_warned_of(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    usual, told = run_compare(USUAL)
    assert usual
    assert not told
    table, told = run_compare(USUAL | {name: OTHERS[name]})
    assert table != usual or told or any(tmp_path.iterdir())


def test_warnings_name_the_flag_and_the_reason():
    flags = ["--methods", "tuned", "--array", "4x2", "--rx", 2, "--bits", 2, "--pilot-set", "first"]
    notes = gmmfb("compare", *flags, "--train-samples", 300, "--eval-samples", 40).stderr
    assert "warning: --pilot-set first does nothing for tuned; drop it" in notes
    notes = gmmfb("network", "--calibrate", "--sites", 1, "--budget", 30).stderr
    assert "--budget does nothing with --calibrate" in notes


def test_a_fleet_warns_of_flags_for_generated_channels(server, downlink, tmp_path):
    np.save(tmp_path / "down.npy", downlink)
    flags = ["--channels", tmp_path / "down.npy", "--sector", -10, 10, "--speeds", 3, "--delay", 1]
    flags += ["--url", server.url, "--cell", "main", "--terminals", 2, "--duration", 0.2]
    notes = gmmfb("fleet", *flags, GMMFB_TOKEN=TOKEN).stderr
    for flag in ("--sector", "--speeds", "--delay"):
        assert f"{flag} does nothing with" in notes


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::common.GmmFeedbackWarning")
@pytest.mark.parametrize("name", sorted(BUILT_IN - {"nr-y"}))
def test_a_built_in_method_does_not_depend_on_what_it_is_said_not_to_use(name, wide):
    tracks = wide[1][:12]
    data = Dataset.of(wide[0][:400], tracks, WIDE_ARRAY, eval_uplink=tracks)
    is_joint = find_method(name).is_multi_user
    sizes = {"report_bytes": 4, "combination": 1, "uplink_snr_db": 20, "bits": 2, "pilots": 4}
    timing = {"kind": "groups", "terminals": 2} if is_joint else {"delay": 1, "terminals": 4}
    point = Point(name, **sizes, **timing)
    others = {"bits": 3, "pilots": 2, "pilot_set": "first", "mixture": "full", "scheme": "tuned"}
    others |= {"estimator": "ls"}
    others |= {} if is_joint else {"predict": True, "terminals": 3}
    unused = {key: value for key, value in others.items() if key not in find_method(name).uses}
    with Workers(None, data, silently) as workers:
        points = [point, replace(point, **unused)]
        usual, other = Runner(data, workers, None).run(points, lambda share: None)
    key = "sum_rate" if is_joint else "nse"
    np.testing.assert_array_equal(usual[key], other[key])


def test_a_row_has_only_the_settings_that_its_method_uses(tmp_path):
    method("observer")(lambda case: case.pilots[:, :1])
    channels = {"array": "4x2", "rx": 2, "train_samples": 300, "eval_samples": 40}
    study = {"channels": channels, "methods": ["gmm", "uniform", Port(), "observer"], "bits": 2}
    study |= {"pilots": [2, 4], "mixture": "full", "scheme": ["gmm", "tuned"]}
    with pytest.warns(GmmFeedbackWarning) as caught:
        rows = run_study(study, tmp_path)
    assert [str(one.message).split(" for ")[0] for one in caught][-2:] == [
        "mixture=full does nothing",
        "scheme=gmm,tuned does nothing",
    ]
    assert [(row["method"], row["bits"], row["pilots"], row["mixture"]) for row in rows[::2]] == [
        ("gmm", 2, 2, None),
        ("gmm", 2, 4, None),
        ("uniform", None, None, None),
        ("port", None, None, None),
        ("observer", None, 2, None),
        ("observer", None, 4, None),
    ]


def test_a_row_is_still_found_under_a_setting_that_it_does_not_use(uplink, downlink):
    results = compare(uplink, downlink, array="4x2", methods=["gmm", "uniform"], bits=[2, 3])
    assert list(results) == ["gmm bits=2", "gmm bits=3", "uniform"]
    assert "uniform bits=3" in results
    assert results["uniform bits=3"] is results.get("uniform bits=2") is results["uniform"]
    assert results.difference("gmm bits=3", "mean_nse", "uniform bits=3")[0] > 0
    assert "gmm bits=4" not in results


@pytest.mark.parametrize(
    "text",
    [
        "there is no file runs/seed=4/up.npy",
        "unknown baseline 'gmm seed=4'; did you mean 'gmm'? Valid: gmm seed=1, gmm seed=2",
        "run.seed=4.npy: cannot read it",
    ],
)
def test_a_users_text_is_not_turned_into_flags(text):
    use_flags(["--seed"])
    assert in_flags(f"give seed=4; {text}") == f"give --seed 4; {text}"


def test_a_path_that_starts_like_an_option_stays_as_it_was_typed():
    error = gmmfb("compare", "--train", "seed=4/up.npy", status=1).stderr
    assert "no file seed=4/up.npy" in error
