"""Many terminals against one base station, on a fixed schedule.

The schedule does not wait for the server, and latency counts from the time at which a report was
due. A slow server, or a fleet that cannot keep up, therefore shows as latency and not as less load.
"""

import heapq
import multiprocessing
import threading
import time
import warnings
from array import array
from collections import Counter
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple

import numpy as np

from common.channels.grids import as_grid
from common.children import follow_parent
from common.errors import GmmFeedbackError, GmmFeedbackWarning
from common.link.names import SNR_LIMIT_DB
from common.mimo.pilots import observe
from common.parallel import single_threaded_blas
from common.protocol.chain import Chain, DifferentialBody
from common.types import Complex, Progress, no_progress
from mt_client.connection import Connection
from mt_client.lean import LeanConnection
from mt_client.reporter import Cadence
from mt_client.terminal import Terminal

_RETRY_SECONDS = 10
_LONGEST_OVERRUN = 1  # Seconds past the end, after which late reports are given up.
_LONGEST_SLEEP = 0.2  # Seconds, so that a stop is noticed soon.
_PROGRESS_SECONDS = 0.1


@dataclass(frozen=True)
class Plan:
    """What a fleet does.

    Attributes:
        snr_db: the values that each terminal draws its SNR from.
        rate: reports a second of each terminal.
        duration: in seconds.
        connections: in each of the `processes`.
        lifetime: the mean seconds until a terminal leaves and another comes; None to stay.
        read_back: the share of reports whose recorded index is fetched again, for scoring.
        stay: leave the terminals attached at the end.
        report_bytes: the size of each body; by default the index alone.
        report_gain: also send gains, for the scheduler.
        differential, predict, combining, report_period, pilot_period, pilot_density: as for a
            `Terminal`.
        own_gains_db: for near and far terminals, what each track adds to the SNR. A terminal then
            stays on one track.
    """

    url: str
    cell: str
    attach_key: str | None
    terminals: int
    snr_db: tuple[float, ...]
    rate: float
    duration: float
    lifetime: float | None = None
    read_back: float = 0.0
    stay: bool = False
    processes: int = 1
    connections: int = 4
    seed: int | None = None
    report_bytes: int | None = None
    report_gain: bool = False
    own_gains_db: tuple[float, ...] = ()
    differential: bool = False
    predict: int = 0
    report_period: int = 1
    pilot_period: int = 1
    pilot_density: float = 1.0
    combining: bool = False

    def terminal_options(self, turn: int) -> dict[str, Any]:
        """Return the keyword arguments of a `Terminal` whose `report_turn` is given."""
        names = ("report_bytes", "report_gain", "differential", "predict", "combining")
        periods = ("report_period", "pilot_period", "pilot_density")
        return {name: getattr(self, name) for name in (*names, *periods)} | {"report_turn": turn}


class Recorded(NamedTuple):
    """A report as the base station recorded it, and the band that it was for."""

    model: str
    snr_db: float
    channel: int
    body: bytes | Chain


@dataclass
class Tally:
    """What happened in a run.

    Attributes:
        attachments: how many terminals attached.
        bytes_sent, bytes_received: of the reports alone, with their HTTP headers.
        misread: reports that the base station recorded otherwise than they were sent.
        unsent: reports that were still due when the time was up.
        was_stopped: whether Ctrl-C ended the run.
        errors, warnings: how often each message came.
        downloads: how often each model was downloaded, counted as if there were no cache.
        recorded: the reports that were read back.
        latencies: of each report, in seconds from when it was due.
        seconds: how long each connection ran.
    """

    attachments: int = 0
    bytes_sent: int = 0
    bytes_received: int = 0
    misread: int = 0
    unsent: int = 0
    was_stopped: int = False
    errors: Counter[str] = field(default_factory=Counter)
    warnings: Counter[str] = field(default_factory=Counter)
    downloads: Counter[str] = field(default_factory=Counter)
    recorded: list[Recorded] = field(default_factory=list)
    latencies: "array[float]" = field(default_factory=lambda: array("f"))
    seconds: list[float] = field(default_factory=list)

    @classmethod
    def merged(cls, parts: list["Tally"]) -> "Tally":
        """Add up the tallies of several connections."""
        total = cls()
        for name in (entry.name for entry in fields(cls)):
            empty = getattr(total, name)
            setattr(total, name, sum((getattr(part, name) for part in parts), empty))
        return total


