"""A fleet that keeps step with its cell's slots: the simulator's loop, with real terminals."""

import time
import warnings
from collections import deque
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from bs_server.design.scheduling.reports import Schedule
from common.errors import GmmFeedbackError, GmmFeedbackWarning
from common.parallel import single_threaded_blas
from common.types import Complex, Integers, Progress
from gmmfb.channels.scene import Scene
from gmmfb.simulator.cells import Acks, Backlog
from gmmfb.simulator.live import LiveCell, Station
from gmmfb.simulator.loop import Trial, step
from gmmfb.simulator.messages import Message
from gmmfb.simulator.multi_user import MultiUserDownlink
from gmmfb.simulator.phy_abstraction import Rates
from gmmfb.terminal.acquisition import ChannelAcquisition, SlotState
from gmmfb.terminal.timing import Timing
from mt_client.fleet import Plan, Tally, report_and_count


@dataclass(frozen=True)
class Steps:
    """How a fleet's cell is scheduled.

    Attributes:
        scene: the tracks, of which a cell's worth is played at a time.
        timing: the course of each such cell.
        rate: slots a second.
        caution: the scheduler's.
        once: stop when all tracks have been played.
    """

    scene: Scene
    timing: Timing
    rate: float
    caution: float
    once: bool


@dataclass
class Played:
    """What came of a run.

    Attributes:
        tally: of the reports.
        bands: the channels that the reports in `tally.recorded` describe.
        slots: how many were played,
        scored: how many of those were scheduled,
        served: and in how many of those somebody was served.
        sums: each of `Rates`, summed over the terminals and the scheduled slots.
        is_whole: all tracks have been played.
    """

    tally: Tally = field(default_factory=Tally)
    bands: list[Complex] = field(default_factory=list)
    slots: int = 0
    scored: int = 0
    served: int = 0
    sums: dict[str, float] = field(default_factory=lambda: dict.fromkeys(vars(Rates.zeros(0)), 0))
    is_whole: bool = False


class _Cell(LiveCell):
    """The fleet's cell. A request that fails is counted, and its slot serves nobody."""

    played: Played
    subbands: int

    def schedule(self, slot: int, acks: Acks, backlog: Backlog) -> Schedule:
        try:
            # Others' terminals may share the cell. Their channels are unknown, so they get no data.
            schedule = super().schedule(slot, acks, dict.fromkeys(self.terminals, 1.0))
        except GmmFeedbackError as error:
            self.played.tally.errors[f"schedule: {error}"] += 1
            return Schedule([], np.zeros(0), [], [])
        self.played.served += bool(schedule.terminals)
        if schedule.precoders.shape[1] == self.subbands:
            return schedule
        return replace(schedule, precoders=schedule.precoders[:, :1])  # An index serves any band.


class _Terminals:
    """Real terminals in place of the simulator's `FeedbackUplink`. They send when a report is due.

    Attributes:
        lap_start: the number of the lap's first slot.
        due: the time at which the present slot was due.
    """

    def __init__(
        self, cell: _Cell, steps: Steps, plan: Plan, rng: np.random.Generator, station: Station
    ) -> None:
        self.timing = steps.timing
        self.lap_start = 0
        self.due = 0.0
        self._cell = cell
        self._scene = steps.scene
        self._plan = plan
        self._rng = rng
        self._connection = station.connection
        self._seen: deque[SlotState] = deque()

    def send(self, state: SlotState) -> None:
        if self.timing.has_reports(state.slot):
            self._seen.append(state)

    def _report(self, state: SlotState, place: int) -> None:
        played = self._cell.played
        number = int(state.terminals[place])
        terminal = self._cell.terminals[number]
        if state.slot == 0:
            terminal.forget()
        observation = state.observe(terminal.pilots, place, self._plan.pilot_density)
        is_scored = self._rng.random() < self._plan.read_back
        band = len(played.bands) if is_scored else None
        slot = self.lap_start + state.slot
        is_sent = report_and_count(
            terminal, observation, played.tally, self._connection, self.due, band, slot
        )
        if is_sent and is_scored:
            described = min(state.slot + self.timing.ahead, self.timing.slots - 1)
            played.bands.extend(self._scene.channels(described, np.array([number])))

    def arrivals(self, slot: int) -> list[Message]:
        if self._seen and self._seen[0].slot + self.timing.delay == slot:
            state = self._seen.popleft()
            for place in range(len(state.terminals)):
                try:
                    self._report(state, place)
                except GmmFeedbackError as error:
                    self._cell.played.tally.errors[str(error)] += 1
        return []  # They are at the base station already.


