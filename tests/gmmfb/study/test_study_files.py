import csv
import json

import numpy as np
import pytest

from common import InvalidInputError
from gmmfb import compare, method, run_study
from gmmfb.config.study_file import PAPER_STUDY, read_study
from gmmfb.experiments.metrics import interval
from tests import marks
from tests.servers import ARRAY, gmmfb

CHANNELS = {"array": "4x2", "rx": 2, "train_samples": 600, "eval_samples": 200}
STUDY = """
methods = ["gmm-pgd-y", "lloyd-lau-h-dl", "antenna"]
snr_db = [0, 10]
bits = 3
seeds = [0, 1]
channels = { array = "4x2", rx = 2, train_samples = 600, eval_samples = 200 }
"""
PLUGIN = """
import numpy as np
from gmmfb import method

@method("antenna")
def first_antenna(case):
    return np.eye(case.channels.shape[2], 1)
"""


@pytest.mark.slow
def test_a_study_file_with_a_plugin(tmp_path):
    (tmp_path / "mine.toml").write_text(STUDY, encoding="utf-16")
    (tmp_path / "plugin.py").write_text(PLUGIN)
    gmmfb("study", "mine.toml", "--plugin", "plugin.py", cwd=tmp_path)
    out = tmp_path / "results/mine"
    with (out / "results.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert len(rows) == 3 * 2 * 2
    assert all(float(row["ci_low"]) <= float(row["value"]) < float(row["ci_high"]) for row in rows)
    assert json.loads((out / "settings.json").read_text())["versions"]["numpy"] == np.__version__
    assert (out / "sweep-1.png").read_bytes().startswith(b"\x89PNG")
    assert (out / "sweep-1.pdf").read_bytes().startswith(b"%PDF")


FITS = []


def strongest(training):
    FITS.append(len(training.train))
    return {"beam": np.linalg.svd(training.train[:, 0])[2][:1].conj().T}


def test_fits_are_shared_and_an_interrupted_study_resumes(tmp_path):
    finished, failing = [], [4]
    FITS.clear()

    @method("beam", version="1")
    def beam(case):
        precoder = case.fit(strongest)["beam"]
        if case.point.snr_db in failing:
            raise RuntimeError("interrupted")
        finished.append(case.point.snr_db)
        return precoder

    study = {"channels": CHANNELS, "methods": "beam"}
    run_study(study | {"snr_db": [0, 1, 2]}, tmp_path)
    with pytest.raises(RuntimeError, match="interrupted"):
        run_study(study | {"snr_db": [0, 1, 2, 4]}, tmp_path)
    failing.clear()
    rows = run_study(study | {"snr_db": [0, 1, 2, 4]}, tmp_path)
    assert (FITS, sorted(finished)) == ([600], [0, 1, 2, 4])

    next((tmp_path / "kept").glob("point-*")).write_bytes(b"damaged")
    assert run_study(study | {"snr_db": [0, 1, 2, 4]}, tmp_path) == rows
    assert len(finished) == 5
    run_study(study | {"channels": CHANNELS | {"train_samples": 500}}, tmp_path)
    assert FITS == [600, 500]


def test_a_sweep_keeps_its_channels_whatever_the_others_need(tmp_path):
    first = {"name": "first", "methods": "gmm"}
    study = {"channels": CHANNELS | {"eval_samples": 20}, "bits": 2}
    alone = run_study(study | {"sweep": [first]}, tmp_path / "alone")
    among = run_study(study | {"sweep": [first, {"methods": "gmm", "delay": 1}]}, tmp_path)
    assert among[: len(alone)] == alone


@marks.no_array
def test_all_methods_see_the_same_noise(uplink, downlink):
    seen = []

    def spy(case):
        seen.append(case.observe())
        return np.eye(8, 1)

    for name in ("one", "two"):
        method(name)(spy)
    compare(uplink, downlink, methods=["one", "two"])
    compare(uplink, downlink, methods=["one"], seed=1)
    assert (seen[0] == seen[1]).all()
    assert (seen[0] != seen[2]).all()


@marks.no_array
def test_a_method_cannot_cheat_on_power(uplink, downlink):
    method("loud")(lambda case: np.eye(8))
    with pytest.raises(InvalidInputError, match="transmit power 8"):
        compare(uplink, downlink, methods=["loud"])
    best = compare(uplink, downlink, array=ARRAY, methods=["water-filling"])["water-filling"]
    assert best["mean_nse"] == pytest.approx(1)


def test_every_kind_of_mixture_beats_no_feedback(tmp_path):
    kinds = ["kronecker", "kronecker-means", "full", "full-means"]
    sweeps = [{"methods": ["gmm-pgd-y", "gmm-lau-h", "lloyd-pgd-gmm"], "mixture": kinds}]
    sweeps += [{"methods": ["gmm-redesign-y", "tuned-fixed", "no-feedback"]}]
    channels = CHANNELS | {"eval_samples": 1000}
    rows = run_study({"channels": channels, "bits": 3, "sweep": sweeps}, tmp_path)
    *others, blind = (row["value"] for row in rows if row["metric"] == "mean_nse")
    assert len(set(others)) == 14
    assert min(others) > blind + 0.05


def test_multi_user_methods_keep_their_order(tmp_path):
    names = ["mu-conventional", "mu-turns", "mu-rci", "mu-wmmse", "mu-perfect"]
    channels = CHANNELS | {"array": "8x2", "train_samples": 2000}
    rows = run_study({"channels": channels, "methods": names, "snr_db": 10, "bits": 5}, tmp_path)
    *baselines, wmmse, perfect = (row["value"] for row in rows)
    assert max(baselines) < wmmse < perfect


@pytest.mark.parametrize(
    ("document", "message"),
    [
        ({"snr": 3}, "did you mean 'snr_db'"),
        ({"methods": "gmm-pdg-y"}, "did you mean 'gmm-pgd-y'"),
        ({"sweep": [{"pilot": 2}]}, "did you mean 'pilots'"),
        ({"channels": {"aray": "8x4"}}, "did you mean 'array'"),
        ({"mixture": "ful"}, "did you mean 'full'"),
        ({"methods": ["uniform", "mu-rci"]}, "give each kind a sweep"),
        ({"pilots": [2, 9]}, "use 1 to 8 pilots"),
    ],
)
def test_mistakes_are_refused_before_any_fit(tmp_path, document, message):
    with pytest.raises(InvalidInputError, match=message):
        run_study({"methods": "tuned", "channels": CHANNELS} | document, tmp_path)
    assert not list(tmp_path.iterdir())


def test_intervals_cover_the_truth_95_times_in_100(rng):
    bounds = np.array([interval(rng.normal(size=(1, 12)))[1:] for _ in range(1000)])
    assert np.mean((bounds[:, 0] < 0) & (bounds[:, 1] > 0)) == pytest.approx(0.95, abs=0.02)


@pytest.mark.slow
def test_the_papers_study_draws_six_panels(tmp_path):
    document = read_study(PAPER_STUDY)
    document["channels"] |= {"rx": 2, "train_samples": 200, "eval_samples": 50}
    run_study(document | {"bits": 2}, tmp_path)
    assert len(list(tmp_path.glob("figure-*.pdf"))) == 6


@pytest.mark.parametrize("name", ["budget", "intervals", "codebook", "kind", "estimator"])
@marks.poor_scheme
def test_a_parameter_named_like_a_newer_column_keeps_its_own(name, tmp_path):
    method("reader")(lambda case: np.eye(8, 1) / getattr(case.point, name))
    study = {"channels": CHANNELS, "methods": ["reader", "uniform"], "parameters": {name: [3, 4]}}
    rows = run_study(study, tmp_path)
    assert [row[name] for row in rows[:4]] == [3, 3, 4, 4]
    assert len(rows) == 6
