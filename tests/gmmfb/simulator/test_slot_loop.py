"""The stepped simulator: its three invariants, its time, and what a scheme may do in it."""

import gc
import signal
import subprocess
import sys
import tracemalloc
from collections import Counter, defaultdict

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bs_server.design.scheduling.scheduler import ProportionalFairScheduler
from common import InvalidInputError, generate_channels, unit_power
from gmmfb import Feedback, Scheme, compare, method, run_study, simulate
from gmmfb.channels.dataset import Dataset
from gmmfb.channels.scene import Scene
from gmmfb.channels.sources import Recorded, SetInMotion
from gmmfb.config.settings import Point
from gmmfb.experiments.cell import ScheduledCell
from gmmfb.experiments.rows import Request
from gmmfb.simulator.uplink import FeedbackUplink
from gmmfb.study import workers
from gmmfb.terminal.acquisition import ChannelAcquisition
from gmmfb.terminal.timing import Timing
from mt_client import Terminal
from tests import marks
from tests.servers import TOKEN, WIDE_ARRAY, eventually

LAYOUT = {"array": WIDE_ARRAY, "n_rx": 2, "subbands": 5}
CHANNELS = {"array": "4x1x2", "rx": 2, "subbands": 3, "train_samples": 200, "eval_samples": 4}
timings = st.fixed_dictionaries(
    {
        "report_period": st.integers(1, 4),
        "delay": st.integers(0, 3),
        "report_loss": st.sampled_from([0, 0.3]),
        "warm_up": st.integers(0, 3),
    }
)


def pairs_at(speed, terminals=8, slots=12):
    rng = np.random.default_rng(5)
    return generate_channels(terminals, rng, slots=slots, speeds=speed, **LAYOUT)


def tracks(*arguments, **options):
    return unit_power(pairs_at(*arguments, **options).downlink)


@pytest.fixture(scope="module")
def cell(tmp_path_factory):
    kept = tmp_path_factory.mktemp("kept")
    return {"array": WIDE_ARRAY, "bits": 3, "snr_db": 10, "link": "nr", "keep": kept}


@pytest.fixture
def schedules(monkeypatch):
    """Every slot that is served in this process."""
    served, serve = [], ProportionalFairScheduler.serve

    def spy(*arguments):
        served.append(serve(*arguments))
        return served[-1]

    monkeypatch.setattr(ProportionalFairScheduler, "serve", spy)
    return served


class Port(Scheme):
    """Sends the strongest port. `bodies` replaces that for its reports, in turn."""

    name = "port"

    def __init__(self, *bodies):
        self.bodies, self.count = bodies, -1

    def encode(self, channel):
        self.count += 1
        usual = f"{np.linalg.norm(channel, axis=(0, 1)).argmax():03b}"
        body = self.bodies[self.count % len(self.bodies)] if self.bodies else ...
        return usual if body is ... else body

    def decode(self, body):
        return np.eye(8)[None, :, int(body or "0", 2), None]


@settings(max_examples=6)
@given(timing=timings, seed=st.integers(0, 99))
def test_equal_messages_give_equal_schedules(wide, timing, seed):
    """Two sets of true channels, and terminals that say the same about both."""
    believed = tracks(30, 4)

    @method("stubborn")
    def stubborn(case):
        estimates = believed if case.grid.shape == believed.shape else case.grid
        beams = np.linalg.svd(estimates)[2][..., :2, :].conj().mT / 2**0.5
        return Feedback(beams.reshape(-1, *beams.shape[2:]), bits=9, estimates=estimates)

    def slots_on(grid):
        with pytest.MonkeyPatch.context() as patch:
            served, serve = [], ProportionalFairScheduler.serve
            patch.setattr(
                ProportionalFairScheduler,
                "serve",
                lambda *a: served.append(serve(*a)) or served[-1],
            )
            # Without subbands in the uplink, nothing is tuned to the terminals' speeds.
            options = {"array": WIDE_ARRAY, "bits": 1, "snr_db": 10, "terminals": 4, "seed": seed}
            with pytest.warns(match="subband"):
                simulate(wide[0][:, :1], grid, methods=["stubborn"], **options, **timing)
        return [(slot.terminals, slot.precoders.tobytes(), slot.expected_rates) for slot in served]

    others = unit_power(believed[::-1] * np.linspace(0.5, 2, 12)[:, None, None, None])
    assert slots_on(believed) == slots_on(others) != []


