"""`simulate`: cells that do not hear each other, each with a scheduler and full buffers."""

import contextlib
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from common.errors import InvalidInputError
from common.link.names import Link
from common.types import Real
from gmmfb.channels.dataset import Dataset, Needs, TrackGenerator
from gmmfb.config.settings import Group, Kind, Point
from gmmfb.config.sweep import Sweep
from gmmfb.experiments.rows import Row, acquisition_for, captured_power, figure_arrays, joined
from gmmfb.experiments.slot_experiment import SlotExperiment, shortened
from gmmfb.fitting.disk_cache import Arrays
from gmmfb.simulator.calibration_run import CalibrationRun
from gmmfb.simulator.cells import Cell, LocalCell
from gmmfb.simulator.csi_buffer import CsiMeter
from gmmfb.simulator.live import Station
from gmmfb.simulator.loop import Trial, run
from gmmfb.simulator.multi_user import MultiUserDownlink
from gmmfb.simulator.uplink import FeedbackUplink

# Fairness takes time to settle, and the outer loop longer, so a cell runs for at least this long.
_SLOTS_PER_TERMINAL = {"shannon": 4, "nr": 8}
_FEWEST_SLOTS = 40
_CALIBRATION_TERMINALS = 100
_NR_METRICS = ("cell_throughput", "edge_throughput", "ideal_throughput", "block_errors")


@contextlib.contextmanager
def cells_for(data: Dataset, row: Row, count: int, url: str | None) -> Iterator[list[Cell]]:
    """Open a row's cells: in this process, or on the base station at `url`."""
    if url is None:
        band_shape = data.source().band_shape
        yield [LocalCell(row.calibration, band_shape, row.timing.delay) for _ in range(count)]
        return
    assert row.setup.scheme.service_model is not None
    options = {"differential": True, "report_bytes": row.point.report_bytes}
    options = options if row.request.method.remembers else {}
    with Station(url) as station:
        model = station.import_model(row.setup.scheme.service_model)
        caution = row.calibration.caution
        yield [
            station.enter_context(station.new_cell(model, caution, lambda terminal: options))
            for _ in range(count)
        ]


