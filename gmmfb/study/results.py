"""From each point's values to tidy rows with confidence intervals."""

import csv
import io
import math
import platform
from dataclasses import asdict, dataclass
from importlib.metadata import version
from typing import Any

from gmmfb.study.case import Arrays
from gmmfb.study.metrics import ALONE, LOOP, METRICS, Interval, Setting
from gmmfb.study.spec import LOOP_KEYS, METHOD_KEYS, Point, Sweep

_DECIMALS = 6
_LAST_KEYS = ("link", "of_median")  # Their columns come last, so that the others keep their places.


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

    def figure(self, name: str) -> float | None:
        """Return `mean_bits`, `pilots` or `caution`, if it is known."""
        return float(self.values[name].mean()) if name in self.values else None


def _settings_columns(sweep: Sweep, outcome: Outcome) -> dict[str, Any]:
    """Return the columns before the metric: the sweep, the point, and how much was measured."""
    columns: dict[str, Any] = {"sweep": sweep.name}
    for key, value in asdict(outcome.point).items():
        if key not in ("seed", *METHOD_KEYS, *LOOP_KEYS, *_LAST_KEYS):
            columns[key] = value
    if outcome.setting is ALONE:
        columns["terminals"] = 1
    if outcome.setting in (ALONE, LOOP):  # Only multi-user methods have a scheme as a setting.
        columns["scheme"] = ""
    seeds, *samples = outcome.values[METRICS[outcome.setting.usual[0]].values].shape
    return columns | {"seeds": seeds, "samples": math.prod(samples)}


def _cost_columns(outcome: Outcome) -> dict[str, Any]:
    """Return the columns after the metric: settings that only some points have, and the costs."""
    columns = {key: getattr(outcome.point, key) for key in (*METHOD_KEYS, *LOOP_KEYS)}
    columns["mean_bits"] = outcome.figure("mean_bits")
    columns["pilots_sent"] = outcome.figure("pilots")
    return columns | {key: getattr(outcome.point, key) for key in _LAST_KEYS}


def rows_of(sweep: Sweep, outcomes: list[Outcome]) -> list[dict[str, Any]]:
    """Make one row for each method, point and metric: the usual metrics, and those asked for."""
    rows = []
    for outcome in outcomes:
        wanted = {*outcome.setting.usual_for(outcome.point.link), *(sweep.metric or ())}
        for metric, (value, low, high) in outcome.metrics(sweep.threshold).items():
            if metric not in wanted:
                continue
            figures = {
                "metric": metric,
                "value": round(value, _DECIMALS),
                "ci_low": round(low, _DECIMALS),
                "ci_high": round(high, _DECIMALS),
            }
            rows.append(_settings_columns(sweep, outcome) | figures | _cost_columns(outcome))
    return rows


def _as_text(value: Any) -> Any:
    """Keep a spreadsheet from running text that starts like a formula, by an apostrophe."""
    is_risky = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if is_risky else value


def as_csv(rows: list[dict[str, Any]]) -> bytes:
    """Write rows as a CSV file's bytes."""
    text = io.StringIO()
    writer = csv.DictWriter(text, list(rows[0]), lineterminator="\n")
    writer.writeheader()
    writer.writerows({name: _as_text(value) for name, value in row.items()} for row in rows)
    return text.getvalue().encode()


def versions() -> dict[str, str]:
    """Return the versions that the results were computed with."""
    packages = ("gmm-feedback", "numpy", "scipy", "numba")
    return {"python": platform.python_version()} | {name: version(name) for name in packages}
