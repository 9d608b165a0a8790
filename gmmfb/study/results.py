"""From each point's values to tidy rows with confidence intervals."""

import csv
import io
import math
import platform
from dataclasses import dataclass
from importlib.metadata import version
from typing import Any

from common.errors import InvalidInputError, unknown_name
from gmmfb.methods.kept import Arrays
from gmmfb.methods.point import CHOSEN, Point, settings_of
from gmmfb.study.metrics import METRICS, NETWORK_FIGURES, Interval, usual_metrics
from gmmfb.study.spec import Sweep

_DECIMALS = 6
# The order of a study's columns. New ones go to the end, so that the others keep their places.
_FIRST_COLUMNS = (
    *("sweep", "method", "snr_db", "pilots", "bits", "terminals", "pilot_set", "mixture", "scheme"),
    *("seeds", "samples", "metric", "value", "ci_low", "ci_high", "report_bytes", "combination"),
    *("max_rank", "refine", "delay", "speed", "mean_bits", "pilots_sent", "link", "of_median"),
    *("predict", "report_period", "report_loss", "warm_up", "download_bytes", "baseline"),
    *("difference", "difference_low", "difference_high"),
)
_USUAL_BASELINES = ("nr-y", "nr-etype2-y", "nr-etype2-h")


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

    def metrics(self, threshold: float) -> dict[str, Interval]:
        """Return every metric that was measured, with its 95% interval."""
        return {
            name: metric.summary(self.values[metric.values], threshold)
            for name, metric in METRICS.items()
            if metric.values in self.values
        }

    @property
    def sample_shape(self) -> tuple[int, ...]:
        """The number of seeds, then of the terminals, groups or cells, and of their slots."""
        return next(
            self.values[one.values].shape for one in METRICS.values() if one.values in self.values
        )

    def figure(self, name: str) -> float | None:
        """Return a cost, such as `mean_bits`, or the `caution`, if it is known."""
        return float(self.values[name].mean()) if name in self.values else None

    def name(self, sweep: Sweep) -> str:
        """Name the outcome by its method, and by those of its settings that vary in the sweep."""
        words = [str(self.point.method)]
        for key in sweep.varying:
            if (value := self.point.value_of(key)) is not None:
                label = "median_snr_db" if key == "snr_db" and self.point.of_median else key
                words.append(
                    f"{label}={value:.10g}" if isinstance(value, float) else f"{label}={value}"
                )
        return " ".join(words)

    def difference(self, baseline: "Outcome", metric: str, threshold: float) -> Interval | None:
        """Return the lead over a baseline, or None if the two were not measured alike."""
        ours = self.values.get(METRICS[metric].values)
        theirs = baseline.values.get(METRICS[metric].values)
        if ours is None or theirs is None or ours.shape[:2] != theirs.shape[:2]:
            return None
        return METRICS[metric].difference(ours, theirs, threshold)


class Baselines:
    """Finds what to compare each outcome with: the baseline's at the same operating point.

    Args:
        sweep: that of the outcomes.
        outcomes: all of the sweep.
        name: of an outcome or a method. By default it is eType II, or else the first method.
    """

    def __init__(self, sweep: Sweep, outcomes: list[Outcome], name: str | None) -> None:
        usual = [method for method in _USUAL_BASELINES if method in sweep.methods]
        name = name or [*usual, *sweep.methods][0]
        self._shared = settings_of("all", "loop", "time", "network")
        self._by_place: dict[tuple[Any, ...], Outcome] = {}
        for outcome in outcomes:
            if name in (outcome.point.method, outcome.name(sweep)):
                self._by_place.setdefault(self._place(outcome), outcome)
        if not self._by_place:
            names = [outcome.name(sweep) for outcome in outcomes]
            raise InvalidInputError(unknown_name("baseline", name, names))

    def _place(self, outcome: Outcome) -> tuple[Any, ...]:
        return tuple(getattr(outcome.point, key) for key in self._shared)

    def of(self, outcome: Outcome) -> Outcome:
        """Return an outcome's baseline. A single row that was named serves for all."""
        return self._by_place.get(self._place(outcome)) or next(iter(self._by_place.values()))


