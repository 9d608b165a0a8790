"""Anyone's scheme on the bench, the result object, and what is kept between calls."""

import copy
import json
import operator
import pickle
import runpy

import numpy as np
import pytest
import scipy.io

from bs_server import FeedbackModel
from common import GmmFeedbackWarning, InvalidInputError, capacity, spectral_efficiency, sum_rate
from gmmfb import Scheme, compare, method, run_study, simulate
from gmmfb.reporting.tables import as_text
from tests import marks
from tests.servers import ROOT, WIDE_ARRAY, free_port, gmmfb

CELL = {"array": WIDE_ARRAY, "bits": 3, "snr_db": 10}
SMALL = "--array 4x1x2 --rx 2 --subbands 5 --train-samples 600 --eval-samples 60 --snr-db 10"
Pca = runpy.run_path(str(ROOT / "examples/pca.py"))["Pca"]


class Port(Scheme):
    """Sends the strongest port, or `returns` from one of its steps."""

    name = "port"

    def __init__(self, step=None, returns=None):
        self.step, self.returns = step, returns

    def _instead(self, step, usual):
        if step != self.step:
            return usual
        if isinstance(self.returns, Exception):
            raise self.returns
        return self.returns

    def fit(self, training):
        self._instead("fit", None)

    def encode(self, channel):
        return self._instead("encode", bytes([np.linalg.norm(channel, axis=(0, 1)).argmax()]))

    def decode(self, body):
        return self._instead("decode", np.eye(8)[None, :, body[0], None])


@pytest.fixture(scope="module")
def results(wide):
    return compare(
        *wide,
        methods=[Pca(), Port(), "nr-etype2-y"],
        parameters={"size": [4, 16]},
        baseline="nr-etype2-y",
        **CELL,
    )


def test_bits_are_counted_and_a_constructor_is_swept(results, wide):
    assert {name: row["mean_bits"] for name, row in list(results.items())[:3]} == {
        "pca size=4": 24,
        "pca size=16": 96,
        "port": 8,
    }
    assert results["pca size=16"]["sgcs"] > results["pca size=4"]["sgcs"] > results["port"]["sgcs"]
    assert results["pca size=4"]["download_bytes"] == 40 * 4 * 8 + 8 * 4
    apart = compare(*wide, methods=[Pca(4), Pca(16)], **CELL)
    assert list(apart.items()) == list(results.items())[:2]
    assert "Compare it at rank 1" not in apart.legend()


def test_the_result_has_intervals_terminals_a_frame_and_a_figure(results):
    ours, theirs = (results.per_terminal(name, "sgcs") for name in ("pca size=16", "nr-etype2-y"))
    assert ours.shape == (200,)
    assert ours.mean() == pytest.approx(results["pca size=16"]["sgcs"])
    lead, low, high = results.difference("pca size=16", "sgcs")
    assert lead == pytest.approx((ours - theirs).mean())
    assert (high - low) / 2 == pytest.approx(
        1.97 * (ours - theirs).std(ddof=1) / 200**0.5, rel=0.01
    )

    frame = results.to_pandas()
    assert list(frame.index) == list(results)
    assert frame.loc["pca size=16", ["size", "sgcs_difference_low"]].tolist() == [16, low]
    assert (frame["encode_seconds"] > 0).all()
    assert results["nr-etype2-y"]["sgcs_1"] > results["nr-etype2-y"]["sgcs_2"] > 0
    labels = [text.get_text() for text in results.figure("sgcs").axes[0].get_legend().get_texts()]
    assert labels == ["PCA", "port", "eType II, noisy pilots"]
    assert "baseline" in str(results)
    assert "Compare it at rank 1" in results.legend()
    assert "<td>pca size=4</td>" in results._repr_html_()
    assert json.loads(json.dumps(results)) == copy.deepcopy(results) == results
    with pytest.raises(InvalidInputError, match="did you mean 'port'"):
        results.per_terminal("prot", "sgcs")


@pytest.mark.parametrize(
    ("figures", "text"),
    [
        ((17.584, 9.6, 25.6), "17.6 ± 8.0"),
        ((0.8312, 0.8188, 0.8436), "0.831 ± 0.012"),
        ((1234, 900, 1568), "1234 ± 334"),
        ((98.07, 78, 118.14), "98.1 ± 20.1"),
        ((1, 1, 1), "1"),
        ((1.28, 0.6, 1.35), "1.28 [0.60, 1.35]"),
    ],
)
def test_a_figure_has_the_digits_of_its_value_and_its_interval(figures, text):
    assert as_text(figures) == text


