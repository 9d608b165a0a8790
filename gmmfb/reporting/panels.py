"""One panel of a figure: a metric of a sweep, its lead, or its distribution."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator

from gmmfb.config.settings import PILOT_CHOICES, SETTINGS, in_words
from gmmfb.config.sweep import Sweep
from gmmfb.experiments.kinds import experiment_of
from gmmfb.experiments.metrics import METRICS, Interval
from gmmfb.reporting.figures import draw_ccdf
from gmmfb.reporting.network_plots import draw_distribution, draw_map
from gmmfb.reporting.records import Record, ResultTable
from gmmfb.reporting.styles import CurveStyles
from gmmfb.schemes.catalogue import find_method

# If several of these vary, the first is the x axis.
_X_AXES = (
    *("load", "files_per_second", "budget", "speed", "delay", "pilots", "snr_db", "bits"),
    *("terminals", "report_period", "report_loss"),
)
# Against bits, these all move along one curve.
_SIZES = {"bits", "report_bytes", "combination", "budget"}
_PILOT_SIZES = {"pilots", "pilot_budget", *PILOT_CHOICES}  # And these against pilots a slot.
# The figures that stand on the axes of what was sent.
_SENT = {"bits": "mean_bits", "pilots": "pilots", "pilots_per_slot": "pilots_per_slot"}
_MOST_LINEAR_SPAN = 6  # Sizes whose ends lie further apart, as a ratio, get a logarithmic axis.
_MOST_TICKS = 8
_MARKERS_ON_A_LEVEL = 4

Entries = dict[str, Line2D]
"""What a panel's legend lists."""


class Subplot(NamedTuple):
    """What one panel shows.

    Attributes:
        view: `value`, `lead`, `ccdf`, or a network's `files` or `map`.
    """

    table: ResultTable
    metric: str
    view: str


def x_axis_of(sweep: Sweep, metric: str) -> str:
    """Choose what to plot against: a setting, or `ccdf` for the metric's distribution."""
    if sweep.plot:
        return sweep.plot
    if _PILOT_SIZES.difference(["pilots"]).intersection(sweep.varying):
        return "pilots_per_slot"
    for setting in _X_AXES:
        if setting in sweep.varying:
            return setting
    usual = experiment_of(sweep).usual_x_axis(sweep, metric)
    has_sizes = _SIZES.union(sweep.parameters).intersection(sweep.varying)
    return "bits" if has_sizes and usual != "snr_db" else usual


def _x_value(record: Record, x_axis: str) -> float | None:
    """Return where a row stands, if anywhere. Bits and pilots are those that were really sent."""
    if x_axis not in _SENT:
        return getattr(record.point, x_axis)
    sent = record.figures[_SENT[x_axis]]
    return getattr(record.point, x_axis, None) if sent is None else sent or None


def _curves(
    panel: Subplot, records: list[Record], x_axis: str | None
) -> list[tuple[str, list[Record], dict[str, Any]]]:
    """Group and style records, by their method and the settings that are not along the axis."""
    sweep = panel.table.sweep
    along_x = {x_axis}
    if x_axis == "bits":  # The first parameter that varies is taken for a size.
        along_x |= {*_SIZES, *[name for name in sweep.parameters if name in sweep.varying][:1]}
    if x_axis == "pilots_per_slot":
        along_x |= _PILOT_SIZES
    curves: dict[tuple[str, ...], list[Record]] = {}
    for record in records:
        apart = [key for key in sweep.varying if key not in along_x]
        if x_axis and _x_value(record, x_axis) is None:  # Each such is a level of its own.
            apart = sweep.varying
        values = {key: record.point.value_of(key) for key in apart}
        words = [in_words(key, value) for key, value in values.items() if value is not None]
        curves.setdefault((record.point.method, *words), []).append(record)

    styles = CurveStyles(sweep.methods)
    styled = []
    for (method, *words), members in curves.items():
        label = ", ".join([find_method(method).label, *words])
        styled.append((label, members, styles.style(method) | {"label": label}))
    return styled


def _draw_level(axes: Axes, level: float, style: dict[str, Any]) -> Line2D:
    """Draw what has no place on the x axis as a line across it."""
    across = np.linspace(0, 1, _MARKERS_ON_A_LEVEL + 2)
    style = style | {"linestyle": ":", "markevery": slice(1, -1)}
    [line] = axes.plot(
        across, np.full_like(across, level), transform=axes.get_yaxis_transform(), **style
    )
    return line


def _draw_curve(
    axes: Axes, points: list[tuple[float, Interval]], style: dict[str, Any], as_bars: bool
) -> Line2D:
    x, mean, low, high = np.array(sorted((x, *interval) for x, interval in points)).T
    [line] = axes.plot(x, mean, **style)
    if as_bars or x[0] == x[-1]:  # A band needs two places.
        margins = np.abs([mean - low, high - mean])
        axes.errorbar(x, mean, margins, fmt="none", ecolor=style["color"], capsize=3, lw=0.8)
    else:
        axes.fill_between(x, low, high, color=style["color"], alpha=0.15, linewidth=0)
    return line


def _scale_x_axis(axes: Axes, x_axis: str, places: list[float]) -> None:
    """Give the axis several round ticks that do not touch."""
    if not places:
        axes.set_xticks([])
        return
    is_size = x_axis in (*_SENT, "budget", "pilot_budget")
    is_wide = is_size and places[-1] > _MOST_LINEAR_SPAN * places[0]
    if is_wide:
        axes.set_xscale("log")
        axes.xaxis.set_minor_locator(NullLocator())
    spots = np.log(places) if is_wide else np.array(places)
    are_apart = len(spots) == 1 or np.diff(spots).min() > np.ptp(spots) / (1.5 * _MOST_TICKS)
    if are_apart and (x_axis not in _SENT or all(place % 1 == 0 for place in places)):
        axes.set_xticks(places)
    elif is_wide:
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    else:
        axes.xaxis.set_major_locator(MaxNLocator(_MOST_TICKS - 1, steps=[1, 2, 5, 10]))
    axes.xaxis.set_major_formatter("{x:g}")


