"""`compare`: each terminal is served alone, with the precoder of its last report."""

from collections.abc import Sequence

import numpy as np

from common.link.mcs import EFFICIENCIES
from common.link.names import MOST_LAYERS, Link
from gmmfb.channels.dataset import Dataset
from gmmfb.config.settings import Point
from gmmfb.config.sweep import Sweep
from gmmfb.experiments.rows import Row, acquisition_for, captured_power, figure_arrays, joined
from gmmfb.experiments.slot_experiment import SlotExperiment
from gmmfb.fitting.disk_cache import Arrays
from gmmfb.simulator.calibration_run import CalibrationRun
from gmmfb.simulator.loop import Trial, run
from gmmfb.simulator.single_user import SingleUserDownlink
from gmmfb.simulator.uplink import FeedbackUplink

_LAYER_METRICS = tuple(f"sgcs_{layer}" for layer in range(1, MOST_LAYERS + 1))
_SERVED_SLOTS = 16


def _downlink(row: Row) -> SingleUserDownlink:
    return SingleUserDownlink(row.timing.delay, row.calibration.usual_channel)


class SingleUser(SlotExperiment):
    """Every terminal has every slot to itself."""

    name = "compare"
    description = "single-user methods"
    metrics = ("mean_nse", "p_above", "throughput", "sgcs", *_LAYER_METRICS, "nmse")
    shown_metrics = ("throughput", "sgcs", "nmse")
    trial_slots = 1

    def usual_metrics(self, link: Link = "shannon") -> tuple[str, ...]:
        """Return the nSE's, after NR's throughput under its link."""
        return ("throughput",) * (link == "nr") + ("mean_nse", "p_above")

    def columns(self, point: Point) -> dict[str, object]:
        """Say that one terminal is served at a time."""
        return super().columns(point) | {"terminals": 1}

    def usual_x_axis(self, sweep: Sweep, metric: str) -> str:
        """Show the nSE's distribution, as the paper does."""
        return "ccdf" if metric in self.usual_metrics() else "bits"

    def served_slots(self, point: Point) -> int:
        """Return a few, since there is no scheduler that must settle."""
        return _SERVED_SLOTS

    def measure(
        self, data: Dataset, rows: Sequence[Row], part: range, url: str | None = None
    ) -> list[Arrays]:
        """Run rows side by side on a block of terminals."""
        acquisition = acquisition_for(rows, self.scene(data, rows[0].point), np.array(part))
        uplinks = [FeedbackUplink(row.setup) for row in rows]
        downlinks = list(map(_downlink, rows))
        run([Trial(acquisition, *ends) for ends in zip(uplinks, downlinks, strict=True)])
        return [
            downlink.values()
            | row.tally_of(uplink)
            | {"pilots_per_slot": np.full(len(part), uplink.overhead.per_slot(part[:1]))}
            for row, uplink, downlink in zip(rows, uplinks, downlinks, strict=True)
        ]

    def join(self, data: Dataset, row: Row, parts: Sequence[Arrays]) -> Arrays:
        """Join the blocks, and keep the values that mean something."""
        layers = joined(parts, "layers")
        names = ["sgcs"] if data.eigenvectors else ["sgcs", "nse", "nmse"]
        figures = row.costs(parts) | captured_power(row, self.scene(data, row.point))
        if layers.max() <= MOST_LAYERS:  # No codeword of NR has more.
            names += _LAYER_METRICS if data.eigenvectors else ("throughput", *_LAYER_METRICS)
        if not data.eigenvectors:
            # Only the highest MCS can give a layer more than the one below it does without errors.
            is_top = joined(parts, "throughput") > layers * EFFICIENCIES[-2]
            figures["top_mcs_share"] = np.mean(is_top)
        values = {name: joined(parts, name) for name in names}
        scene = None if data.eigenvectors else self.scene(data, row.point)
        known = {name: by_band for name, by_band in values.items() if not np.isnan(by_band).all()}
        return known | figure_arrays(figures, scene, parts)

    def merit(self, data: Dataset, row: Row, run: CalibrationRun) -> float:
        """Return the SGCS of eigenvectors, or else the main figure of the row's link."""
        downlink = _downlink(row)
        run.replay(downlink)
        measure = "sgcs" if data.eigenvectors else "throughput" if row.point.link == "nr" else "nse"
        return float(np.nan_to_num(downlink.values()[measure]).mean(axis=1).sum())
