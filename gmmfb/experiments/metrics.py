"""What can be measured, as one table. A metric sums up the values that a run gives."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.special import stdtrit

from common.link.names import MOST_LAYERS
from common.types import Real

Interval: TypeAlias = tuple[float, float, float]
"""A value, and the ends of its 95% interval."""
_EDGE = 0.05  # The cell's edge is this quantile of the terminals' rates.
_BOOTSTRAP_DRAWS = 1000
_NORMAL_QUANTILE = 1.96  # For a 95% interval.


def interval(values: Real) -> Interval:
    """The mean of (seeds, samples) and its 95% interval, from both sources of spread.

    All seeds see the same channels, so more seeds do not shrink the channels' part.
    """
    half_width = 0.0
    # The samples' spread and the seeds' are independent, so they add as squares.
    for means in (values.mean(axis=0), values.mean(axis=1)):
        if len(means) > 1:
            standard_error = means.std(ddof=1) / len(means) ** 0.5
            half_width = np.hypot(half_width, stdtrit(len(means) - 1, 0.975) * standard_error)
    mean = float(values.mean())
    return mean, float(mean - half_width), float(mean + half_width)


def by_terminal(values: Real) -> Real:
    """Average (seeds, terminals, ...) over each terminal's slots. NaN marks an absent value."""
    by_slot = values.reshape(*values.shape[:2], -1)
    with np.errstate(invalid="ignore"):
        return np.nansum(by_slot, axis=2) / np.count_nonzero(~np.isnan(by_slot), axis=2)


def _mean(values: Real, threshold: float) -> Interval:
    """Sum up (seeds, terminals, ...), of which only whole terminals are independent."""
    means = by_terminal(values)
    is_present = ~np.isnan(means)
    if is_present.all():
        return interval(means)
    # Seeds may differ in who has a value, so each terminal's seeds are taken together.
    pooled = by_terminal(means.T[None])
    return interval(pooled[:, is_present.any(axis=0)])


def _share_above(values: Real, threshold: float) -> Interval:
    mean, low, high = _mean(values > threshold, threshold)
    # Where nearly all or no channels pass, the normal interval collapses; Wilson's does not.
    pull = _NORMAL_QUANTILE**2 / values.shape[1]
    centre = (mean + pull / 2) / (1 + pull)
    half_width = (pull * mean * (1 - mean) + pull**2 / 4) ** 0.5 / (1 + pull)
    return mean, max(min(low, centre - half_width), 0), min(max(high, centre + half_width), 1)


def _fifth_percentile(values: Real, threshold: float) -> Interval:
    # The share of terminals below the true quantile is binomial, which gives the interval's ranks.
    half_width = _NORMAL_QUANTILE * (_EDGE * (1 - _EDGE) / values.shape[1]) ** 0.5
    shares = np.clip([_EDGE, _EDGE - half_width, _EDGE + half_width], 0, 1)
    value, low, high = np.quantile(values, shares)
    return float(value), float(low), float(high)


@dataclass(frozen=True)
class Metric:
    """One figure of merit.

    Attributes:
        values: the name of the run's values that it sums up.
        name: for tables and plots. It may hold the sweep's `{threshold}`.
        unit: for plots.
        of_terminals: the name of the values of single terminals, if `values` are of whole cells.
        summary: from the values, (seeds, terminals, ...), and the threshold to the figure.
        is_cost: less of it is better.
    """

    values: str
    name: str
    unit: str = ""
    summary: Callable[[Real, float], Interval] = _mean
    of_terminals: str | None = None
    is_cost: bool = False

    def title(self, threshold: float) -> str:
        """Return the heading of its column."""
        return self.name.format(threshold=threshold)

    def label(self, threshold: float) -> str:
        """Return the label of its axis."""
        return f"{self.title(threshold)} ({self.unit})" if self.unit else self.title(threshold)

    def samples(self, values: Real, threshold: float) -> Real:
        """Return the independent values behind the figure: (seeds, terminals or cells)."""
        return by_terminal(values > threshold if self.summary is _share_above else values)

    def difference(self, values: Real, baseline: Real, threshold: float) -> Interval:
        """Sum up by how much `values` lie above a baseline's on the same terminals."""
        ours = self.samples(values, threshold)
        theirs = self.samples(baseline, threshold)
        if self.summary is not _fifth_percentile:
            return _mean(ours - theirs, threshold)
        # A percentile is no mean of differences, so draw the terminals anew, alike for both.
        draws = np.random.default_rng(0).integers(
            ours.shape[1], size=(_BOOTSTRAP_DRAWS, ours.shape[1])
        )
        drawn = [np.quantile(rates[:, draws], _EDGE, axis=(0, 2)) for rates in (ours, theirs)]
        low, high = np.quantile(drawn[0] - drawn[1], [0.025, 0.975])
        return float(np.quantile(ours, _EDGE) - np.quantile(theirs, _EDGE)), float(low), float(high)


