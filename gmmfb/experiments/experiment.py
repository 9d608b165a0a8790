"""What each kind of experiment says about itself. No code outside these asks which kind it has."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from common.channels.path_loss import snr_levels
from common.errors import InvalidInputError
from common.link.names import Link
from gmmfb.channels.dataset import Dataset, Needs
from gmmfb.channels.scene import Scene
from gmmfb.config.settings import Group, Kind, Point
from gmmfb.config.sweep import Sweep
from gmmfb.experiments.rows import Request
from gmmfb.fitting.disk_cache import Arrays
from gmmfb.schemes.catalogue import find_method


class Experiment(ABC):
    """A way to serve terminals, and to score that.

    The runner calls `fit` and `calibrate` for each point, `measure` for each of its `parts`, and
    then `join`. The defaults are those of terminals that are not scheduled.

    Attributes:
        name: the value of a sweep's `kind`.
        description: for messages, as in `a metric of a closed loop`.
        metrics: all that it measures.
        shown_metrics: those that a table shows beside the usual ones.
        setting_groups: the groups of settings that it adds to those of every point.
        always_used: the optional settings that all its methods depend on.
        in_loop: a scheduler serves its terminals.
        charges_pilots: pilots take resources from the data.
        terminals: in a cell or a group, by default.
        keeps_parts: each part's result is kept on disk, and not the joined result.
        titled_by: the settings that a plot's title gives.
        no_interval: says why a single sample gives no interval.
        figure_views: panels that its figure has beside those of the metrics.
    """

    name: ClassVar[Kind]
    description: ClassVar[str]
    metrics: ClassVar[tuple[str, ...]]
    shown_metrics: ClassVar[tuple[str, ...]] = ()
    setting_groups: ClassVar[tuple[Group, ...]] = ()
    always_used: ClassVar[tuple[str, ...]] = ()
    in_loop = False
    charges_pilots = False
    terminals = 4
    keeps_parts = False
    titled_by: ClassVar[tuple[str, ...]] = ("pilots", "snr_db", "bits")
    no_interval = "One cell or terminal gives no interval; use more terminals."
    figure_views: ClassVar[tuple[str, ...]] = ()

    @abstractmethod
    def usual_metrics(self, link: Link = "shannon") -> tuple[str, ...]:
        """Return the metrics that are always reported, the main one first."""

    def call_defaults(self, stated: dict[str, Any], methods: list[str]) -> dict[str, Any]:
        """Return what its command and its function assume, where a study does not."""
        return {"methods": methods, "plot": "bits"}

    def usual_budget(self, stated: dict[str, Any]) -> float | None:
        """Return the budget that its command and its function assume, if any."""
        return None

    def completed(self, sweep: Sweep) -> Sweep:
        """Return a sweep with this kind's defaults, or refuse one that it cannot run."""
        if not self.in_loop and any(find_method(name).takes_turns for name in sweep.methods):
            raise InvalidInputError(
                f"{sweep.name}: -turns is for single-user methods in a closed loop; use `gmmfb "
                "simulate`, or the metric cell_rate"
            )
        return sweep

    def needs(self, sweep: Sweep) -> Needs:
        """Tell what a sweep needs of its channels."""
        methods = [find_method(name) for name in sweep.methods]
        has_open_period = any(sweep.budget) and not sweep.states("report_period")
        has_open_period |= any(sweep.pilot_budget) and not sweep.states("pilot_period")
        has_time = bool(sweep.time_keys) or sweep.states("speed") or has_open_period
        return Needs(
            downlink=any(method.downlink for method in methods),
            own_uplink=any(method.has_own_pilots for method in methods),
            tracks=has_time or any(method.remembers for method in methods),
        )

    def point_of(self, point: Point, data: Dataset) -> Point:
        """Fill in what this kind says about one of a sweep's points."""
        terminals = point.terminals or self.terminals
        return replace(point, kind=self.name, in_loop=self.in_loop, terminals=terminals)

    def check(self, point: Point, data: Dataset) -> None:
        """Refuse a point that does not suit the channels."""
        count = data.source().terminals
        if "terminals" in self.always_used and point.terminals > count:
            raise InvalidInputError(
                f"there are more terminals than evaluation channels ({point.terminals} against "
                f"{count}); use fewer terminals"
            )

    def scene(self, data: Dataset, point: Point) -> Scene:
        """Place the scored terminals at a point's SNR."""
        return Scene.of(data.source(point.speed), point.snr_db, point.of_median, point.seed)

    def levels(self, data: Dataset, point: Point, scene: Scene) -> tuple[float, ...]:
        """Return the SNRs in dB that a method is designed for."""
        if scene.own_snrs_db is None:
            return (point.snr_db,)
        spread = scene.powers if data.train_powers is None else data.train_powers
        return snr_levels(spread, point.snr_db + 10 * np.log10(np.median(scene.powers)))

    @abstractmethod
    def fit(self, data: Dataset, request: Request) -> Any:
        """Fit a point's method, and return its row."""

    def calibrate(self, data: Dataset, row: Any) -> Any:
        """Do all that is left before a row's first scored slot, and return the row."""
        return row

    def work(self, row: Any, part: Any = None) -> int:
        """Count the slots of single terminals that a part plays, or without one `calibrate`."""
        return 0

    def shared_by(self, point: Point) -> Hashable:
        """Return what rows must have in common to be measured side by side."""
        return point

    def parts(self, data: Dataset, row: Any) -> Sequence[Hashable]:
        """Cut a row's run into parts that can be measured apart."""
        return ["whole"]

    @abstractmethod
    def measure(
        self, data: Dataset, rows: Sequence[Any], part: Any, url: str | None = None
    ) -> list[Arrays]:
        """Run one part of some rows, with any cells in this process or on the station at `url`."""

    def join(self, data: Dataset, row: Any, parts: Sequence[Arrays]) -> Arrays:
        """Join a row's parts into the values that metrics sum up, and its figures."""
        return parts[0]

    def columns(self, point: Point) -> dict[str, Any]:
        """Return the columns of a study's CSV in which this kind departs from the point."""
        return {"scheme": ""}

    def per_terminal_refusal(self, metric: str) -> str | None:
        """Say why single terminals have no value of a metric, if they have none."""
        return None

    def usual_x_axis(self, sweep: Sweep, metric: str) -> str:
        """Return what to plot a metric against if no setting varies."""
        return "bits"

    def legend(self, has_units: bool, figures: Sequence[dict[str, Any]]) -> Iterator[str]:
        """Yield a table's sentences on units and assumptions. `figures` are those of its rows."""
        if has_units:
            yield "Rates and throughputs are in bit/s/Hz, and bits are per slot."
