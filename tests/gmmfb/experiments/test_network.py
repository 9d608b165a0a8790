"""A network, tied to what is known: a single cell, a terminal alone, and the count of the bits."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from bs_server.design.scheduling.reports import Schedule
from common import GmmFeedbackWarning, InvalidInputError, generate_channels
from common.link.receiver import layer_sinrs
from common.mimo.small_matrices import whitening
from gmmfb import Scheme, method, run_study, simulate, simulate_network
from gmmfb.channels.dataset import Needs
from gmmfb.channels.networks import load_channels
from gmmfb.channels.users import User
from gmmfb.config.settings import Point
from gmmfb.config.sweep import Channels
from gmmfb.experiments.network import Network
from gmmfb.experiments.rows import Request
from gmmfb.simulator.harq import Block
from gmmfb.simulator.interference import covariances
from gmmfb.simulator.network import CONTROL_SHARE
from gmmfb.simulator.traffic import Traffic
from tests.servers import TOKEN, gmmfb
from tests.twins import gaussian

pytestmark = pytest.mark.filterwarnings("ignore:the tracks have 1 slot", "ignore:.*too few")
ARRAY = "4x1x2"
CHANNELS = {"sites": 1, "array": ARRAY, "rx": 2, "train_samples": 200}
SMALL = CHANNELS | {"bits": 2, "methods": ["nr-type1-y"], "report_period": 4, "warm_up": 4}
BRIEF = SMALL | {"files_per_second": 4, "seconds": 0.5, "drops": 1}
# 13 subbands of 48 subcarriers, with 14 symbols in a millisecond.
MEGASYMBOLS = 13 * 48 * 14e-3 * (1 - CONTROL_SHARE)


@pytest.fixture(scope="module")
def kept(tmp_path_factory):
    return tmp_path_factory.mktemp("kept")


@pytest.fixture(scope="module")
def cell():
    """Return a cell's uplink, and the downlink of four terminals of equal power."""
    pairs = generate_channels(28, np.random.default_rng(0), array=ARRAY, n_rx=2, subbands=13)
    downlink = pairs.downlink[24:]
    powers = np.mean(np.abs(downlink) ** 2, axis=(1, 2, 3), keepdims=True)
    return pairs.uplink[:24], downlink / powers**0.5


def as_files(folder, uplink, links, axes="sample,subcarrier,mt,bs"):
    np.save(folder / "train.npy", uplink)
    np.save(folder / "eval.npy", links)
    return {
        "train": {"file": folder / "train.npy", "axes": "sample,subcarrier,mt,bs"},
        "eval": {"file": folder / "eval.npy", "axes": axes},
        "array": ARRAY,
        "bits": 2,
        "median_snr_db": 9,
        "predict": False,
        "warm_up": 0,
    }


@pytest.mark.parametrize(("link", "metric"), [("shannon", "cell_rate"), ("nr", "cell_throughput")])
def test_one_cell_with_full_buffers_equals_simulate(cell, tmp_path, monkeypatch, link, metric):
    monkeypatch.setattr("gmmfb.simulator.network.MOST_ATTEMPTS", 1)  # As in `simulate`.
    uplink, downlink = cell
    shared = {"methods": ["nr-type1-h"], "terminals": 4, "link": link, "delay": 1}
    tracks = np.repeat(downlink[:, None], 300, axis=1)
    [alone] = simulate(uplink, tracks, array=ARRAY, bits=2, snr_db=9, **shared).values()
    files = as_files(tmp_path, uplink, downlink)
    [row] = simulate_network(traffic="full", seconds=1.1, drops=1, **files, **shared).values()
    assert 4 * row["user_throughput"] / MEGASYMBOLS == pytest.approx(alone[metric], rel=0.04)
    assert (row["resource_use"], row["mean_bits"]) == (1, pytest.approx(alone["mean_bits"], 0.05))