class _Run:
    """Plays one cell of tracks after another, by the clock."""

    def __init__(self, plan: Plan, steps: Steps, station: Station, progress: Progress) -> None:
        self.played = Played()
        self._plan = plan
        self._steps = steps
        self._station = station
        self._progress = progress
        self._rng = np.random.default_rng(plan.seed)
        self._start: float | None = None

    def _options(self, terminal: int) -> dict[str, Any]:
        return self._plan.terminal_options(self._steps.timing.cadence(terminal).turn)

    def _next_due(self) -> float | None:
        """Wait for the next slot, and return when it was due; None if the time is up."""
        now = time.monotonic()
        self._start = self._start or now
        due = self._start + self.played.slots / self._steps.rate
        end = self._start + self._plan.duration
        if due >= end or now >= end:
            return None
        time.sleep(max(due - now, 0))
        return due

    def _play(self, cell: _Cell, tracks: Integers) -> bool:
        """Play a cell to its end, or until the time is up. Tell whether it has ended."""
        steps = self._steps
        timing = steps.timing
        downlink = MultiUserDownlink([cell], steps.scene, tracks)
        tally = self.played.tally
        tally.attachments += len(tracks)
        tally.downloads.update(terminal.gmm.model for terminal in cell.terminals.values())
        terminals = _Terminals(cell, steps, self._plan, self._rng, self._station)
        acquisition = ChannelAcquisition(steps.scene, tracks)
        if self._start is None:  # Encode once, so that compiled code is loaded before the clock.
            first = cell.terminals[tracks[0]]
            first.encode(
                acquisition.slot_state(0).observe(first.pilots, 0, self._plan.pilot_density)
            )
        try:
            for lap in range(timing.laps):
                terminals.lap_start = lap * timing.slots
                for slot in range(timing.slots):
                    if (due := self._next_due()) is None:
                        return False
                    terminals.due = due
                    step(Trial(acquisition, terminals, downlink), slot, terminals.lap_start)
                    self.played.slots += 1
                    self._progress(min(self.played.slots / self._expected_slots(), 0.99))
            return True
        finally:
            self.played.scored += downlink.slots
            for name, means in vars(downlink.means()).items():
                self.played.sums[name] += float(means.sum()) * downlink.slots

    def _cells(self) -> int:
        return max(self._steps.scene.source.terminals // self._plan.terminals, 1)

    def _expected_slots(self) -> float:
        steps = self._steps
        of_all_tracks = self._cells() * steps.timing.slots * steps.timing.laps
        return min(steps.rate * self._plan.duration, of_all_tracks if steps.once else np.inf)

    def play_all(self) -> None:
        """Play until the time is up, or with `once` until all tracks have been played."""
        plan = self._plan
        number = 0
        goes_on = True
        while goes_on:
            cell = _Cell(
                self._station, plan.cell, plan.attach_key, self._steps.caution, self._options
            )
            cell.played = self.played
            cell.subbands = self._steps.scene.source.band_shape[0]
            tracks = number % self._cells() * plan.terminals + np.arange(plan.terminals)
            goes_on = False
            try:
                has_ended = self._play(cell, tracks)
                number += has_ended
                self.played.is_whole = number >= self._cells()
                is_done = self._steps.once and self.played.is_whole
                goes_on = has_ended and not is_done and self._next_due() is not None
            finally:
                self.played.tally.seconds = [time.monotonic() - (self._start or time.monotonic())]
                if goes_on or not plan.stay:
                    cell.close()


def run_in_step(plan: Plan, steps: Steps, progress: Progress) -> Played:
    """Run a fleet and its schedule. Ctrl-C ends the run early and still returns what happened."""
    with (
        single_threaded_blas(),
        Station(plan.url) as station,
        warnings.catch_warnings(record=True) as raised,
    ):
        run = _Run(plan, steps, station, progress)
        try:
            run.play_all()
        except KeyboardInterrupt:
            run.played.tally.was_stopped = True
    doubts = [str(one.message) for one in raised if one.category is GmmFeedbackWarning]
    run.played.tally.warnings.update(doubts)
    return run.played