def with_parameters(columns: dict[str, Any], parameters: dict[str, Any]) -> dict[str, Any]:
    """Add parameters to a row. One that is named like a column of ours gets a prefix."""

    def column(name: str) -> str:
        return f"parameter_{name}" if name in columns or name in METRICS else name

    return columns | {column(name): value for name, value in parameters.items()}


def _settings_columns(sweep: Sweep, outcome: Outcome) -> dict[str, Any]:
    """Return the columns that all metrics of an outcome share."""
    point = outcome.point
    columns = dict.fromkeys(_FIRST_COLUMNS) | vars(point) | {"method": str(point.method)}
    del columns["seed"], columns["parameters"], columns["free"], columns["paced_by"]
    if point.kind == "network":
        columns |= {name: outcome.figure(name) for name in NETWORK_FIGURES}
    else:
        columns = {name: columns[name] for name in columns if name not in settings_of("network")}
    columns |= {"codebook": None} | outcome.choices()
    if point.kind == "compare":
        columns["terminals"] = 1
    if point.kind != "groups":  # Only multi-user methods have a scheme as a setting.
        columns["scheme"] = ""
    seeds, *samples = outcome.sample_shape
    columns |= {
        "sweep": sweep.name,
        "seeds": seeds,
        "samples": math.prod(samples),
        "pilots_sent": outcome.figure("pilots"),
        **{
            cost: outcome.figure(cost)
            for cost in ("mean_bits", "download_bytes", "parameter_count", "encode_flops")
        },
    }
    # A released study may have a parameter that is named like a newer column. It keeps that name.
    for name in sweep.parameters.keys() - set(_FIRST_COLUMNS):
        if name in columns and (columns[name] is None or name == "kind"):
            del columns[name]
    return columns


def _rounded(columns: tuple[str, ...], figures: Interval | None) -> dict[str, float | None]:
    if figures is None:
        return dict.fromkeys(columns)
    return {
        column: round(figure, _DECIMALS) for column, figure in zip(columns, figures, strict=True)
    }


def as_text(figures: Interval, signed: bool = False) -> str:
    """Write a value and its 95% margin, with no more digits than the margin allows."""
    value, low, high = figures
    margin = max(value - low, high - value)
    sign = "+" if signed else ""
    if margin < 10**-_DECIMALS:  # One sample, or equal ones, say nothing about the spread.
        return f"{value:{sign}.3g}"
    # The margin has one digit, or two if the first is 1.
    decimals = -math.floor(math.log10(margin / 2))
    shown = max(decimals, 0)
    return f"{round(value, decimals):{sign}z.{shown}f} ± {round(margin, decimals):.{shown}f}"


def rows_of(sweep: Sweep, outcomes: list[Outcome]) -> list[dict[str, Any]]:
    """Make one row for each method, point and metric: the usual metrics, and those asked for."""
    rows = []
    baselines = Baselines(sweep, outcomes, sweep.baseline)
    for outcome in outcomes:
        point = outcome.point
        wanted = {*usual_metrics(point.kind, point.link), *(sweep.metric or ())}
        baseline = baselines.of(outcome)
        shared = _settings_columns(sweep, outcome) | {"baseline": baseline.name(sweep)}
        for metric, measured in outcome.metrics(sweep.threshold).items():
            if metric not in wanted:
                continue
            lead = outcome.difference(baseline, metric, sweep.threshold)
            row = shared | {"metric": metric} | _rounded(("value", "ci_low", "ci_high"), measured)
            row |= _rounded(("difference", "difference_low", "difference_high"), lead)
            rows.append(with_parameters(row, dict(point.parameters)))
    return rows


def _for_spreadsheets(value: Any) -> Any:
    """Keep a spreadsheet from running text that starts like a formula, by an apostrophe."""
    is_risky = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if is_risky else value


def as_csv(rows: list[dict[str, Any]]) -> bytes:
    """Write rows as a CSV file's bytes."""
    text = io.StringIO()
    columns = dict.fromkeys(column for row in rows for column in row)
    writer = csv.DictWriter(text, list(columns), lineterminator="\n")
    writer.writeheader()
    writer.writerows(
        {name: _for_spreadsheets(value) for name, value in row.items()} for row in rows
    )
    return text.getvalue().encode()


def versions() -> dict[str, str]:
    """Return the versions that the results were computed with."""
    packages = ("gmm-feedback", "numpy", "scipy", "numba")
    return {"python": platform.python_version()} | {name: version(name) for name in packages}
