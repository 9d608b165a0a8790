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


@dataclass(frozen=True, eq=False)
class Outcome:
    """One method at one operating point. Each of its `values` has the seeds as its first axis."""

    point: Point
    setting: Setting
    values: Arrays

    def metrics(self, threshold: float) -> dict[str, Interval]:
        """Every metric that was measured."""
        return {
            name: metric.summary(self.values[metric.values], threshold)
            for name, metric in METRICS.items()
            if metric.values in self.values
        }

    def figure(self, name: str) -> float | None:
        """`mean_bits`, `pilots` or `caution`, if it is known."""
        return float(self.values[name].mean()) if name in self.values else None


def rows_of(sweep: Sweep, outcomes: list[Outcome]) -> list[dict[str, Any]]:
    """One row per method, operating point and metric: the usual ones, and those asked for."""
    rows = []
    for outcome in outcomes:
        settings = {"sweep": sweep.name} | asdict(outcome.point)
        del settings["seed"]
        later = {key: settings.pop(key) for key in (*METHOD_KEYS, *LOOP_KEYS)}
        later |= {"mean_bits": outcome.figure("mean_bits"), "pilots_sent": outcome.figure("pilots")}
        settings |= {"terminals": 1} if outcome.setting is ALONE else {}
        settings |= {"scheme": ""} if outcome.setting in (ALONE, LOOP) else {}
        shape = outcome.values[METRICS[outcome.setting.usual[0]].values].shape
        settings |= {"seeds": shape[0], "samples": math.prod(shape[1:])}
        for metric, figures in outcome.metrics(sweep.threshold).items():
            if metric in (*outcome.setting.usual, *(sweep.metric or ())):
                named = zip(("value", "ci_low", "ci_high"), figures, strict=True)
                rows.append(
                    settings | {"metric": metric} | {k: round(v, 6) for k, v in named} | later
                )
    return rows


def _as_text(value: Any) -> Any:
    """A spreadsheet would run text that starts like a formula. An apostrophe keeps it text."""
    is_risky = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if is_risky else value


def as_csv(rows: list[dict[str, Any]]) -> bytes:
    text = io.StringIO()
    writer = csv.DictWriter(text, list(rows[0]), lineterminator="\n")
    writer.writeheader()
    writer.writerows({name: _as_text(value) for name, value in row.items()} for row in rows)
    return text.getvalue().encode()


def versions() -> dict[str, str]:
    """What the results were computed with."""
    packages = ("gmm-feedback", "numpy", "scipy", "numba")
    return {"python": platform.python_version()} | {name: version(name) for name in packages}