class ScheduledCell(SlotExperiment):
    """The scored terminals fill as many cells as they can."""

    name: ClassVar[Kind] = "simulate"
    description = "a closed loop"
    metrics: ClassVar[tuple[str, ...]] = (
        "cell_rate",
        "edge_rate",
        "expected_rate",
        *_NR_METRICS,
        "sgcs",
        "nmse",
    )
    shown_metrics = ("sgcs", "nmse")
    setting_groups: ClassVar[tuple[Group, ...]] = ("loop",)
    always_used = ("terminals", "predict")  # Gains are measured on the predicted channel.
    in_loop = True
    terminals = 10
    titled_by: ClassVar[tuple[str, ...]] = ("pilots", "snr_db", "bits", "terminals", "delay")
    trial_slots = 40

    def usual_metrics(self, link: Link = "shannon") -> tuple[str, ...]:
        """Return the cell's and its edge's rate, after NR's figures under its link."""
        return _NR_METRICS * (link == "nr") + ("cell_rate", "edge_rate")

    def call_defaults(self, stated: dict[str, Any], methods: list[str]) -> dict[str, Any]:
        """Also plot the cell's figure and its edge's."""
        is_nr = set(np.ravel(stated.get("link", "shannon"))) == {"nr"}
        metrics = self.usual_metrics("nr" if is_nr else "shannon")[:2]
        return super().call_defaults(stated, methods) | {"metric": metrics}

    def completed(self, sweep: Sweep) -> Sweep:
        """Refuse NR's metrics under Shannon's link."""
        for metric in set(sweep.metric or ()).intersection(_NR_METRICS):
            if "nr" not in sweep.link:
                raise InvalidInputError(
                    f"{metric} needs link adaptation; give link=nr, or use cell_rate"
                )
        return sweep

    def needs(self, sweep: Sweep) -> Needs:
        """Ask for tracks, by default of the 5G cell."""
        return super().needs(sweep)._replace(tracks=True, scenario="nr")

    def served_slots(self, point: Point) -> int:
        """Return whole rounds, so that terminals which take turns get equal shares."""
        rounds = max(_SLOTS_PER_TERMINAL[point.link], math.ceil(_FEWEST_SLOTS / point.terminals))
        return rounds * point.terminals

    def calibrate(self, data: Dataset, row: Row) -> Row:
        """Learn a method's errors and its caution, on uplink cells under the run's own timing."""
        size = row.point.terminals
        count = _CALIBRATION_TERMINALS
        if isinstance(data.scored, TrackGenerator):  # A small run does not wait for a large one.
            count = max(min(count, data.scored.count), size)
        else:
            count = min(max(count, size), len(data.train))
        if count >= size and data.train.shape[2] == data.source().band_shape[0]:
            short = row.with_timing(shortened(row.timing, 1, self.served_slots(row.point)))
            [trial] = self.trial_runs(data, [short], count, range(count // size * size))
            calibration = trial.with_errors(row.calibration)
            if not row.request.method.takes_turns:
                calibration = trial.with_caution(calibration)
            row = replace(row, calibration=calibration)
        return super().calibrate(data, row)

    def work(self, row: Row, part: range | None = None) -> int:
        """Also count the slots of the calibration."""
        if part is None:
            return _CALIBRATION_TERMINALS * self.served_slots(row.point)
        return super().work(row, part)

    def measure(
        self, data: Dataset, rows: Sequence[Row], part: Any, url: str | None = None
    ) -> list[Arrays]:
        """Run rows side by side on a block of cells."""
        scene = self.scene(data, rows[0].point)
        terminals = np.array(part)
        members = terminals.reshape(-1, rows[0].point.terminals).tolist()
        acquisition = acquisition_for(rows, scene, terminals)
        uplinks = [FeedbackUplink(row.setup) for row in rows]
        downlinks = []
        with contextlib.ExitStack() as opened:
            for row in rows:
                cells = opened.enter_context(cells_for(data, row, len(members), url))
                takes_turns = row.request.method.takes_turns
                meter = CsiMeter(row.timing)
                downlinks.append(MultiUserDownlink(cells, scene, terminals, takes_turns, meter))
            run([Trial(acquisition, *ends) for ends in zip(uplinks, downlinks, strict=True)])
        return [
            downlink.values()
            | row.tally_of(uplink)
            | {"pilots_per_slot": np.array(list(map(uplink.overhead.per_slot, members)))}
            for row, uplink, downlink in zip(rows, uplinks, downlinks, strict=True)
        ]

    def join(self, data: Dataset, row: Row, parts: Sequence[Arrays]) -> Arrays:
        """Sum the terminals' rates up by cells."""

        def by_cell(name: str) -> Real:
            return joined(parts, name).reshape(-1, row.point.terminals).sum(axis=1)

        values = {
            "cell_rate": by_cell("shannon"),
            "terminal_rate": joined(parts, "shannon"),
            "expected_rate": by_cell("expected"),
            "terminal_expected": joined(parts, "expected"),
        }
        for name in ("sgcs", "nmse"):
            if not np.isnan(joined(parts, name)).all():
                values[name] = joined(parts, name)
        figures = row.costs(parts) | captured_power(row, self.scene(data, row.point))
        if row.point.link == "nr":
            blocks = joined(parts, "blocks")
            values |= {
                "cell_throughput": by_cell("throughput"),
                "terminal_throughput": joined(parts, "throughput"),
                "ideal_throughput": by_cell("ideal"),
                "terminal_ideal": joined(parts, "ideal"),
                "block_errors": by_cell("lost_blocks") / np.maximum(by_cell("blocks"), 1e-30),
                "terminal_block_errors": joined(parts, "lost_blocks") / np.maximum(blocks, 1e-30),
            }
            if blocks.any():
                figures["top_mcs_share"] = joined(parts, "top_blocks").sum() / blocks.sum()
        if not row.request.method.takes_turns:
            figures["caution"] = row.calibration.caution
        return values | figure_arrays(figures, self.scene(data, row.point), parts)

    def merit(self, data: Dataset, row: Row, run: CalibrationRun) -> float:
        """Return the cells' throughput, or under Shannon's link their rate."""
        rates = run.rates(run.with_errors(row.calibration), row.request.method.takes_turns)
        return float((rates.throughput if row.point.link == "nr" else rates.shannon).sum())
