"""What can be measured, as one table. A metric sums up the values that its setting takes."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TypeAlias

import numpy as np
from scipy.special import stdtrit

from common.channels.grids import bands_of
from common.channels.path_loss import terminal_powers
from common.link.merit import band_throughputs, layer_counts
from common.link.names import MOST_LAYERS, Link
from common.mimo.rates import band_rates, capacity_from_gains, terminal_rates
from common.mimo.similarity import Modes, layer_sgcs, strongest_sgcs
from common.types import Complex, Real
from gmmfb.study.case import Case
from gmmfb.study.data import StudyData, digest_of
from gmmfb.study.kept import Arrays
from gmmfb.study.loop import measure_loop
from gmmfb.study.outputs import costs, feedback_of
from gmmfb.study.registry import Method
from gmmfb.study.spec import Point

Interval: TypeAlias = tuple[float, float, float]
"""A value, and the ends of its 95% interval."""
_MOST_GROUPS = 500  # Of terminals that are served together. More barely narrow the interval.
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


def _by_terminal(values: Real) -> Real:
    """Average (seeds, terminals, ...) over each terminal's slots. NaN marks an absent value."""
    by_slot = values.reshape(*values.shape[:2], -1)
    with np.errstate(invalid="ignore"):
        return np.nansum(by_slot, axis=2) / np.count_nonzero(~np.isnan(by_slot), axis=2)


def _mean(values: Real, threshold: float) -> Interval:
    """Sum up (seeds, terminals, ...), of which only whole terminals are independent."""
    by_terminal = _by_terminal(values)
    is_present = ~np.isnan(by_terminal)
    if is_present.all():
        return interval(by_terminal)
    # Seeds may differ in who has a value, so each terminal's seeds are taken together.
    pooled = _by_terminal(by_terminal.T[None])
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


def _measure_alone(case: Case, method: Method) -> Arrays:
    """Measure each band after the warm-up, served on its own. Values are (terminals, slots)."""
    feedback = feedback_of(case, method)
    scored = np.arange(len(case.bands)).reshape(case.grid.shape[:2])[:, case.point.warm_up :]
    # Each slot is served from the last report that has arrived.
    is_every_slot = case.timing.arrives.all() and not case.point.warm_up
    reported = slice(None) if is_every_slot else case.timing.held[scored.ravel()]
    bands = case.bands if is_every_slot else case.bands[scored.ravel()]
    precoders = feedback.precoders[reported]

    noise = case.noise_variance
    truth = case.memo.once(("modes", digest_of(bands)), partial(Modes.of, bands, MOST_LAYERS))
    values = {
        "nse": band_rates(bands, precoders, noise)
        / capacity_from_gains(truth.gains, noise).mean(axis=1),
        "sgcs": strongest_sgcs(truth.rows, precoders),
    }
    if layer_counts(precoders).max() <= MOST_LAYERS:
        values["throughput"] = band_throughputs(bands, precoders, noise)
        for layer, by_band in enumerate(layer_sgcs(truth.rows, precoders).T, start=1):
            values[f"sgcs_{layer}"] = by_band
    if case.eigenvectors:
        values = {name: by_band for name, by_band in values.items() if name.startswith("sgcs")}
    elif feedback.estimates is not None:
        errors = np.abs(np.reshape(feedback.estimates, case.bands.shape)[reported] - bands) ** 2
        # Each terminal's error counts against its own power, or the strongest would hide the rest.
        powers = terminal_powers(bands.reshape(*scored.shape, *bands.shape[1:]))
        values["nmse"] = errors.mean(axis=(1, 2, 3)) / np.repeat(powers, scored.shape[1])
    return costs(case, feedback) | {
        name: by_band.reshape(scored.shape) for name, by_band in values.items()
    }


def _measure_together(case: Case, method: Method) -> Arrays:
    """Measure each group's sum rate, averaged over the subbands and any time slots."""
    feedback = feedback_of(case, method)
    terminals = case.point.terminals
    # (subbands, groups, terminals, n_rx, n_tx)
    by_subband = case.bands.reshape(-1, terminals, *case.bands.shape[1:]).transpose(2, 0, 1, 3, 4)
    noise = np.full(terminals, case.noise_variance)
    rates = [
        terminal_rates(channels, precoders, noise)
        for precoders in feedback.precoders
        for channels in by_subband
    ]
    return costs(case, feedback) | {"sum_rate": np.mean(rates, axis=0).sum(axis=1)}