def test_at_a_very_light_load_a_file_gets_its_terminals_rate_alone(cell, tmp_path):
    uplink, downlink = cell
    files = as_files(tmp_path, uplink, downlink[:1]) | {"methods": ["uniform"], "link": "shannon"}
    results = simulate_network(files_per_second=0.5, seconds=12, drops=1, **files)
    grams = downlink[0] @ downlink[0].conj().swapaxes(1, 2)
    rate = np.linalg.slogdet(np.eye(2) + 10**0.9 / 8 * grams)[1].mean() / np.log(2)
    assert np.median(results.per_terminal("uniform", "user_throughput")) == pytest.approx(
        rate * MEGASYMBOLS, rel=1e-3
    )


def test_a_files_other_cells_interfere(cell, tmp_path):
    uplink, downlink = cell

    def throughput(leak):
        gains = np.where(np.arange(4)[:, None] % 2 == np.arange(2), 1, leak)
        links = gains[..., None, None, None] * downlink[:, None]
        files = as_files(tmp_path, uplink, links, "sample,cell,subcarrier,mt,bs")
        full = {"traffic": "full", "terminals": 2, "seconds": 0.1, "drops": 1}
        return simulate_network(methods=["nr-type1-h"], **files, **full)["nr-type1-h"]

    assert throughput(0.7)["user_throughput"] < 0.7 * throughput(0.01)["user_throughput"]


def test_the_receiver_is_mmse_irc(rng):
    own, other, distant = gaussian(rng, 3, 2, 4), gaussian(rng, 3, 2, 4), 0.3
    precoder, theirs = gaussian(rng, 1, 3, 4, 1), gaussian(rng, 2, 3, 4, 1)
    user = User(0, 0, 1, 0.5, None, {1: lambda slot: other}, np.array([0, 0, distant, 9]))
    sent = {cell: Schedule([0, 1], theirs, [1, 1], [0, 0]) for cell in (1, 2)}
    whitened = whitening(covariances([user], sent, 0, own.shape)) @ own

    heard = other @ np.concatenate(theirs, axis=2)
    covariance = heard @ heard.conj().swapaxes(1, 2) + (0.5 + distant) * np.eye(2)
    wanted = own @ precoder[0]
    expected = wanted.conj().swapaxes(1, 2) @ np.linalg.solve(covariance, wanted)
    assert_allclose(layer_sinrs(whitened @ precoder).ravel(), expected.real.ravel(), 1e-3)


def test_attempts_that_each_fail_get_through_together():
    block = Block(bits=1, filled=1, mcs=15, layers=1, error=1.0, information=2.0)
    assert block.resend(0.5) > 0.99
    assert block.resend(4.0) < 0.01


@pytest.mark.parametrize("files_per_second", [3, 60])
def test_the_bits_delivered_are_those_that_arrived_less_those_left(kept, files_per_second):
    data = load_channels(Channels(**CHANNELS), Path(), Needs(neighbours=True), kept)
    timing = {"in_loop": True, "link": "nr", "delay": 1, "report_period": 8, "terminals": 2}
    row = Network().fit(data, Request.of(Point("nr-type1-h", bits=2, **timing)))
    [drop] = Network().measure(data, [row], Traffic(0.1, files_per_second))
    assert drop["delivered_bits"] > 0
    assert drop["delivered_bits"] == pytest.approx(drop["arrived_bits"] - drop["left_bits"])
    assert (drop["left_bits"] > 0.5 * drop["arrived_bits"]) == (files_per_second == 60)


@pytest.mark.slow
def test_more_load_never_helps_and_too_much_is_warned_of(kept):
    options = SMALL | {"files_per_second": [1, 4, 20], "seconds": 1, "drops": 1, "keep": kept}
    with pytest.warns(GmmFeedbackWarning) as raised:
        rows = simulate_network(**options).to_pandas()
    assert any("cannot carry 20 files a second" in str(one.message) for one in raised)
    assert (np.diff(rows["user_throughput"]) < 0).all()
    assert (np.diff(rows["resource_use"]) > 0).all()


class Port(Scheme):
    name = "port"

    def encode(self, channel):
        return bytes([np.linalg.norm(channel, axis=(0, 1)).argmax()])

    def decode(self, body):
        return np.eye(8)[None, :, body[0], None]