@pytest.mark.filterwarnings("ignore::common.GmmFeedbackWarning")
@settings(max_examples=5)
@given(timing=timings, other=st.sampled_from(["gmm", "nr-type1-y-turns", "perfect"]))
def test_a_row_does_not_depend_on_the_other_rows(wide, cell, timing, other):
    def row(methods, **changes):
        options = cell | timing | {"keep": None, "terminals": 4, "predict": True} | changes
        options["delay"] += 1
        found = simulate(wide[0][:20], tracks(30), methods=methods, **options).records()
        [ours] = [
            {key: one[key] for key in ("cell_throughput", "edge_rate", "mean_bits", "caution")}
            for one in found
            if (one["method"], one.get("report_period", period)) == ("nr-etype2-y", period)
        ]
        return ours

    period = timing["report_period"]
    assert row(["nr-etype2-y"]) == row([other, "nr-etype2-y"], report_period=[5, period])


@pytest.mark.filterwarnings("ignore:.*too few:common.GmmFeedbackWarning")
@settings(max_examples=6)
@given(
    timing=timings,
    name=st.sampled_from(["differential-y", "differential-y", "tuned", "refined-y-turns"]),
)
def test_a_live_base_station_gives_the_same_cell(wide, cell, server, timing, name):
    def run(url):
        options = cell | timing | {"terminals": 4, "report_bytes": 6, "url": url}
        row = simulate(wide[0][:150], tracks(3), methods=[name], **options)[name]
        return {key: value for key, value in row.items() if value is not None}

    def slots_served():
        lines = server.http.get("/metrics").text.splitlines()
        return sum(float(line.split()[-1]) for line in lines if '/schedule",status="200"' in line)

    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("GMMFB_TOKEN", TOKEN)
        before = slots_served()
        assert run(server.url) == pytest.approx(run(None), rel=1e-9)
    assert slots_served() >= before + 2 * 40


def test_child_processes_give_the_same_rows(wide, cell, monkeypatch):
    def run():
        options = cell | {"keep": None, "terminals": 4, "delay": 1}
        return simulate(wide[0][:20], tracks(3), methods=["perfect", "nr-type1-y"], **options)

    here = run()
    monkeypatch.setenv("GMMFB_THREADS", "2")
    monkeypatch.setattr(workers, "_WORTH_PROCESSES", 0)
    monkeypatch.setattr(
        ProportionalFairScheduler, "serve", None
    )  # This process can no longer schedule.
    assert run() == here


def test_the_simulated_terminal_sends_what_a_terminal_does(wide, server, tmp_path):
    data = Dataset.of(wide[0][:600], tracks(10, 2, 24), WIDE_ARRAY)
    point = Point("differential-y", 10, 4, 3, 2, link="nr", report_bytes=7, in_loop=True)
    timing = Timing(0, 20, delay=1, period=2, predict=True).fitted(24)
    setup = ScheduledCell().fit(data, Request.of(point)).with_timing(timing).setup
    acquisition = ChannelAcquisition(Scene(data.source(), 10), np.arange(1), timing.ahead)
    reporters = FeedbackUplink(setup)

    setup.scheme.service_model.save(tmp_path / "model.npz")
    model = server.operator.import_model(tmp_path / "model.npz")["id"]
    key = server.operator.activate("twin", model)["attach_key"]
    options = {"report_period": 2, "report_turn": timing.cadence(0).turn, "report_gain": True}
    options |= {"report_bytes": 7, "differential": True, "predict": 1}
    same_bodies = []
    with Terminal(server.url, "twin", 10, key, **options) as terminal:
        for slot in range(22):
            reporters.send(view := acquisition.slot_state(slot))
            index = terminal.report(view.observe(terminal.pilots, 0))
            for message in reporters.arrivals(slot + 1):
                assert (index, terminal.state()["gain"]) == (message.body[0], message.level)
                same_bodies.append(terminal.last_body == message.body)
    server.operator.delete("cells", "twin")
    server.operator.delete("models", model)
    assert same_bodies == [True] * 11


def test_the_scheduler_knows_no_gains_that_were_not_sent():
    rng = np.random.default_rng(0)
    uplink = generate_channels(3000, rng, array=(8, 1), n_rx=2).uplink
    downlink = generate_channels(80, rng, array=(8, 1), n_rx=2, slots=4).downlink
    rows = simulate(uplink, downlink, methods=["gmm", "gmm-pgd-y"], pilots=4, array=(8, 1))
    assert rows["gmm-pgd-y"]["cell_rate"] == pytest.approx(rows["gmm"]["cell_rate"], rel=0.12)