def test_each_terminal_has_two_copies_that_keep_their_own_state(wide):
    seen = []

    class Counter(Port):
        slot = 0

        def encode(self, channel):
            self.slot += 1
            self.secret = channel
            return f"{self.slot:b}"

        def lost(self):
            self.slot -= 1

        def decode(self, body):
            self.slot += 1
            seen.append((self.slot == int(body, 2), self.slot, hasattr(self, "secret")))
            return np.eye(8, 1)[None]

    compare(*wide, methods=[Counter()], report_loss=0.3, **CELL)
    assert set(seen) == {(True, slot, False) for slot in (1, 2, 3)}
    assert 400 < len(seen) < 550


def test_a_scheme_is_fitted_once_unless_it_reads_the_point(wide):
    fits = []

    class Blind(Port):
        def fit(self, training):
            fits.append(None)

    class Aware(Port):
        name = "aware"

        def fit(self, training):
            fits.append(training.point.snr_db)

    rows = compare(*wide, methods=[Blind(), Aware()], **CELL | {"snr_db": [0, 10]})
    assert list(rows) == ["port snr_db=0", "port snr_db=10", "aware snr_db=0", "aware snr_db=10"]
    assert sorted(fits, key=str) == [0, 10, None]
    assert rows.to_pandas()["baseline"].tolist() == ["port snr_db=0", "port snr_db=10"] * 2


@pytest.mark.parametrize(
    ("step", "returns", "message"),
    [
        (
            "fit",
            KeyError("weights"),
            r"scheme port failed in fit \(.*test_own_schemes.py, line \d+\): KeyError",
        ),
        ("encode", [1, 0], "port: encode returned .* bytes, or a string"),
        ("encode", "012", "port: encode returned '012'"),
        ("decode", ValueError("no"), "port failed in decode"),
        ("decode", np.eye(1, 8)[None], r"port: decode returned shape \(1, 1, 8\)"),
        ("decode", np.eye(8, 2)[None], "port: decode returned the transmit power 2"),
        ("decode", np.full((5, 8, 1), np.nan), "port: decode returned NaN"),
        ("decode", np.zeros((5, 8, 1)), "port: decode returned only zeros"),
    ],
)
def test_a_faulty_scheme_is_named(wide, step, returns, message):
    with pytest.raises(InvalidInputError, match=message):
        compare(*wide, methods=[Port(step, returns)], **CELL)


def test_mistakes_around_schemes_are_named(wide):
    for settings, message in (
        ({"methods": [Port(), Port()]}, "two methods are called 'port'"),
        ({"methods": [Scheme()]}, "has no name"),
        (
            {"methods": [Port()], "parameters": {"sise": 3}},
            "no method .* takes the parameter 'sise'",
        ),
        ({"methods": [Port()], "baseline": "prot"}, "did you mean 'port'"),
    ):
        with pytest.raises(InvalidInputError, match=message):
            compare(*wide, **CELL, **settings)


def test_a_scheme_runs_in_a_cell_with_near_and_far_terminals_and_in_a_study(city, tmp_path):
    settings = {"array": WIDE_ARRAY, "bits": 3, "median_snr_db": 10, "link": "nr", "terminals": 4}
    rows = simulate(city[0], city[1][:24], methods=[Pca(), Port()], delay=1, **settings)
    assert rows["pca"]["cell_throughput"] > rows["port"]["cell_throughput"] > 0
    assert rows.per_terminal("pca", "cell_throughput").sum() / 6 == pytest.approx(
        rows["pca"]["cell_throughput"]
    )
    assert rows["pca"]["mean_bits"] == 96 + 4

    channels = {"array": "4x1x2", "rx": 2, "train_samples": 200, "eval_samples": 50}
    study = {
        "channels": channels,
        "bits": 2,
        "sweep": [{"methods": [Pca], "parameters": {"size": [2, 4]}}],
    }
    assert [(row["size"], row["mean_bits"]) for row in run_study(study, tmp_path)[::2]] == [
        (2, 12),
        (4, 24),
    ]