def _random_groups(data: StudyData, point: Point) -> Complex:
    """Pick bands at random, to be served together in the order in which they come."""
    bands = bands_of(data.eval)
    count = min(len(bands) // point.terminals, _MOST_GROUPS) * point.terminals
    return bands[np.random.default_rng(0).permutation(len(bands))[:count], None]


def _tracks(data: StudyData, point: Point) -> Complex:
    """Return as many tracks as fill whole cells."""
    grid = data.tracks(point.speed)
    return grid[: len(grid) // point.terminals * point.terminals]


@dataclass(frozen=True)
class Setting:
    """How terminals are served.

    Attributes:
        name: for messages.
        channels: gives the grid that a method is run on.
        measure: runs a method, and returns the values that metrics sum up.
        usual: the metrics that are always reported.
        usual_for_nr: those that come before them under NR's link.
    """

    name: str
    channels: Callable[[StudyData, Point], Complex]
    measure: Callable[[Case, Method], Arrays]
    usual: tuple[str, ...]
    usual_for_nr: tuple[str, ...] = ()

    def __reduce__(self) -> str:
        """Let a pickled or copied result refer to the same setting, by its name in this module."""
        return next(name for name, value in globals().items() if value is self)

    def usual_for(self, link: Link) -> tuple[str, ...]:
        """Return the metrics that are always reported under a link, the main one first."""
        return self.usual_for_nr + self.usual if link == "nr" else self.usual


ALONE = Setting(
    "single-user methods",
    lambda data, point: data.eval,
    _measure_alone,
    ("mean_nse", "p_above"),
    ("throughput",),
)
TOGETHER = Setting("multi-user methods", _random_groups, _measure_together, ("sum_rate",))
LOOP = Setting(
    "a closed loop",
    _tracks,
    measure_loop,
    ("cell_rate", "edge_rate"),
    ("cell_throughput", "edge_throughput", "ideal_throughput", "block_errors"),
)


def setting_of(point: Point, method: Method) -> Setting:
    """Return the setting that a method runs in at a point."""
    if point.in_loop:
        return LOOP
    return TOGETHER if method.multi_user else ALONE


@dataclass(frozen=True)
class Metric:
    """One figure of merit.

    Attributes:
        setting: the one that it is measured in.
        values: the name of the setting's values that it sums up.
        name: for tables and plots. It may hold the sweep's `{threshold}`.
        unit: for plots.
        of_terminals: the name of the values of single terminals, if `values` are of whole cells.
        summary: from the values, (seeds, terminals, ...), and the threshold to the figure.
    """

    setting: Setting
    values: str
    name: str
    unit: str = ""
    summary: Callable[[Real, float], Interval] = _mean
    of_terminals: str | None = None

    def title(self, threshold: float) -> str:
        """Return the heading of its column."""
        return self.name.format(threshold=threshold)

    def label(self, threshold: float) -> str:
        """Return the label of its axis."""
        return f"{self.title(threshold)} ({self.unit})" if self.unit else self.title(threshold)

    def samples(self, values: Real, threshold: float) -> Real:
        """Return the independent values behind the figure: (seeds, terminals or cells)."""
        return _by_terminal(values > threshold if self.summary is _share_above else values)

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
    "mean_nse": Metric(ALONE, "nse", "Mean nSE"),
    "p_above": Metric(ALONE, "nse", "P(nSE > {threshold:g})", summary=_share_above),
    "throughput": Metric(ALONE, "throughput", "Throughput", "bit/s/Hz"),
    "sgcs": Metric(ALONE, "sgcs", "SGCS"),
    **{
        f"sgcs_{layer}": Metric(ALONE, f"sgcs_{layer}", f"SGCS of layer {layer}")
        for layer in range(1, MOST_LAYERS + 1)
    },
    "nmse": Metric(ALONE, "nmse", "NMSE"),
    "sum_rate": Metric(TOGETHER, "sum_rate", "Sum rate", "bit/s/Hz"),
    "cell_rate": Metric(LOOP, "cell_rate", "Cell rate", "bit/s/Hz", of_terminals="terminal_rate"),
    "edge_rate": Metric(LOOP, "terminal_rate", "Edge rate", "bit/s/Hz", _fifth_percentile),
    "expected_rate": Metric(
        LOOP, "expected_rate", "Expected cell rate", "bit/s/Hz", of_terminals="terminal_expected"
    ),
    "cell_throughput": Metric(
        LOOP, "cell_throughput", "Cell throughput", "bit/s/Hz", of_terminals="terminal_throughput"
    ),
    "edge_throughput": Metric(
        LOOP, "terminal_throughput", "Edge throughput", "bit/s/Hz", _fifth_percentile
    ),
    "ideal_throughput": Metric(
        LOOP, "ideal_throughput", "Ideal throughput", "bit/s/Hz", of_terminals="terminal_ideal"
    ),
    "block_errors": Metric(
        LOOP, "block_errors", "Block errors", of_terminals="terminal_block_errors"
    ),
}
