"""The multi-user methods: random groups of snapshots, each with joint precoders and a sum rate.

These methods are functions of all groups at once, so they do not run in the slot loop.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from common.channels.grids import bands_of
from common.errors import InvalidInputError
from common.link.names import Link
from common.mimo.rates import terminal_rates
from common.types import Complex
from gmmfb.channels.dataset import Dataset
from gmmfb.channels.scene import Scene
from gmmfb.channels.sources import Recorded
from gmmfb.channels.uplink_terminals import uplink_scene
from gmmfb.config.settings import Point, settings_of
from gmmfb.config.sweep import Sweep
from gmmfb.experiments.experiment import Experiment
from gmmfb.experiments.rows import Request, context_of, figure_arrays
from gmmfb.fitting.disk_cache import Arrays
from gmmfb.rng import stream
from gmmfb.schemes.case import Case
from gmmfb.schemes.functions import feedback_of, stated_costs
from gmmfb.terminal.timing import Timing

_MOST_GROUPS = 500  # More barely narrow the interval.


class Groups(Experiment):
    """Groups of terminals share a slot. Its rows are plain requests."""

    name = "groups"
    description = "multi-user methods"
    metrics = ("sum_rate",)
    always_used = ("terminals",)
    titled_by = ("pilots", "snr_db", "bits", "terminals")

    def usual_metrics(self, link: Link = "shannon") -> tuple[str, ...]:
        """Return the sum rate."""
        return self.metrics

    def completed(self, sweep: Sweep) -> Sweep:
        """Refuse what multi-user methods cannot do."""
        over_time = [*filter(sweep.states, settings_of("loop")), *sweep.time_keys]
        if "nr" in sweep.link:
            fault = "have only Shannon's sum rate; drop link=nr, or use `gmmfb simulate`"
        elif any(sweep.budget):
            fault = "send `bits`; drop the budget"
        elif over_time:
            fault = f"serve snapshots, so they have no {over_time[0]}; drop it or those methods"
        else:
            # A default metric of the whole file, meant for its single-user sweeps, is dropped here.
            is_of_others = set(sweep.metric or ()) <= {"mean_nse", "p_above"}
            return super().completed(
                sweep.model_copy(update={"metric": None} if is_of_others else {})
            )
        raise InvalidInputError(f"{sweep.name}: multi-user methods {fault}")

    def columns(self, point: Point) -> dict[str, Any]:
        """Keep the point's `scheme`, which only these methods have."""
        return {}

    def per_terminal_refusal(self, metric: str) -> str:
        """Say that there are only groups."""
        return "multi-user methods have only sum rates of groups; use simulate"

    def usual_x_axis(self, sweep: Sweep, metric: str) -> str:
        """Return the SNR."""
        return "snr_db"

    def fit(self, data: Dataset, request: Request) -> Request:
        """Do nothing, since a function fits what it needs while it runs."""
        return request

    def measure(
        self, data: Dataset, rows: Sequence[Request], part: str, url: str | None = None
    ) -> list[Arrays]:
        """Run a method on random groups, and measure each one's sum rate."""
        [request] = rows
        point = request.point
        bands = bands_of(data.eval)
        count = min(len(bands) // point.terminals, _MOST_GROUPS) * point.terminals
        grid = bands[stream(0, "groups").permutation(len(bands))[:count], None]
        scene = Scene.of(Recorded(grid), point.snr_db, point.of_median, point.seed)

        def uplink() -> Complex:
            others = uplink_scene(data, point, scene, count, slots=1)
            return others.source.grid(1, np.arange(others.source.terminals)) * others.scale

        settings_read: set[str] = set()
        context = context_of(data, request, self.levels(data, point, scene), uplink)
        case = Case(context, scene, Timing(0, 1), settings_read)
        assert request.method.function is not None
        feedback = feedback_of(case, request.method.function, multi_user=True)

        groups = case.bands.reshape(-1, point.terminals, *bands.shape[1:])
        by_subband = groups.transpose(2, 0, 1, 3, 4)  # (subbands, groups, terminals, n_rx, n_tx)
        noise = np.full(point.terminals, case.noise_variance)
        rates = [
            terminal_rates(channels, precoders, noise)
            for precoders in feedback.precoders
            for channels in by_subband
        ]
        figures = stated_costs(feedback) | {"pilots_per_slot": feedback.pilots}
        figures["mean_bits"] = None if feedback.bits is None else float(np.mean(feedback.bits))
        read = [{"settings_read": np.array(sorted(settings_read), str)}]
        return [
            {"sum_rate": np.mean(rates, axis=0).sum(axis=1)} | figure_arrays(figures, scene, read)
        ]