def _read_back(terminal: Terminal, model: str, band: int, tally: Tally) -> None:
    state = terminal.state()
    body = bytes.fromhex(state["body"] or "")
    if (state["model"], body) != (model, terminal.last_body):
        tally.misread += 1
    if not isinstance(terminal.last_body, DifferentialBody):
        if body:
            tally.recorded.append(Recorded(state["model"], terminal.snr_db, band, body))
    elif terminal.chain.is_open:  # Otherwise it has been asked to start again.
        if state["chain_check"] != terminal.chain.check:
            tally.misread += 1
        tally.recorded.append(Recorded(model, terminal.snr_db, band, terminal.chain))


def report_and_count(
    terminal: Terminal,
    observation: Complex,
    tally: Tally,
    connection: Connection,
    due: float,
    band: int | None,
    slot: int | None = None,
) -> bool:
    """Give a terminal an observation. If it sends a report, count that, and return True.

    Args:
        terminal: it uses `connection`.
        observation: of its pilots.
        tally: gets the report's latency and bytes.
        connection: whose bytes are counted.
        due: when the report was due, on the monotonic clock.
        band: if the report is to be read back, the number of the channel that it describes.
        slot: its number, if that is to be sent.
    """
    model = terminal.gmm.model
    sent_before = connection.bytes_sent
    received_before = connection.bytes_received
    if terminal.report(observation, slot=slot) is None:
        return False
    tally.latencies.append(time.monotonic() - due)
    tally.bytes_sent += connection.bytes_sent - sent_before
    tally.bytes_received += connection.bytes_received - received_before
    if terminal.gmm.model != model:
        tally.downloads[terminal.gmm.model] += 1
    if band is not None:
        _read_back(terminal, model, band, tally)
    return True


class _Seat(NamedTuple):
    """The terminal that now has one of the fleet's places, when it leaves, and its track."""

    terminal: Terminal
    leaves_at: float
    first_track: int


class _Crew:
    """The terminals that share one thread and one connection. Times count from the run's start."""

    def __init__(self, plan: Plan, channels: Complex, number: int, stop: threading.Event) -> None:
        self._plan = plan
        self._grid = as_grid(channels)
        self._stop = stop
        self._rng = np.random.default_rng(None if plan.seed is None else [plan.seed, number])
        self._connection = LeanConnection(plan.url, _RETRY_SECONDS)
        # The fleet's places are dealt out to the crews in turn.
        self._places = range(number, plan.terminals, plan.processes * plan.connections)
        self._seats: dict[int, _Seat] = {}
        self.tally = Tally()

    def _attach(self, place: int, now: float) -> None:
        plan = self._plan
        snr_db = float(self._rng.choice(plan.snr_db))
        track = place % len(self._grid)
        if plan.own_gains_db:
            if place in self._seats:  # A newcomer stands somewhere else.
                track = (self._seats[place].first_track + plan.terminals) % len(self._grid)
            snr_db = float(np.clip(snr_db + plan.own_gains_db[track], -SNR_LIMIT_DB, SNR_LIMIT_DB))
        options = plan.terminal_options(plan.report_period - plan.pilot_period)
        terminal = Terminal(self._connection, plan.cell, snr_db, plan.attach_key, **options)
        lifetime = self._rng.exponential(plan.lifetime) if plan.lifetime else np.inf
        self._seats[place] = _Seat(terminal, now + lifetime, track)
        self.tally.attachments += 1
        self.tally.downloads[terminal.gmm.model] += 1

    def attach_all(self) -> None:
        for place in self._places:
            if not self._stop.is_set():
                self._attach(place, 0)
        if self._seats:  # Encode once, so that any compiled code is loaded before the clock starts.
            terminal, _, track = next(iter(self._seats.values()))
            terminal.encode(
                observe(self._grid[track, 0], terminal.pilots, terminal.snr_db, self._rng)
            )

    def _report(self, place: int, turn: int, due: float, start: float) -> None:
        if due > self._seats[place].leaves_at:
            leaving = self._seats[place].terminal
            self._attach(place, due)
            leaving.close()
        terminal, _, first_track = self._seats[place]
        plan = self._plan
        ahead = Cadence(plan.report_period).middle(plan.predict) if plan.predict else 0

        # A terminal follows a track to its end, a period of it for each report, then takes another.
        tracks, slots = self._grid.shape[:2]
        first = turn * plan.report_period
        for step in range(first, first + plan.report_period, plan.pilot_period):
            lap, slot = divmod(step, slots)
            if slot < plan.pilot_period and not plan.own_gains_db:
                terminal.forget()  # It is on another track now.
            track = first_track
            if not plan.own_gains_db:
                track = (track + lap * plan.terminals) % tracks
            band = self._grid[track, slot]
            snr_db = max(terminal.snr_db + 10 * np.log10(plan.pilot_density), -SNR_LIMIT_DB)
            observation = observe(band, terminal.pilots, snr_db, self._rng)
            described = track * slots + min(slot + ahead, slots - 1)
            scored = described if self._rng.random() < plan.read_back else None
            report_and_count(
                terminal, observation, self.tally, self._connection, start + due, scored
            )

    def _due(self, place: int, turn: int) -> float:
        """Return when a report is due. The places are spread evenly over each period."""
        return (place / self._plan.terminals + turn) / self._plan.rate

    def run(self) -> None:
        plan = self._plan
        start = time.monotonic()
        queue = [(self._due(place, 0), place, 0) for place in self._seats]
        while queue:
            due, place, turn = queue[0]
            if due >= plan.duration:
                break
            heapq.heapreplace(queue, (self._due(place, turn + 1), place, turn + 1))
            while (early := start + due - time.monotonic()) > 0 and not self._stop.is_set():
                time.sleep(min(early, _LONGEST_SLEEP))
            if self._stop.is_set():
                break
            if time.monotonic() - start > plan.duration + _LONGEST_OVERRUN:
                self.tally.unsent += 1
                continue
            try:
                self._report(place, turn, due, start)
            except GmmFeedbackError as error:
                self.tally.errors[str(error)] += 1
        elapsed = time.monotonic() - start
        self.tally.seconds.append(elapsed if self._stop.is_set() else max(elapsed, plan.duration))

    def leave(self) -> None:
        for seat in self._seats.values():
            seat.terminal.close(detach=not self._plan.stay)
        self._connection.close()