@marks.no_array
@marks.poor_scheme
def test_closures_of_one_function_are_fits_of_their_own(uplink, downlink):
    def register(name, columns):
        def basis(training):
            rows = training.train.reshape(-1, 8)
            return {"basis": np.linalg.eigh(rows.conj().T @ rows)[1][:, columns]}

        method(name)(lambda case: case.fit(basis)["basis"] / len(columns) ** 0.5)

    for name, columns in (("weak", [0]), ("middle", [4]), ("strong", [7])):
        register(name, columns)
    weak, middle, strong = (
        row["mean_nse"]
        for row in compare(uplink, downlink, methods=["weak", "middle", "strong"]).values()
    )
    assert weak < middle < strong


@marks.no_array
def test_a_fit_that_changes_its_own_closure_still_ends(uplink, downlink):
    calls = {"count": 0}

    def counting(training):
        calls["count"] += 1
        return {"beam": np.eye(8, 1)}

    method("counting")(lambda case: case.fit(counting)["beam"] * case.fit(counting)["beam"])
    compare(uplink, downlink, methods=["counting"])
    assert calls["count"] == 1


@marks.no_array
@marks.poor_scheme
def test_stated_settings_and_parameters_reach_a_plain_method(uplink, downlink):
    @method("sized")
    def sized(case):
        return np.eye(8, case.point.report_bytes or 1) * case.point.gain / 2

    rows = compare(
        uplink,
        downlink,
        methods=["sized", "uniform"],
        report_bytes=[1, 4],
        parameters={"gain": 0.5},
    )
    assert list(rows) == ["sized report_bytes=1", "sized report_bytes=4", "uniform"]
    assert rows["sized report_bytes=4"]["mean_nse"] > rows["sized report_bytes=1"]["mean_nse"]


FITS = []


def scaled_beam(training):
    FITS.append(len(training.train))
    return {"beam": np.eye(8, 1)}


@marks.no_array
def test_fits_are_kept_until_their_data_or_their_version_changes(uplink, downlink, tmp_path):
    def run(train=uplink, evaluation=downlink, version="1"):
        method("kept", version=version)(lambda case: case.fit(scaled_beam)["beam"])
        return compare(train, evaluation, methods=["kept", "gmm"], bits=2, keep=tmp_path)

    FITS.clear()
    first = run()
    assert run() == first == pickle.loads(pickle.dumps(first))
    run(evaluation=downlink[:500])
    assert FITS == [2000]
    for path in tmp_path.iterdir():
        path.write_bytes(path.read_bytes()[:-9])
    assert run() == first
    run(train=uplink[:1000])
    run(version="2")
    assert FITS == [2000, 2000, 1000, 2000]


@marks.no_array
@marks.poor_scheme
def test_without_a_version_nothing_of_a_method_is_kept(tmp_path):
    columns = [0]

    def basis(training):
        rows = training.train.reshape(-1, 8)
        return {"basis": np.linalg.eigh(rows.conj().T @ rows)[1][:, columns]}

    method("listed")(lambda case: case.fit(basis)["basis"])
    channels = {"array": "4x2", "rx": 2, "train_samples": 300, "eval_samples": 100}
    study = {"channels": channels, "methods": "listed"}
    weak = run_study(study, tmp_path)[0]["value"]
    columns[0] = 7
    assert run_study(study, tmp_path)[0]["value"] > 1.5 * weak


def test_a_schemes_results_are_kept_under_its_version_and_its_arguments(wide, tmp_path):
    fits = []

    class Versioned(Pca):
        version = "1"

        def fit(self, training):
            fits.append(self.size)
            super().fit(training)

    for size in (2, 2, 3):
        compare(wide[0], wide[1][:20], methods=[Versioned(size)], keep=tmp_path, **CELL)
    assert fits == [2, 3]


@marks.no_array
def test_a_setting_reaches_a_method_through_any_helper(uplink, downlink):
    method("helped")(lambda case: np.eye(8, rank := operator.attrgetter(name)(case)) / rank**0.5)
    name = ".".join(["point", "max_" + "rank"])
    rows = compare(uplink, downlink, methods=["helped"], max_rank=[1, 2], report_bytes=[3, 4])
    assert list(rows) == ["helped max_rank=1", "helped max_rank=2"]
    assert "sgcs_2" in rows["helped max_rank=2"].keys() - rows["helped max_rank=1"].keys()