METRICS = {
    "mean_nse": Metric("nse", "Mean nSE"),
    "p_above": Metric("nse", "P(nSE > {threshold:g})", summary=_share_above),
    "throughput": Metric("throughput", "Throughput", "bit/s/Hz"),
    "sgcs": Metric("sgcs", "SGCS"),
    **{
        f"sgcs_{layer}": Metric(f"sgcs_{layer}", f"SGCS of layer {layer}")
        for layer in range(1, MOST_LAYERS + 1)
    },
    "nmse": Metric("nmse", "NMSE", is_cost=True),
    "sum_rate": Metric("sum_rate", "Sum rate", "bit/s/Hz"),
    "cell_rate": Metric("cell_rate", "Cell rate", "bit/s/Hz", of_terminals="terminal_rate"),
    "edge_rate": Metric("terminal_rate", "Edge rate", "bit/s/Hz", _fifth_percentile),
    "expected_rate": Metric(
        "expected_rate", "Expected cell rate", "bit/s/Hz", of_terminals="terminal_expected"
    ),
    "cell_throughput": Metric(
        "cell_throughput", "Cell throughput", "bit/s/Hz", of_terminals="terminal_throughput"
    ),
    "edge_throughput": Metric(
        "terminal_throughput", "Edge throughput", "bit/s/Hz", _fifth_percentile
    ),
    "ideal_throughput": Metric(
        "ideal_throughput", "Ideal throughput", "bit/s/Hz", of_terminals="terminal_ideal"
    ),
    "block_errors": Metric(
        "block_errors", "Block errors", of_terminals="terminal_block_errors", is_cost=True
    ),
    # A network has a value for each drop.
    "user_throughput": Metric(
        "user_throughput", "User throughput", "Mbit/s", of_terminals="file_throughput"
    ),
    "edge_user_throughput": Metric(
        "edge_user_throughput", "At the edge", "Mbit/s", of_terminals="file_throughput"
    ),
    "resource_use": Metric("resource_use", "Resource use", is_cost=True),
}


class Figure(NamedTuple):
    """A number of a row that has no interval, such as a cost.

    Attributes:
        heading: of its column, if tables show it.
        factor: to the unit of that column.
        is_always_listed: a row that does not know it still has the key, with None.
    """

    heading: str | None = None
    factor: float = 1
    is_always_listed: bool = False


SNR_PERCENTILES = {"snr_db_p5": 5, "snr_db_p50": 50, "snr_db_p95": 95}
"""The names of the percentiles of the terminals' own SNRs."""
UNIT_FIGURES = ("bandwidth_mhz", "slot_ms", "median_snr_db")
"""What a result in Mbit/s has assumed."""
FIGURES = {
    "mean_bits": Figure("Bits", is_always_listed=True),
    "pilots": Figure("Pilots", is_always_listed=True),
    "download_bytes": Figure("Download (kB)", 1e-3, is_always_listed=True),
    "parameter_count": Figure("Parameters"),
    "encode_flops": Figure("MFLOP", 1e-6),
    "top_mcs_share": Figure(),
    **dict.fromkeys(SNR_PERCENTILES, Figure()),
    "files_per_second": Figure(),
    "files": Figure("Files"),
    "unfinished_files": Figure("Unfinished"),
    "pilot_share": Figure(),
    **dict.fromkeys(UNIT_FIGURES, Figure()),
    "caution": Figure(),
    "captured_power": Figure(),
    "pilots_per_slot": Figure("Pilots a slot", is_always_listed=True),
    "encode_seconds": Figure("Encoding (ms)", 1e3),
}