def _x_label(sweep: Sweep, x_axis: str) -> str | None:
    if x_axis == "snr_db" and sweep.median_snr_db:
        return "The median terminal's SNR (dB)"
    of_sent = {"bits": "Feedback bits per slot", "pilots_per_slot": "Pilots per slot"}
    return of_sent.get(x_axis) or SETTINGS[x_axis].axis


def _draw_against(
    axes: Axes, panel: Subplot, x_axis: str, figure_of: Callable[[Record], Interval | None]
) -> Entries:
    """Draw a figure of each record that has one, against a setting."""
    figures = {record: figure for record in panel.table.records if (figure := figure_of(record))}
    entries = {}
    places: set[float] = set()
    for label, members, style in _curves(panel, list(figures), x_axis):
        points = [(x, figures[one]) for one in members if (x := _x_value(one, x_axis)) is not None]
        if points:
            entries[label] = _draw_curve(axes, points, style, as_bars=panel.view == "lead")
            places.update(x for x, _ in points)
        else:
            entries[label] = _draw_level(axes, figures[members[0]][0], style)
    _scale_x_axis(axes, x_axis, sorted(places))
    axes.set(xlabel=_x_label(panel.table.sweep, x_axis))
    return entries


def _draw_values(axes: Axes, panel: Subplot) -> Entries:
    sweep, metric = panel.table.sweep, panel.metric
    axes.set_ylabel(METRICS[metric].label(sweep.threshold))
    x_axis = x_axis_of(sweep, metric)
    return _draw_against(axes, panel, x_axis, lambda record: record.metrics.get(metric))


def _draw_leads(axes: Axes, panel: Subplot) -> Entries:
    table, metric, _ = panel
    sweep = table.sweep
    x_axis = x_axis_of(sweep, metric)

    def lead(record: Record) -> Interval | None:
        # A bound's lead would flatten all the others.
        method = find_method(record.point.method)
        is_bound = method.is_built_in and method.part and record.figures["mean_bits"] is None
        return None if record.is_baseline or is_bound else record.leads.get(metric)

    entries = _draw_against(axes, panel, "bits" if x_axis == "ccdf" else x_axis, lead)
    if not entries:
        axes.text(0.5, 0.75, "No row has a baseline", ha="center", transform=axes.transAxes)
    name = "NR at the same bits" if table.is_against_nr else sweep.baseline
    name = name or sweep.methods[0]
    entries[name] = axes.axhline(0, color="black", linewidth=0.8)
    axes.set_ylabel(f"Lead: {METRICS[metric].label(sweep.threshold)}")
    return entries


def _draw_ccdfs(axes: Axes, panel: Subplot) -> Entries:
    metric = METRICS[panel.metric]
    key = metric.of_terminals or metric.values
    records = [record for record in panel.table.records if key in record.values]
    is_share = key.startswith(("nse", "sgcs"))
    top = 1 if is_share else max(np.nanmax(record.values[key]) for record in records) or 1
    entries = {}
    for label, [record, *_], style in _curves(panel, records, None):
        draw_ccdf(axes, record.values[key], top, **style)
        entries[label] = axes.lines[-1]
    if key != "nse":
        of_one = "A terminal's " if key.startswith("terminal") else ""
        name = key.removeprefix("terminal_").replace("_", " ") if of_one else metric.name
        unit = f" ({metric.unit})" if metric.unit else ""
        axes.set(xlabel=f"{of_one}{name}{unit}, s", ylabel=f"P({name} > s)")
    return entries


def _draw_files(axes: Axes, panel: Subplot) -> Entries:
    entries = {}
    for label, [record, *_], style in _curves(panel, panel.table.records, None):
        draw_distribution(axes, record.values["file_throughput"], **style)
        entries[label] = axes.lines[-1]
    return entries


def _draw_map(axes: Axes, panel: Subplot) -> Entries:
    """Draw the files of the last method, under the middle one of its settings."""
    last = panel.table.records[-1].point.method
    of_last = [one for one in panel.table.records if one.point.method == last]
    record = of_last[len(of_last) // 2]
    masts, positions, throughputs = (
        record.values[name][0] for name in ("masts", "file_position", "file_throughput")
    )
    draw_map(axes, masts, positions, throughputs, f"Each file of {record.name()}")
    return {}


def _title(table: ResultTable) -> str:
    """Return the sweep's title, or else the settings that all its points share."""
    sweep = table.sweep
    if sweep.title:
        return sweep.title
    left_out = set(sweep.varying)
    if any(find_method(name).keys for name in sweep.methods):
        left_out |= {"pilots", "bits"}  # NR's and refined methods have their own.
    words = (
        in_words(setting, value)
        for setting in table.experiment.titled_by
        for record in table.records
        if setting not in left_out and (value := getattr(record.point, setting)) is not None
    )
    return ", ".join(dict.fromkeys(words)).replace("-", "\N{MINUS SIGN}")


_VIEWS = {
    "value": _draw_values,
    "lead": _draw_leads,
    "ccdf": _draw_ccdfs,
    "files": _draw_files,
    "map": _draw_map,
}


def draw_panel(axes: Axes, panel: Subplot) -> Entries:
    """Draw a panel, and return what its legend should list."""
    axes.set_title(_title(panel.table), wrap=True)
    return _VIEWS[panel.view](axes, panel)
