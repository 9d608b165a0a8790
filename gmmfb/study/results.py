"""From each point's values to tidy rows with confidence intervals."""

import csv
import io
import math
import platform
from dataclasses import dataclass
from importlib.metadata import version
from typing import Any

from common.errors import InvalidInputError, unknown_name
from gmmfb.study.kept import Arrays
from gmmfb.study.metrics import ALONE, LOOP, METRICS, Interval, Setting
from gmmfb.study.spec import LOOP_KEYS, METHOD_KEYS, SWEPT_KEYS, TIME_KEYS, Point, Sweep

_DECIMALS = 6
# Their columns come after the costs, so that the others keep their places.
_LAST_KEYS = ("link", "of_median", *TIME_KEYS)
_USUAL_BASELINES = ("nr-etype2-y", "nr-etype2-h")


@dataclass(frozen=True, eq=False)
class Outcome:
    """One method at one operating point. Each of its `values` has the seeds as its first axis."""

    point: Point
    setting: Setting
    values: Arrays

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
            if (value := getattr(self.point, key, None)) is not None:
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


def baseline_for(
    outcome: Outcome, sweep: Sweep, outcomes: list[Outcome], name: str | None
) -> Outcome:
    """Find what to compare an outcome with: the baseline's outcome at the same operating point.

    Args:
        outcome: one of `outcomes`.
        sweep: theirs.
        outcomes: all of the sweep.
        name: of an outcome or a method. By default it is eType II, or else the first method.
    """
    if name is None:
        name = next(
            (usual for usual in _USUAL_BASELINES if usual in sweep.methods), sweep.methods[0]
        )
    candidates = [other for other in outcomes if name in (other.point.method, other.name(sweep))]
    if not candidates:
        raise InvalidInputError(
            unknown_name("baseline", name, [other.name(sweep) for other in outcomes])
        )
    shared = [key for key in SWEPT_KEYS if key not in METHOD_KEYS]
    return max(
        candidates,
        key=lambda other: sum(
            getattr(other.point, key) == getattr(outcome.point, key) for key in shared
        ),
    )


def _settings_columns(sweep: Sweep, outcome: Outcome) -> dict[str, Any]:
    """Return the columns before the metric: the sweep, the point, and how much was measured."""
    columns: dict[str, Any] = {"sweep": sweep.name}
    for key, value in vars(outcome.point).items():
        if key not in ("seed", "parameters", *METHOD_KEYS, *LOOP_KEYS, *_LAST_KEYS):
            columns[key] = value
    columns["method"] = str(outcome.point.method)
    if outcome.setting is ALONE:
        columns["terminals"] = 1
    if outcome.setting in (ALONE, LOOP):  # Only multi-user methods have a scheme as a setting.
        columns["scheme"] = ""
    seeds, *samples = outcome.sample_shape
    return columns | {"seeds": seeds, "samples": math.prod(samples)}


def _cost_columns(outcome: Outcome) -> dict[str, Any]:
    """Return the columns after the metric: settings that only some points have, and the costs."""
    columns = {key: getattr(outcome.point, key) for key in (*METHOD_KEYS, *LOOP_KEYS)}
    columns["mean_bits"] = outcome.figure("mean_bits")
    columns["pilots_sent"] = outcome.figure("pilots")
    columns |= {key: getattr(outcome.point, key) for key in _LAST_KEYS}
    return columns | {"download_bytes": outcome.figure("download_bytes")}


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
    for outcome in outcomes:
        wanted = {*outcome.setting.usual_for(outcome.point.link), *(sweep.metric or ())}
        baseline = baseline_for(outcome, sweep, outcomes, sweep.baseline)
        for metric, measured in outcome.metrics(sweep.threshold).items():
            if metric not in wanted:
                continue
            lead = outcome.difference(baseline, metric, sweep.threshold)
            row = _settings_columns(sweep, outcome) | {"metric": metric}
            row |= _rounded(("value", "ci_low", "ci_high"), measured) | _cost_columns(outcome)
            row["baseline"] = baseline.name(sweep)
            row |= _rounded(("difference", "difference_low", "difference_high"), lead)
            rows.append(row | dict(outcome.point.parameters))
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
