"""What the experiments that run the slot loop share: rows, their timing, and uplink terminals."""

import math
from abc import abstractmethod
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import ClassVar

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

TRIAL_TERMINALS = 160
"""The most uplink terminals that a search tries settings on."""
# A block is one batch in each slot, and one task. These bound its terminals:
_BLOCK_TRACKS = 50
_BLOCK_ELEMENTS = 2**19  # of snapshots, by their size,
_BLOCK_COPY_BYTES = 2**29  # and by the copies of a large scheme.
_LONGEST_TRIAL_LEAD_IN = 32  # Chains and predictors have settled by then.
_SIZED_TERMINALS = 40
_SIZED_SLOTS = 4  # After as many others, for a scheme whose size may depend on the slots before.
_FEWEST_REPORTS = 2  # Of a terminal in a trial's scored slots,
_FEWEST_TRIAL_SLOTS = 8  # and the fewest of those slots.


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
        searched_ranks: those that a search within a budget tries.
        trial_slots: the fewest slots for which a trial of a setting serves its terminals.
    """

    searched_ranks: ClassVar[tuple[int, ...]]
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
            pilot_period=point.pilot_period or 1,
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

    def report_bits(self, data: Dataset, rows: Sequence[Row]) -> list[float]:
        """Return the mean bits of each row's report with its gains; NaN without a bit stream."""
        remembers = rows[0].request.method.remembers
        timing = Timing(_SIZED_SLOTS, _SIZED_SLOTS) if remembers else Timing(0, 1)
        members = range(_SIZED_TERMINALS // (4 if remembers else 1))
        count = max(TRIAL_TERMINALS, rows[0].point.terminals)
        runs = self.trial_runs(data, [row.with_timing(timing) for row in rows], count, members)
        return [run.uplink.tally.bits / max(run.uplink.tally.turns, 1) for run in runs]

    def merits(self, data: Dataset, rows: Sequence[Row], members: range) -> list[float]:
        """Try rows on some uplink terminals, and return each one's `merit`."""

        def for_trial(row: Row) -> Row:
            periods = max(_FEWEST_REPORTS, -(-_FEWEST_TRIAL_SLOTS // row.timing.period))
            return row.with_timing(shortened(row.timing, periods, self.trial_slots))

        rows = list(map(for_trial, rows))
        runs = self.trial_runs(data, rows, max(TRIAL_TERMINALS, rows[0].point.terminals), members)
        # A run's messages gather beliefs, so each is dropped after its turn.
        return [self.merit(data, row, runs.pop(0)) for row in rows]