def _run_process(plan: Plan, channels: Complex, process: int, gate: Any, stop: Any) -> Tally:
    first = process * plan.connections
    crews = [
        _Crew(plan, channels, first + connection, stop) for connection in range(plan.connections)
    ]
    with (
        single_threaded_blas(),
        ThreadPoolExecutor(len(crews)) as threads,
        warnings.catch_warnings(record=True) as raised,
    ):
        try:
            list(threads.map(_Crew.attach_all, crews))
            gate.wait()  # Nobody reports until everybody is attached.
            list(threads.map(_Crew.run, crews))
            gate.wait()
        except threading.BrokenBarrierError:
            pass
        except BaseException:
            stop.set()
            gate.abort()
            raise
        finally:
            list(threads.map(_Crew.leave, crews))
    doubts = Counter(
        str(warning.message) for warning in raised if warning.category is GmmFeedbackWarning
    )
    return Tally.merged([Tally(warnings=doubts), *(crew.tally for crew in crews)])


# A barrier and an event can reach a pool's process only as it starts, not with a call.
_inherited: tuple[Any, ...] = ()


def _adopt(gate: Any, stop: Any) -> None:
    global _inherited
    _inherited = gate, stop
    follow_parent()


def _run_child(plan: Plan, channels: Complex, process: int) -> Tally:
    return _run_process(plan, channels, process, *_inherited)


def run_fleet(plan: Plan, channels: Complex, progress: Progress = no_progress) -> Tally:
    """Run `plan` on downlink `channels`, which the terminals go through in turns.

    Ctrl-C ends the run early and still returns what happened.
    """
    context = multiprocessing.get_context("spawn")
    gate = context.Barrier(plan.processes)
    stop = context.Event()
    with ProcessPoolExecutor(plan.processes, context, _adopt, (gate, stop)) as pool:
        runs = [
            pool.submit(_run_child, plan, channels, process) for process in range(plan.processes)
        ]
        started = time.monotonic()
        try:
            while not all(run.done() for run in runs):
                time.sleep(_PROGRESS_SECONDS)
                progress(min((time.monotonic() - started) / plan.duration, 0.99))
        except KeyboardInterrupt:
            stop.set()
        return Tally.merged([run.result() for run in runs])
