"""What can be measured, as one table. A metric sums up the values that its setting takes."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy import stats

from common.channels.grids import bands_of
from common.mimo.rates import band_rates, capacity, sgcs, terminal_rates
from common.types import Complex, Real
from gmmfb.study.case import Arrays, Case
from gmmfb.study.data import StudyData
from gmmfb.study.loop import measure_loop
from gmmfb.study.outputs import costs, feedback_of
from gmmfb.study.registry import Method
from gmmfb.study.spec import Point

Interval: TypeAlias = tuple[float, float, float]
"""A value, and the ends of its 95% interval."""
_MOST_GROUPS = 500


def interval(values: Real) -> Interval:
    """The mean of (seeds, samples) and its 95% interval, from both sources of spread.

    All seeds see the same channels, so more seeds do not shrink the channels' part.
    """
    width = 0.0
    for means in (values.mean(axis=0), values.mean(axis=1)):
        if len(means) > 1:
            width = np.hypot(width, stats.t.ppf(0.975, len(means) - 1) * stats.sem(means))
    mean = float(values.mean())
    return mean, float(mean - width), float(mean + width)


def _mean(values: Real, threshold: float) -> Interval:
    """Of (seeds, terminals, ...): only whole terminals are independent."""
    return interval(values.reshape(*values.shape[:2], -1).mean(axis=2))


def _share_above(values: Real, threshold: float) -> Interval:
    mean, low, high = _mean(values > threshold, threshold)
    # Where nearly all or no channels pass, the normal interval collapses; Wilson's does not.
    passed = round(mean * values.shape[1])
    wilson = stats.binomtest(passed, values.shape[1]).proportion_ci(method="wilson")
    return mean, max(min(low, wilson.low), 0), min(max(high, wilson.high), 1)


def _fifth_percentile(values: Real, threshold: float) -> Interval:
    width = 1.96 * (0.05 * 0.95 / values.shape[1]) ** 0.5
    value, low, high = np.quantile(values, np.clip([0.05, 0.05 - width, 0.05 + width], 0, 1))
    return float(value), float(low), float(high)


def _measure_alone(case: Case, method: Method) -> Arrays:
    feedback, bands, noise = feedback_of(case, method), case.bands, case.noise_variance
    values = {"nse": band_rates(bands, feedback.precoders, noise) / capacity(bands, noise)}
    values["sgcs"] = sgcs(bands, feedback.precoders)
    if feedback.estimates is not None:
        errors = np.abs(np.reshape(feedback.estimates, bands.shape) - bands) ** 2
        values["nmse"] = errors.mean(axis=(1, 2, 3)) / np.mean(np.abs(bands) ** 2)
    return costs(feedback) | {
        name: one.reshape(case.grid.shape[:2]) for name, one in values.items()
    }


def _measure_together(case: Case, method: Method) -> Arrays:
    feedback, count = feedback_of(case, method), case.point.terminals
    groups = case.bands.reshape(-1, count, *case.bands.shape[1:]).transpose(2, 0, 1, 3, 4)
    noise = np.full(count, case.noise_variance)
    rates = [
        terminal_rates(subband, slot, noise) for slot in feedback.precoders for subband in groups
    ]
    return costs(feedback) | {"sum_rate": np.mean(rates, axis=0).sum(axis=1)}


def _random_groups(data: StudyData, point: Point) -> Complex:
    bands = bands_of(data.eval)
    count = min(len(bands) // point.terminals, _MOST_GROUPS) * point.terminals
    return bands[np.random.default_rng(0).permutation(len(bands))[:count], None]


def _tracks(data: StudyData, point: Point) -> Complex:
    grid = data.tracks(point.speed)
    return grid[: len(grid) // point.terminals * point.terminals]


@dataclass(frozen=True)
class Setting:
    """How terminals are served: which channels a method is given, and what is measured on them."""

    name: str
    channels: Callable[[StudyData, Point], Complex]
    measure: Callable[[Case, Method], Arrays]
    usual: tuple[str, ...]


ALONE = Setting(
    "single-user methods", lambda data, point: data.eval, _measure_alone, ("mean_nse", "p_above")
)
TOGETHER = Setting("multi-user methods", _random_groups, _measure_together, ("sum_rate",))
LOOP = Setting("a closed loop", _tracks, measure_loop, ("cell_rate", "edge_rate"))


def setting_of(point: Point, method: Method) -> Setting:
    return LOOP if point.in_loop else TOGETHER if method.multi_user else ALONE


@dataclass(frozen=True)
class Metric:
    """`label` may hold the sweep's `{threshold}`."""

    setting: Setting
    values: str
    label: str
    summary: Callable[[Real, float], Interval] = _mean


METRICS = {
    "mean_nse": Metric(ALONE, "nse", "Mean nSE"),
    "p_above": Metric(ALONE, "nse", "P(nSE > {threshold:g})", _share_above),
    "sgcs": Metric(ALONE, "sgcs", "SGCS"),
    "nmse": Metric(ALONE, "nmse", "NMSE"),
    "sum_rate": Metric(TOGETHER, "sum_rate", "Sum rate (bit/s/Hz)"),
    "cell_rate": Metric(LOOP, "cell_rate", "Cell rate (bit/s/Hz)"),
    "edge_rate": Metric(LOOP, "terminal_rate", "Edge rate (bit/s/Hz)", _fifth_percentile),
    "expected_rate": Metric(LOOP, "expected_rate", "Expected cell rate (bit/s/Hz)"),
}
