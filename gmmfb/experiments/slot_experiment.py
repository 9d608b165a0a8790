"""What the experiments that run the slot loop share: rows, their timing, and uplink terminals."""

import math
from abc import abstractmethod
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple

import numpy as np

from common.errors import InvalidInputError
from common.parallel import blocks
from common.types import Complex
from gmmfb.channels.dataset import Dataset
from gmmfb.channels.uplink_terminals import held_whole, uplink_scene
from gmmfb.config.settings import Point
from gmmfb.experiments.experiment import Experiment
from gmmfb.experiments.rows import Request, Row, acquisition_for, context_of
from gmmfb.simulator.calibration_run import CalibrationRun, play_reports
from gmmfb.simulator.uplink import FeedbackUplink
from gmmfb.terminal.timing import Timing

_TRIAL_TERMINALS = 160  # The most uplink terminals that a search tries settings on.
# Each round's further terminals, and the `margin` and `most` of the settings that go into it.
_ROUNDS = ((20, 1, 0), (40, 0.15, 10), (60, 0.05, 4))
_TRIAL_BLOCK = 20
# A block is one batch in each slot, and one task. These bound its terminals:
_BLOCK_TRACKS = 50
_BLOCK_ELEMENTS = 2**19  # of snapshots, by their size,
_BLOCK_COPY_BYTES = 2**29  # and by the copies of a large scheme.
_LONGEST_TRIAL_LEAD_IN = 32  # Chains and predictors have settled by then.
_SIZED_TERMINALS = 40
_SIZED_SLOTS = 4  # After as many others, for a scheme whose size may depend on the slots before.
_FEWEST_REPORTS = 2  # Of a terminal in a trial's scored slots,
_FEWEST_TRIAL_SLOTS = 8  # and the fewest of those slots.


class Size(NamedTuple):
    """The mean bits of a report with its gain, NaN without a bit stream; and a burst's pilots."""

    bits: float
    pilots: float


class Trials(NamedTuple):
    """Some uplink terminals to try settings on, for the whole length of a run or only briefly."""

    members: range
    is_full_length: bool


class TrialResult(NamedTuple):
    """A setting's main figure in a trial, summed over the terminals; and the bits of its turns."""

    merit: float
    bits: float
    turns: int
    is_as_scored: bool = False


class Round(NamedTuple):
    """A round of a search.

    Attributes:
        parts: what each setting is tried on.
        margin: a setting goes into it if its merit so far is within this share of the best one's,
        most: and if it is among so many of the best.
        is_as_scored: it has the conditions that are scored, so it overrules the rounds without.
        needs_rate: its parts depend on the rate of files.
    """

    parts: Sequence[Hashable]
    margin: float
    most: int
    is_as_scored: bool = False
    needs_rate: bool = False


def shortened(timing: Timing, periods: int, fewest_served: int) -> Timing:
    """Return a timing that scores a few periods, in laps of `fewest_served` slots together."""
    scored = min(periods * timing.period, timing.scored)
    lead_in = min(timing.lead_in, max(_LONGEST_TRIAL_LEAD_IN, timing.period - 1))
    return replace(timing, lead_in=lead_in, scored=scored, laps=math.ceil(fewest_served / scored))


def _check_length(point: Point, slots: int) -> None:
    """Refuse a point that needs longer tracks."""
    remedy = "name a time axis, generate more slots"
    if (point.delay or 0) >= slots:
        raise InvalidInputError(
            f"a delay of {point.delay} needs tracks of more slots than that, and these have "
            f"{slots}; {remedy}, or lower the delay"
        )
    if point.fewest_slots > slots:
        raise InvalidInputError(
            f"a warm-up of {point.warm_up}, a report period of {point.report_period} and a delay "
            f"of {point.delay or 0} need tracks of {point.fewest_slots} slots, and these have "
            f"{slots}; {remedy}, or lower them"
        )
    if slots == 1 and (point.report_loss or point.predict):
        raise InvalidInputError(
            f"report_loss and predict need tracks of several slots, and these have 1; {remedy}, or "
            "drop them"
        )


