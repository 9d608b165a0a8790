"""From each channel's value to tidy rows with confidence intervals."""

import csv
import io
import platform
from dataclasses import asdict, dataclass
from importlib.metadata import version
from typing import Any

import numpy as np
from scipy import stats

from common.types import Real
from gmmfb.study.spec import Point, Sweep


@dataclass(frozen=True, eq=False)
class Outcome:
    """One method at one operating point: `values` is (seeds, channels or groups)."""

    point: Point
    values: Real
    multi_user: bool

    def metrics(self, threshold: float) -> dict[str, tuple[float, float, float]]:
        """Each metric's value and its 95% interval."""
        if self.multi_user:
            return {"sum_rate": interval(self.values)}
        above = self.values > threshold
        mean, low, high = interval(above.astype(float))
        # Where nearly all or no channels pass, the normal interval collapses; Wilson's does not.
        passed = round(mean * above.shape[1])
        wilson = stats.binomtest(passed, above.shape[1]).proportion_ci(method="wilson")
        p_above = (mean, max(min(low, wilson.low), 0), min(max(high, wilson.high), 1))
        return {"mean_nse": interval(self.values), "p_above": p_above}


def interval(values: Real) -> tuple[float, float, float]:
    """The mean of (seeds, samples) and its 95% interval, from both sources of spread.

    All seeds see the same channels, so more seeds do not shrink the channels' part.
    """
    width = 0.0
    for means in (values.mean(axis=0), values.mean(axis=1)):
        if len(means) > 1:
            width = np.hypot(width, stats.t.ppf(0.975, len(means) - 1) * stats.sem(means))
    mean = float(values.mean())
    return mean, float(mean - width), float(mean + width)


def rows_of(sweep: Sweep, outcomes: list[Outcome]) -> list[dict[str, Any]]:
    """One row per method, operating point and metric."""
    rows = []
    for outcome in outcomes:
        settings = {"sweep": sweep.name} | asdict(outcome.point)
        del settings["seed"]
        if not outcome.multi_user:
            settings |= {"terminals": 1, "scheme": ""}
        settings |= dict(zip(("seeds", "samples"), outcome.values.shape, strict=True))
        for metric, figures in outcome.metrics(sweep.threshold).items():
            named = zip(("value", "ci_low", "ci_high"), figures, strict=True)
            rows.append(settings | {"metric": metric} | {k: round(float(v), 6) for k, v in named})
    return rows


def as_csv(rows: list[dict[str, Any]]) -> bytes:
    text = io.StringIO()
    writer = csv.DictWriter(text, list(rows[0]), lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    return text.getvalue().encode()


def versions() -> dict[str, str]:
    """What the results were computed with."""
    packages = ("gmm-feedback", "numpy", "scipy", "numba")
    return {"python": platform.python_version()} | {name: version(name) for name in packages}
