"""What was measured for one method at one operating point."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from gmmfb.config.settings import CHOSEN, Point
from gmmfb.config.sweep import Sweep
from gmmfb.experiments.metrics import FIGURES, METRICS, Interval
from gmmfb.fitting.disk_cache import Arrays


@dataclass(frozen=True, eq=False)
class Outcome:
    """One method at one operating point.

    Attributes:
        sweep: the one that asked for it.
        point: as it was asked for. The settings that its method does not use are None.
        values: each has the seeds as its first axis.
        chosen: if the point left settings open, the one that was run.
    """

    sweep: Sweep
    point: Point
    values: Arrays
    chosen: Point | None = None

    @cached_property
    def choices(self) -> dict[str, Any]:
        """The settings of the report that was chosen, and for `nr-y` its `codebook`."""
        if self.chosen is None:
            return {}
        choices = {key: getattr(self.chosen, key) for key in CHOSEN}
        is_one_of_several = self.chosen.method != self.point.method
        return choices | ({"codebook": str(self.chosen.method)} if is_one_of_several else {})

    @cached_property
    def metrics(self) -> dict[str, Interval]:
        """Every metric that was measured, with its 95% interval."""
        return {
            name: metric.summary(self.values[metric.values], self.sweep.threshold)
            for name, metric in METRICS.items()
            if metric.values in self.values
        }

    @cached_property
    def figures(self) -> dict[str, Any]:
        """Those of the `FIGURES` that are known, or that every row lists."""
        return {
            name: float(self.values[name].mean()) if name in self.values else None
            for name, figure in FIGURES.items()
            if name in self.values or figure.is_always_listed
        }

    @property
    def payload_bits(self) -> float | None:
        """The mean size of one report."""
        bits = self.figures["mean_bits"]
        return None if bits is None else bits * (self.chosen or self.point).report_period

    def name(self, without: Collection[str] = ()) -> str:
        """Name the outcome by its method, and by those of its settings that vary in the sweep."""
        words = [str(self.point.method)]
        for key in self.sweep.varying:
            if key not in without and (value := self.point.value_of(key)) is not None:
                label = "median_snr_db" if key == "snr_db" and self.point.of_median else key
                words.append(
                    f"{label}={value:.10g}" if isinstance(value, float) else f"{label}={value}"
                )
        return " ".join(words)

    def is_called(self, name: str) -> bool:
        """Tell whether a name is its own. That may also give settings which it has no use for."""
        unused = [key for key in self.sweep.varying if self.point.value_of(key) is None]
        words = (word for word in name.split(" ") if word.partition("=")[0] not in unused)
        return self.name() in (name, " ".join(words))

    def difference(self, baseline: "Outcome", metric: str) -> Interval | None:
        """Return the lead over a baseline, or None if the two were not measured alike."""
        ours = self.values.get(METRICS[metric].values)
        theirs = baseline.values.get(METRICS[metric].values)
        if ours is None or theirs is None or ours.shape[:2] != theirs.shape[:2]:
            return None
        return METRICS[metric].difference(ours, theirs, self.sweep.threshold)
