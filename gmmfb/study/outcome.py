"""What was measured for one method at one operating point."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

from gmmfb.config.settings import CHOSEN, Point
from gmmfb.config.sweep import Sweep
from gmmfb.experiments.metrics import METRICS, Interval, usual_metrics
from gmmfb.fitting.disk_cache import Arrays


@dataclass(frozen=True, eq=False)
class Outcome:
    """One method at one operating point.

    Attributes:
        point: as it was asked for.
        values: each has the seeds as its first axis.
        chosen: if the point left settings open, the one that was run.
    """

    point: Point
    values: Arrays
    chosen: Point | None = None

    def choices(self) -> dict[str, Any]:
        """Return the settings of the report that was chosen, and for `nr-y` its `codebook`."""
        if self.chosen is None:
            return {}
        choices = {key: getattr(self.chosen, key) for key in CHOSEN}
        is_one_of_several = self.chosen.method != self.point.method
        return choices | ({"codebook": str(self.chosen.method)} if is_one_of_several else {})

    def has(self, metric: str) -> bool:
        """Tell whether a metric was measured."""
        return METRICS[metric].values in self.values

    def interval(self, metric: str, threshold: float) -> Interval:
        """Return a metric that was measured, with its 95% interval."""
        return METRICS[metric].summary(self.values[METRICS[metric].values], threshold)

    def metrics(self, threshold: float) -> dict[str, Interval]:
        """Return every metric that was measured, with its 95% interval."""
        return {name: self.interval(name, threshold) for name in METRICS if self.has(name)}

    @property
    def sample_shape(self) -> tuple[int, ...]:
        """The number of seeds, then of the terminals, groups or cells, and of their slots."""
        # Eigenvectors give only an SGCS.
        metric = next(filter(self.has, (*usual_metrics(self.point.kind), "sgcs")))
        return self.values[METRICS[metric].values].shape

    def figure(self, name: str) -> float | None:
        """Return a cost, such as `mean_bits`, or the `caution`, if it is known."""
        return float(self.values[name].mean()) if name in self.values else None

    @property
    def payload_bits(self) -> float | None:
        """The mean size of one report."""
        bits = self.figure("mean_bits")
        return None if bits is None else bits * (self.chosen or self.point).report_period

    def name(self, sweep: Sweep, without: Collection[str] = ()) -> str:
        """Name the outcome by its method, and by those of its settings that vary in the sweep."""
        words = [str(self.point.method)]
        for key in sweep.varying:
            if key not in without and (value := self.point.value_of(key)) is not None:
                label = "median_snr_db" if key == "snr_db" and self.point.of_median else key
                words.append(
                    f"{label}={value:.10g}" if isinstance(value, float) else f"{label}={value}"
                )
        return " ".join(words)

    def is_called(self, name: str, sweep: Sweep) -> bool:
        """Tell whether a name is its own. That may also give settings which it has no use for."""
        unused = [key for key in sweep.varying if self.point.value_of(key) is None]
        words = (word for word in name.split(" ") if word.partition("=")[0] not in unused)
        return self.name(sweep) in (name, " ".join(words))

    def difference(self, baseline: "Outcome", metric: str, threshold: float) -> Interval | None:
        """Return the lead over a baseline, or None if the two were not measured alike."""
        ours = self.values.get(METRICS[metric].values)
        theirs = baseline.values.get(METRICS[metric].values)
        if ours is None or theirs is None or ours.shape[:2] != theirs.shape[:2]:
            return None
        return METRICS[metric].difference(ours, theirs, threshold)


def shown_metrics(sweep: Sweep, outcomes: list[Outcome]) -> list[str]:
    """Return the metrics that a table shows, the main one first."""
    kind, link = outcomes[0].point.kind, outcomes[0].point.link
    asked = sweep.metric or []
    shown = [*asked, *usual_metrics(kind, link)]
    shown += ["throughput", "sgcs", "nmse"] if kind == "compare" else ["sgcs"]
    # Under NR's link, Shannon's rates would only crowd the table.
    if link == "nr" and kind != "network":
        shown = [name for name in shown if name in asked or name not in usual_metrics(kind)]
    return [name for name in dict.fromkeys(shown) if any(one.has(name) for one in outcomes)]
