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
from common.mimo.pilots import observe
from common.parallel import single_threaded_blas
from common.types import Complex, Progress, no_progress
from mt_client.lean import LeanConnection
from mt_client.terminal import Terminal

_RETRY_SECONDS = 10
_LONGEST_OVERRUN = 30


@dataclass(frozen=True)
class Plan:
    """What a fleet does.

    Attributes:
        snr_db: the values that each terminal draws its SNR from.
        rate: reports a second of each terminal.
        lifetime: the mean seconds until a terminal leaves and another comes; None to stay.
        read_back: the share of reports whose recorded index is fetched again, for scoring.
        stay: leave the terminals attached at the end.
        report_bytes: the size of each body; by default the index alone.
        report_gain: also send gains, for the scheduler.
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


class Recorded(NamedTuple):
    """A report as the base station recorded it, and the band that it was for."""

    model: str
    snr_db: float
    channel: int
    body: bytes


@dataclass
class Tally:
    """What happened. The byte counts are of the reports alone, with their HTTP headers."""

    attachments: int = 0
    bytes_sent: int = 0
    bytes_received: int = 0
    misread: int = 0
    errors: Counter[str] = field(default_factory=Counter)
    warnings: Counter[str] = field(default_factory=Counter)
    downloads: Counter[str] = field(default_factory=Counter)
    recorded: list[Recorded] = field(default_factory=list)
    latencies: "array[float]" = field(default_factory=lambda: array("f"))
    seconds: list[float] = field(default_factory=list)

    @classmethod
    def merged(cls, parts: list["Tally"]) -> "Tally":
        whole = cls()
        for name in (one.name for one in fields(cls)):
            setattr(whole, name, sum((getattr(part, name) for part in parts), getattr(whole, name)))
        return whole


class _Crew:
    """The terminals that share one thread and one connection."""

    def __init__(self, plan: Plan, channels: Complex, number: int, stop: threading.Event) -> None:
        self._plan, self._grid, self._stop = plan, as_grid(channels), stop
        self._rng = np.random.default_rng(None if plan.seed is None else [plan.seed, number])
        self._connection = LeanConnection(plan.url, _RETRY_SECONDS)
        self._slots = range(number, plan.terminals, plan.processes * plan.connections)
        self._terminals: dict[int, tuple[Terminal, float]] = {}
        self.tally = Tally()

    def _attach(self, slot: int, now: float) -> None:
        plan = self._plan
        snr_db = float(self._rng.choice(plan.snr_db))
        terminal = Terminal(
            self._connection,
            plan.cell,
            snr_db,
            plan.attach_key,
            report_bytes=plan.report_bytes,
            report_gain=plan.report_gain,
        )
        stays = self._rng.exponential(plan.lifetime) if plan.lifetime else np.inf
        self._terminals[slot] = terminal, now + stays
        self.tally.attachments += 1
        self.tally.downloads[terminal.gmm.model] += 1

    def attach_all(self) -> None:
        for slot in self._slots:
            if not self._stop.is_set():
                self._attach(slot, 0)
        for terminal, _ in list(self._terminals.values())[:1]:  # Load any compiled code in time.
            terminal.encode(observe(self._grid[0, 0], terminal.pilots, terminal.snr_db, self._rng))

    def _report(self, slot: int, turn: int, due: float, start: float) -> None:
        if due > self._terminals[slot][1]:
            leaving = self._terminals[slot][0]
            self._attach(slot, due)
            leaving.close()
        terminal, tally, link = self._terminals[slot][0], self.tally, self._connection
        # A terminal follows a track to its end, one slot of it a report, then takes up another.
        (tracks, length), (lap, moment) = self._grid.shape[:2], divmod(turn, self._grid.shape[1])
        track = (slot + lap * self._plan.terminals) % tracks
        observation = observe(
            self._grid[track, moment], terminal.pilots, terminal.snr_db, self._rng
        )
        model, sent, received = terminal.gmm.model, link.bytes_sent, link.bytes_received
        terminal.report(observation)
        tally.latencies.append(time.monotonic() - start - due)
        if terminal.gmm.model != model:
            tally.downloads[terminal.gmm.model] += 1
        tally.bytes_sent += link.bytes_sent - sent
        tally.bytes_received += link.bytes_received - received
        if self._rng.random() < self._plan.read_back:
            state = terminal.state()
            body = bytes.fromhex(state["body"] or "")
            tally.misread += (state["model"], body) != (model, terminal.last_body)
            if body:
                tally.recorded.append(
                    Recorded(state["model"], terminal.snr_db, track * length + moment, body)
                )

    def run(self) -> None:
        plan, start = self._plan, time.monotonic()
        schedule = [(slot / plan.terminals / plan.rate, slot, 0) for slot in self._terminals]
        while schedule and schedule[0][0] < plan.duration:
            due, slot, turn = schedule[0]
            following = (slot / plan.terminals + turn + 1) / plan.rate
            heapq.heapreplace(schedule, (following, slot, turn + 1))
            while (early := start + due - time.monotonic()) > 0 and not self._stop.is_set():
                time.sleep(min(early, 0.2))
            if self._stop.is_set():
                break
            if time.monotonic() - start > plan.duration + _LONGEST_OVERRUN:
                self.tally.errors["not sent: the fleet fell too far behind its schedule"] += 1
                continue
            try:
                self._report(slot, turn, due, start)
            except GmmFeedbackError as error:
                self.tally.errors[str(error)] += 1
        elapsed = time.monotonic() - start
        self.tally.seconds.append(elapsed if self._stop.is_set() else max(elapsed, plan.duration))

    def leave(self) -> None:
        for terminal, _ in self._terminals.values():
            terminal.close(detach=not self._plan.stay)
        self._connection.close()


def _run_process(plan: Plan, channels: Complex, process: int, gate: Any, stop: Any) -> Tally:
    first = process * plan.connections
    crews = [_Crew(plan, channels, first + n, stop) for n in range(plan.connections)]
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
    doubts = Counter(str(one.message) for one in raised if one.category is GmmFeedbackWarning)
    return Tally.merged([Tally(warnings=doubts), *(crew.tally for crew in crews)])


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
    gate, stop = context.Barrier(plan.processes), context.Event()
    with ProcessPoolExecutor(plan.processes, context, _adopt, (gate, stop)) as pool:
        runs = [pool.submit(_run_child, plan, channels, n) for n in range(plan.processes)]
        started = time.monotonic()
        try:
            while not all(run.done() for run in runs):
                time.sleep(0.1)
                progress(min((time.monotonic() - started) / plan.duration, 0.99))
        except KeyboardInterrupt:
            stop.set()
        return Tally.merged([run.result() for run in runs])