def test_a_parameter_never_overwrites_a_column(tmp_path):
    method("named")(lambda case: np.eye(8, 1) * case.point.value * case.point.samples / 14)
    method("kind")(lambda case: np.eye(8, 1) / len(case.point.kind))
    channels = {"array": "4x2", "rx": 2, "train_samples": 300, "eval_samples": 100}
    parameters = {"value": 2, "samples": 7, "kind": "x"}
    study = {"channels": channels, "methods": ["named", "kind"], "parameters": parameters}
    first, _, second, _ = run_study(study, tmp_path)
    assert (first["parameter_value"], first["parameter_samples"], first["samples"]) == (2, 7, 100)
    assert first["ci_low"] < first["value"] == second["value"] < 1


def test_rate_functions_take_an_snr_and_doubt_one_in_a_variances_place(downlink):
    beam = np.eye(8, 1)
    assert (
        spectral_efficiency(downlink, beam, snr_db=10) == spectral_efficiency(downlink, beam, 0.1)
    ).all()
    assert (capacity(downlink, snr_db=10) == capacity(downlink, 0.1)).all()
    pair = np.array([beam, beam[::-1]]) / 2**0.5
    assert sum_rate(downlink[:2], pair, snr_db=10) == sum_rate(downlink[:2], pair, np.full(2, 0.1))
    with pytest.warns(GmmFeedbackWarning, match="write snr_db=10"):
        spectral_efficiency(downlink, beam, 10)
    for noise, message in (((0,), "snr_db=0"), ((), "given once")):
        with pytest.raises(InvalidInputError, match=message):
            capacity(downlink, *noise)


@pytest.mark.slow
def test_an_example_runs_as_a_plugin(tmp_path):
    name, parameter = "pca", "size=2,16"
    flags = [
        "--plugin",
        ROOT / f"examples/{name}.py",
        "--methods",
        f"{name},nr-type1-y",
        "--parameter",
        parameter,
    ]
    done = gmmfb(
        "compare",
        *SMALL.split(),
        *flags,
        "--json",
        "--csv",
        tmp_path / "all.csv",
        "--keep",
        tmp_path,
    )
    worse, better, _ = (row["sgcs"] for row in json.loads(done.stdout).values())
    assert better > max(worse, 0.6)
    assert done.stderr.startswith("Generating the channels")
    assert "sgcs_difference_low" in (tmp_path / "all.csv").read_text()
    assert list(tmp_path.glob("channels-*.npz"))


@pytest.mark.slow
def test_fit_score_and_export_need_no_server(tmp_path):
    def run(command, **options):
        return gmmfb(
            *command.split(), cwd=tmp_path, GMMFB_URL=f"http://127.0.0.1:{free_port()}", **options
        )

    layout = "--array 4x1x2 --rx 2 --subbands 5"
    run(f"generate --out up.npz --samples 600 {layout}")
    run(f"generate --out down.npz --samples 30 --seed 1 --slots 6 --speeds 1 {layout}")
    run(
        "fit up.npz --out model.npz --array 4x1x2 --bits 3 --snr-db 10 --link nr --refine "
        "single-user"
    )
    plain, refined, differential = (
        json.loads(run(f"score model.npz --eval down.npz --json --warm-up 3 {flags}").stdout)
        for flags in ("", "--report-bytes 6", "--report-bytes 6 --differential")
    )
    assert (plain["snr_db"], plain["mean_bits"], refined["mean_bits"]) == (10, 3, 48)
    assert (
        plain["mean_nse_low"] < plain["mean_nse"] < refined["mean_nse"] < differential["mean_nse"]
    )
    run("export model.npz codebook.mat")
    assert (
        scipy.io.loadmat(tmp_path / "codebook.mat")["V"]
        == FeedbackModel.load(tmp_path / "model.npz").codebooks
    ).all()
    for command, message in {
        "export model.npz whole.mat --whole": "end the name in .npz",
        "export 0123456789abcdef whole.mat --whole": "end the name in .npz",
        "export model.npz model.npz": "would be lost",
        "fit up.npz": "add --out",
        "score up.npz --eval down.npz": "not a saved model",
    }.items():
        assert message in run(command, status=1).stderr
    assert not (tmp_path / "whole.mat").exists()