@marks.poor_scheme
def test_silence_and_an_empty_body_cost_nothing_and_bring_no_gains(wide, cell, schedules):
    def run(*bodies):
        options = cell | {"terminals": 1, "link": "shannon"}
        row = simulate(wide[0][:20], tracks(30, 1, 40), methods=[Port(*bodies)], **options)["port"]
        return row["mean_bits"], len({slot.expected_sum_rate for slot in schedules[-40:]})

    assert run("000")[0] == 3 + 4
    assert run("000")[1] > 3
    assert run("000", *[None] * 39) == run("000", *[""] * 39) == (7 / 40, 1)
    assert run("") == (0, 1)
    assert run(None) == (0, 1)
    assert not any(slot.terminals for slot in schedules[-40:])


@marks.poor_scheme
def test_a_terminal_that_is_silent_so_far_gets_the_cells_beam(wide, cell):
    rows = compare(wide[0], tracks(3, 50), methods=[Port(None), "uniform"], **cell)
    assert rows["port"]["mean_bits"] == 0
    assert rows["port"]["sgcs"] > rows["uniform"]["sgcs"]


def test_a_report_may_describe_the_coming_slots(wide, cell):
    class Ahead(Port):
        def encode(self, channel):
            self.count += 1
            return f"{(self.count * 4 + 1) % 8:03b}"

        def decode(self, body):
            return np.array(
                [np.eye(8)[None, :, (int(body, 2) + step) % 8, None] for step in range(3)]
            )

    # In slot t, the channel is port t. The fourth slot of a period gets the third one's precoder.
    grid = np.zeros((1, 8, 5, 2, 8), complex)
    grid[0, np.arange(8), :, 0, np.arange(8)] = 1
    options = cell | {"delay": 1, "report_period": 4}
    row = compare(wide[0], np.roll(grid, 3, axis=1), methods=[Ahead()], **options)["port"]
    assert row["sgcs"] == pytest.approx(3 / 4, abs=1e-5)


class OwnBeams(Scheme):
    """Sends two pilots along a terminal's strongest uplink beams, and reports the better."""

    name = "own-beams"

    def pilots(self, uplink):
        rows = uplink.reshape(-1, 8)
        self.beams = np.linalg.eigh(rows.conj().T @ rows)[1][None, :, -2:]
        return self.beams

    def encode(self, channel):
        assert channel.shape == (5, 2, 2)
        assert not hasattr(self, "beams")
        return str(np.linalg.norm(channel, axis=(0, 1)).argmax())

    def decode(self, body):
        return self.beams[..., int(body), None]

    def parameter_count(self):
        return 16

    def encode_flops(self):
        return 2e6


@marks.poor_scheme
def test_a_scheme_may_choose_pilots_from_its_terminals_own_uplink(wide, cell, tmp_path):
    links = pairs_at(3, 40)
    options = cell | {"methods": [OwnBeams(), Port()]}
    own, swapped = (
        compare(wide[0], links.downlink, eval_uplink=uplink, **options)
        for uplink in (links.uplink, links.uplink[::-1])
    )
    assert own["own-beams"]["sgcs"] > 1.5 * max(swapped["own-beams"]["sgcs"], own["port"]["sgcs"])
    assert [own["own-beams"][key] for key in ("pilots", "mean_bits", "parameter_count")] == [
        2,
        1,
        16,
    ]
    assert "MFLOP" in str(own)
    with pytest.raises(InvalidInputError, match="eval_uplink=FILE"):
        compare(wide[0], links.downlink, **options)
    with pytest.raises(InvalidInputError, match="same terminals"):
        compare(wide[0], links.downlink, eval_uplink=links.uplink[:9], **options)

    study = {"channels": CHANNELS | {"subbands": 5}, "methods": [OwnBeams], "bits": 1}
    assert run_study(study | {"delay": 1, "terminals": 2}, tmp_path)[0]["mean_bits"] == 1 + 4


def test_data_named_like_a_newer_member_is_left_alone(wide, cell):
    class Old(Port):
        parameter_count = 7

        def fit(self, training):
            self.pilots = np.eye(8)

    assert compare(wide[0], tracks(3), methods=[Old()], **cell)["port"]["pilots"] == 8