class SlotExperiment(Experiment):
    """An experiment whose terminals observe, report and are served slot by slot.

    Attributes:
        trial_slots: the fewest slots for which a trial of a setting serves its terminals.
    """

    trial_slots: ClassVar[int]

    @abstractmethod
    def served_slots(self, point: Point) -> int:
        """Return for how many slots of endless tracks a point's terminals are served."""

    @abstractmethod
    def merit(self, data: Dataset, row: Row, run: CalibrationRun) -> float:
        """Return a trial's main figure, summed over its terminals."""

    def cell_size(self, point: Point) -> int:
        """Return how many terminals are served together."""
        return point.terminals if self.in_loop else 1

    def track_slots(self, data: Dataset) -> int | None:
        """Return the length of the scored tracks, or None if they are endless."""
        return data.source().slots

    def check(self, point: Point, data: Dataset) -> None:
        """Also refuse a point that needs longer tracks."""
        super().check(point, data)
        if slots := self.track_slots(data):
            _check_length(point, slots)

    def timing(self, point: Point, track_slots: int | None) -> Timing:
        """Work out the course of a point's run on tracks of some length."""
        timing = Timing(
            lead_in=point.warm_up,
            scored=self.served_slots(point),
            delay=point.delay or 0,
            period=point.report_period,
            loss=point.report_loss,
            predict=point.predict,
            seed=point.seed,
            pilot_period=point.pilot_period,
        ).fitted(track_slots)
        # Only a scheduler needs short tracks to be played again.
        return timing if self.in_loop else replace(timing, laps=1)

    def fit(self, data: Dataset, request: Request) -> Row:
        """Fit a point's scheme and its estimator."""
        point = request.point
        scene = self.scene(data, point)
        timing = self.timing(point, self.track_slots(data))

        def uplink() -> Complex:
            others = uplink_scene(data, point, scene, scene.source.terminals, timing.slots)
            everyone = np.arange(others.source.terminals)
            return others.source.grid(timing.slots, everyone) * others.scale

        context = context_of(data, request, self.levels(data, point, scene), uplink)
        return Row.fitted(request, context, timing)

    def calibrate(self, data: Dataset, row: Row) -> Row:
        """Let a method that is a function run on the scored tracks."""
        return row.on(self.scene(data, row.point))

    def work(self, row: Row, part: range | None = None) -> int:
        """Count the slots of single terminals in a block."""
        return len(part or ()) * row.timing.slots * row.timing.laps

    def shared_by(self, point: Point) -> Hashable:
        """Return what decides the terminals' channels, their noise and the slots with pilots."""
        at_snr = point.snr_db, point.of_median
        return self.name, at_snr, point.seed, point.speed, point.pilot_period, self.cell_size(point)

    def parts(self, data: Dataset, row: Row) -> Sequence[Hashable]:
        """Cut the scored terminals into blocks of whole cells."""
        source = data.source(row.point.speed)
        size = _BLOCK_TRACKS
        if row.timing.slots * row.timing.laps == 1:
            size = min(_BLOCK_ELEMENTS // int(np.prod(source.band_shape)), 20 * size)
        size = min(size, _BLOCK_COPY_BYTES // (2 * row.setup.copy_bytes + 1))
        cell = self.cell_size(row.point)
        cuts = blocks(source.terminals // cell * cell, max(size // cell, 1) * cell)
        return [range(cut.start, cut.stop) for cut in cuts]

    def trial_runs(
        self, data: Dataset, rows: Sequence[Row], count: int, members: range
    ) -> list[CalibrationRun]:
        """Let some of `count` uplink terminals report, for each row. They are never the scored."""
        point, method, _ = rows[0].request
        slots = max(row.timing.slots for row in rows)
        scored = self.scene(data, point)
        scene = uplink_scene(data, point, scored, count, slots, method.has_own_pilots)
        if scene.source.band_shape != scored.source.band_shape:
            raise InvalidInputError(
                "settings are chosen on the uplink, which has other subbands than the evaluation "
                "channels; keep as many of both with subbands, or drop the budget"
            )
        terminals = np.array(members) % scene.source.terminals  # A small set gives them again.
        scene = held_whole(scene, slots, terminals, method.has_own_pilots)
        rows = [row.on(scene) for row in rows]
        acquisition = acquisition_for(rows, scene, np.arange(len(members)))
        uplinks = [FeedbackUplink(row.setup, is_trial=True) for row in rows]
        return play_reports(acquisition, uplinks, self.cell_size(point))

    def sizes(self, data: Dataset, rows: Sequence[Row]) -> list[Size]:
        """Measure each row's reports and pilots, on a few uplink terminals."""
        request = rows[0].request
        has_past = request.method.remembers or not request.is_portable
        is_long = has_past and (self.track_slots(data) or 2 * _SIZED_SLOTS) >= 2 * _SIZED_SLOTS
        timing = Timing(_SIZED_SLOTS, _SIZED_SLOTS) if is_long else Timing(0, 1)
        members = range(_SIZED_TERMINALS // (4 if is_long else 1))
        count = max(_TRIAL_TERMINALS, request.point.terminals)
        runs = self.trial_runs(data, [row.with_timing(timing) for row in rows], count, members)
        return [
            Size(one.tally.bits / max(one.tally.turns, 1), one.overhead.per_slot([0]))
            for one in (run.uplink for run in runs)
        ]

    def rounds(self, data: Dataset, point: Point, files_per_second: float | None) -> list[Round]:
        """Return the rounds of a search, which each have further uplink terminals."""
        cell = self.cell_size(point)
        rounds: list[Round] = []
        first = 0
        for terminals, margin, most in _ROUNDS:
            cells = max(terminals // cell, 1)
            # At least two blocks, so that two cores have work.
            cuts = blocks(cells, min(max(_TRIAL_BLOCK // cell, 1), -(-cells // 2)))
            is_last = len(rounds) == len(_ROUNDS) - 1
            parts = [
                Trials(range(first + cut.start * cell, first + cut.stop * cell), is_last)
                for cut in cuts
            ]
            rounds.append(Round(parts, margin, most, is_as_scored=is_last))
            first += cells * cell
        return rounds

    def _for_trial(self, row: Row, part: Trials) -> Row:
        if part.is_full_length:
            return row
        periods = max(_FEWEST_REPORTS, -(-_FEWEST_TRIAL_SLOTS // row.timing.period))
        return row.with_timing(shortened(row.timing, periods, self.trial_slots))

    def trial_work(self, row: Row, part: Any) -> int:
        """Count the slots of single terminals in one part of a round."""
        return self.work(self._for_trial(row, part), part.members)

    def trials(self, data: Dataset, rows: Sequence[Row], part: Any) -> list[TrialResult]:
        """Try rows side by side on one part of a round."""
        rows = [self._for_trial(row, part) for row in rows]
        count = max(_TRIAL_TERMINALS, len(_ROUNDS) * self.cell_size(rows[0].point))
        runs = self.trial_runs(data, rows, count, part.members)
        results = []
        for row in rows:
            run = runs.pop(0)  # Its messages gather beliefs, so each is dropped after its turn.
            tally = run.uplink.tally
            results.append(TrialResult(self.merit(data, row, run), tally.bits, tally.turns))
        return results
