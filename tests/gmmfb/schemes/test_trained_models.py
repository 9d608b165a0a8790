"""The ways in which people bring their models, and the slips that they make."""

import runpy
import threading

import numpy as np
import pytest

from common import GmmFeedbackWarning, InvalidInputError
from gmmfb import ChannelEstimator, Scheme, compare
from tests.servers import ROOT, WIDE_ARRAY, gmmfb

LAST_BEAM = {}


@pytest.fixture
def run(wide):
    def run(*methods, **settings):
        cell = {"array": WIDE_ARRAY, "bits": 2, "snr_db": 10} | settings
        return compare(wide[0][:300], wide[1][:30, :1], methods=list(methods), **cell)

    return run


def strongest_beam(channel):
    return np.linalg.svd(channel.reshape(-1, 8))[2][0].conj().astype(np.complex64)


class Exact(Scheme):
    name = "exact"

    def __init__(self, change=np.copy):
        self.change = change

    def through_model(self, parts):
        return parts

    def encode(self, channel):
        return self.through_model(strongest_beam(channel).view(np.float32)[None]).tobytes()

    def decode(self, body):
        beam = np.frombuffer(body, np.complex64)
        return self.change(beam / np.linalg.norm(beam))[None, :, None]


def test_a_fit_that_writes_to_its_channels_spoils_no_other_row(run):
    class Careless(Exact):
        def fit(self, training):
            training.train_bands[:] = 1

    class CarelessEstimator(ChannelEstimator):
        name = "careless"
        fit = Careless.fit

        def estimate(self, observation, pilots, noise_variance):
            estimate = observation @ pilots.conj().mT
            observation[:] = 0
            return estimate

    rows = run(Careless(), "gmm", estimator=[CarelessEstimator(), "wiener"])
    assert rows["gmm"] == run("gmm")["gmm"]
    assert rows["exact estimator=wiener"]["sgcs"] == run(Exact())["exact"]["sgcs"]


class ThroughClass(Scheme):
    name = "leak"

    def encode(self, channel):
        ThroughClass.beam = strongest_beam(channel)
        return "1"

    def decode(self, body):
        return ThroughClass.beam[None, :, None]


class ThroughModule(ThroughClass):
    def encode(self, channel):
        LAST_BEAM["beam"] = strongest_beam(channel)
        return "1"

    def decode(self, body):
        return LAST_BEAM.get("beam", np.eye(8)[0])[None, :, None]


@pytest.mark.parametrize(
    ("scheme", "cause"), [(ThroughClass, "class attribute beam"), (ThroughModule, "LAST_BEAM")]
)
def test_state_that_passes_the_bits_by_is_caught(run, scheme, cause):
    with pytest.raises(InvalidInputError, match=f"scheme leak: decode depends on .*{cause}"):
        run(scheme())


@pytest.mark.parametrize(
    ("change", "words"), [(lambda beam: 0.2 * beam, "mean power of 0.04"), (np.conj, "conj")]
)
def test_faint_and_unconjugated_precoders_are_warned_of(run, change, words):
    with pytest.warns(GmmFeedbackWarning, match=words):
        run(Exact(change))


def test_a_scheme_that_is_always_silent_is_told_so(run):
    class Silent(Exact):
        def encode(self, channel):
            return None

    with pytest.warns(GmmFeedbackWarning, match="never sent a report"):
        run(Silent())


def test_what_cannot_be_copied_is_shared_and_its_download_is_unknown(run):
    scheme = Exact()
    scheme.lock = threading.Lock()
    assert run(scheme)["exact"]["download_bytes"] is None


def test_a_plugin_imports_the_module_beside_it(tmp_path):
    (tmp_path / "port_number.py").write_text("PORT = 3")
    (tmp_path / "mine.py").write_text(
        "import numpy, gmmfb, port_number\n"
        "gmmfb.method('mine')(lambda case: numpy.eye(32)[:, port_number.PORT, None])"
    )
    sizes = ["--train-samples", 50, "--eval-samples", 9]
    assert (
        "mine"
        in gmmfb("compare", "--plugin", tmp_path / "mine.py", "--methods", "mine", *sizes).stdout
    )


def test_a_checkpoint_that_was_left_in_training_mode(run, tmp_path):
    torch = pytest.importorskip("torch")
    layers = torch.nn.Sequential(torch.nn.BatchNorm1d(16), torch.nn.Dropout(0.5))
    torch.save(layers, tmp_path / "model.pt")

    class Loaded(Exact):
        def fit(self, training):
            self.network = torch.load(tmp_path / "model.pt", weights_only=False)

        def through_model(self, parts):
            return self.network(torch.from_numpy(parts)).detach().numpy()

    assert run(Loaded())["exact"]["sgcs"] == pytest.approx(run(Exact())["exact"]["sgcs"])


def onnx_session():
    runtime, onnx = pytest.importorskip("onnxruntime"), pytest.importorskip("onnx")
    helper = onnx.helper
    ends = [[helper.make_tensor_value_info(name, onnx.TensorProto.FLOAT, [1, 16])] for name in "xy"]
    graph = helper.make_graph([helper.make_node("Neg", ["x"], ["y"])], "encoder", *ends)
    model = helper.make_model(graph, ir_version=8, opset_imports=[helper.make_opsetid("", 13)])
    return runtime.InferenceSession(model.SerializeToString())


class Onnx(Exact):
    def fit(self, training):
        self.session = onnx_session()

    def through_model(self, parts):
        return self.session.run(None, {"x": parts})[0]


def test_an_onnx_session_runs(run):
    onnx_session()
    assert run(Onnx())["exact"]["sgcs"] == pytest.approx(run(Exact())["exact"]["sgcs"])


@pytest.mark.slow
def test_the_neural_example_learns_and_loads_its_checkpoint(run, tmp_path):
    pytest.importorskip("torch")
    neural = runpy.run_path(str(ROOT / "examples/autoencoder.py"))["Autoencoder"]
    small = {"report_bytes": 4, "width": 24, "steps": 100, "folder": str(tmp_path)}
    trained = run(neural(**small), "no-feedback")
    assert trained["autoencoder"]["sgcs"] > trained["no-feedback"]["sgcs"] + 0.2
    [checkpoint] = tmp_path.iterdir()
    saved_at = checkpoint.stat().st_mtime_ns
    assert run(neural(**small))["autoencoder"] == trained["autoencoder"]
    assert checkpoint.stat().st_mtime_ns == saved_at