@pytest.mark.slow
def test_all_methods_get_the_files_with_which_the_first_has_the_load(kept, tmp_path):
    options = SMALL | {"methods": ["nr-type1-y", Port()], "seconds": 2, "drops": 2, "keep": kept}
    results = simulate_network(load=0.2, plot=tmp_path / "network.png", **options)
    first, second = results.values()
    assert first["resource_use"] == pytest.approx(0.2, abs=0.07)
    assert (first["files"], first["files_per_second"]) == (
        second["files"],
        second["files_per_second"],
    )
    assert second["user_throughput"] < 0.8 * first["user_throughput"]
    assert (tmp_path / "network.png").stat().st_size


def test_pilots_take_their_share(kept):
    rows = simulate_network(**BRIEF, pilot_period=[1, 4], keep=kept).to_pandas()
    assert_allclose(rows["pilot_share"], [8 / 840, 2 / 840])


def test_a_run_resumes_from_the_drops_that_are_kept(tmp_path):
    def kept_drops():
        return {path: path.stat().st_mtime_ns for path in tmp_path.rglob("drop*") if path.is_file()}

    [one] = simulate_network(**BRIEF, keep=tmp_path).values()
    before = kept_drops()
    [two] = simulate_network(**BRIEF | {"drops": 2}, keep=tmp_path).values()
    assert (len(before), len(kept_drops())) == (1, 2)
    assert before.items() < kept_drops().items()
    assert two["files"] > one["files"]


@pytest.mark.slow
def test_a_base_stations_cells_give_the_same_result(start, kept, monkeypatch):
    monkeypatch.setenv("GMMFB_TOKEN", TOKEN)
    server = start(empty=True)
    options = BRIEF | {"methods": ["differential-y"], "keep": kept}
    [local] = simulate_network(**options).values()
    [live] = simulate_network(url=server.url, **options).values()
    assert live == pytest.approx(local, rel=1e-4)
    assert not any(server.operator.list(kind) for kind in ("cells", "terminals", "models"))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*highest MCS")
def test_a_study_chooses_within_a_budget_and_port_selection_pays_for_its_pilots(tmp_path):
    sweep = {"files_per_second": 3, "seconds": 0.5, "drops": 1, "budget": 8, "max_rank": 1}
    study = {"channels": CHANNELS, "bits": 2, "warm_up": 0, "combination": 2, **sweep}
    rows = run_study(study | {"methods": ["nr-etype2-y", "nr-portsel-y"]}, tmp_path)
    shared, own = (row for row in rows if row["metric"] == "user_throughput")
    assert max(shared["mean_bits"], own["mean_bits"]) <= 8
    assert shared["pilot_share"] == pytest.approx(8 / 840)
    assert 0.99 < own["pilot_share"] * own["report_period"] / shared["pilot_share"] < 2


def test_the_command_prints_the_figures_by_their_names(kept):
    flags = [
        f"--{key.replace('_', '-')}={value}" for key, value in BRIEF.items() if key != "methods"
    ]
    done = gmmfb("network", *flags, "--methods=nr-type1-y", "--json", f"--keep={kept}")
    row = json.loads(done.stdout)["nr-type1-y"]
    assert row == simulate_network(**BRIEF, keep=kept)["nr-type1-y"]
    assert 0 < row["edge_user_throughput"] < row["user_throughput"]
    assert {"unfinished_files", "block_errors", "resource_use", "pilot_share"} < set(row)


@method("all-tracks-at-once")
def _all_tracks_at_once(case):
    return np.eye(8)[None, :, :1]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"load": 0.5}, "exclude each other"),
        ({"snr_db": 10}, "SNRs and speeds of their own"),
        ({"terminals": 5}, "each file brings its own terminal"),
        ({"pilot_period": 3}, "no multiple of the pilots' 3"),
        ({"slots": 20}, "slots is for a file's network"),
        ({"files_per_second": 0.001}, "no file arrived"),
        ({"methods": ["all-tracks-at-once"]}, "write it as a gmmfb.Scheme"),
    ],
)
def test_what_cannot_run_is_refused(kept, settings, message):
    with pytest.raises(InvalidInputError, match=message):
        simulate_network(**BRIEF | settings, keep=kept)