@given(
    period=st.integers(1, 9),
    delay=st.integers(0, 3),
    warm_up=st.integers(0, 9),
    spare=st.none() | st.integers(0, 30),
)
def test_every_age_counts_equally_and_terminals_take_turns(period, delay, warm_up, spare):
    length = None if spare is None else warm_up + delay + period + spare
    timing = Timing(warm_up, 20, delay, period).fitted(length)
    scored = [slot for slot in range(timing.slots + 5) if timing.is_scored(slot)]
    assert scored[0] >= warm_up + delay
    assert timing.slots == (length or timing.slots)
    assert timing.laps * len(scored) >= 20
    first_reports = set()
    for terminal in range(period):
        sent = [slot for slot in range(timing.slots) if timing.cadence(terminal).is_due(slot)]
        ages = Counter(slot - max(one for one in sent if one + delay <= slot) for slot in scored)
        assert ages == dict.fromkeys(range(delay, delay + period), len(scored) // period)
        first_reports.add(sent[0])
    assert len(first_reports) == period or spare < period - 1


def test_generated_tracks_are_not_replayed_and_take_no_memory(tmp_path):
    class Watching(Port):
        def encode(self, channel):
            seen.add(hash(channel.tobytes()))
            if self.count in (50, 450):
                gc.collect()
                held.append(tracemalloc.get_traced_memory()[0])
            return super().encode(channel)

    def run(**channels):
        study = {"channels": CHANNELS | channels, "methods": [Watching], "bits": 1, "terminals": 4}
        run_study(study | {"delay": 0}, tmp_path)

    seen, held = set(), []
    run()
    assert len(seen) == 4 * 40 + 4  # And one slot of the uplink.
    tracemalloc.start()
    run(slots=460, subbands=13)
    tracemalloc.stop()
    assert held[-1] < held[0] + 300_000  # The channels in between would take 2.7 MB.


def test_caution_is_tuned_under_the_runs_timing_on_an_uplink_without_tracks(wide, monkeypatch):
    ages_by_caution, serve = defaultdict(set), ProportionalFairScheduler.serve

    def spy(scheduler, beliefs, ages):
        ages_by_caution[scheduler.caution].update(ages.values())
        return serve(scheduler, beliefs, ages)

    monkeypatch.setattr(ProportionalFairScheduler, "serve", spy)
    options = {"array": WIDE_ARRAY, "bits": 3, "terminals": 4, "delay": 3, "report_period": 2}
    simulate(wide[0][:200], tracks(60, 4), methods=["nr-type1-h"], **options)
    assert len(ages_by_caution) >= 3
    assert all(ages == {3, 4} for ages in ages_by_caution.values())


@pytest.mark.parametrize("speed", [0, 3, 15])
def test_snapshots_that_are_set_in_motion_age_as_the_tracks_do(wide, rng, speed):
    real = Recorded(tracks(speed, 60))
    moved = SetInMotion(wide[0][:60], real, rng)
    assert moved.at(0, np.arange(60)) == pytest.approx(wide[0][:60], abs=1e-4)

    def correlation(source):
        first, later = (source.at(slot, np.arange(60)).reshape(60, -1) for slot in (0, 1))
        sizes = np.linalg.norm(first, axis=1) * np.linalg.norm(later, axis=1)
        return np.mean(np.abs(np.vecdot(first, later)) / sizes)

    assert correlation(moved) == pytest.approx(correlation(real), abs=0.05)


@pytest.mark.slow
def test_ctrl_c_leaves_nothing_on_the_base_station(start, monkeypatch):
    server = start(empty=True)
    monkeypatch.setenv("GMMFB_TOKEN", TOKEN)
    flags = "simulate --array 4x1x2 --rx 2 --subbands 3 --train-samples 300 --eval-samples 10"
    flags += f" --bits 2 --slots 100000 --methods gmm --url {server.url}"
    with subprocess.Popen(
        [sys.executable, "-m", "gmmfb", *flags.split()],
        # Tests that run in a shell's background would pass on that Ctrl-C is ignored.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as command:
        eventually(lambda: server.operator.list("terminals"))
        command.send_signal(signal.SIGINT)
    assert command.returncode == 130
    assert [server.operator.list(kind) for kind in ("cells", "models", "terminals")] == [[]] * 3
