"""One plot per sweep, and an overview of them all."""

from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gmmfb.methods.catalogue import find_method
from gmmfb.methods.point import SETTINGS, in_words
from gmmfb.methods.registry import DOWNLINK_SUFFIX
from gmmfb.plotting import COLOURS, MARKERS, draw_ccdf, figure
from gmmfb.study.metrics import METRICS, Interval, usual_metrics
from gmmfb.study.network_plots import draw_distribution, draw_map
from gmmfb.study.results import Outcome
from gmmfb.study.spec import Sweep

_PANEL_INCHES = (4.9, 3.9)


_USUAL_ENTRIES = 8  # Of a legend, which a panel has room for.
_ENTRY_INCHES = 0.25
_SHORT_LABEL = 40  # Characters. Two longer labels do not fit side by side.
_MOST_LINEAR_BITS = 32  # Beyond this, the axis of bits is logarithmic.
# If several of these vary, the first is the x axis.
_X_AXES = (
    "load",
    "files_per_second",
    "budget",
    "speed",
    "delay",
    "pilots",
    "snr_db",
    "bits",
    "terminals",
    "report_period",
    "report_loss",
)
_SIZES = {
    "bits",
    "report_bytes",
    "combination",
    "budget",
}  # Against bits, these all move along one curve.
_DISTRIBUTION = "distribution"
_MAP = "map"
_DASHES = ("-", "--", ":", "-.")
# The usual methods keep their colour and marker from plot to plot.
_USUAL_LOOKS = {
    "gmm-pgd-y": 0,
    "lloyd-pgd-gmm": 1,
    "lloyd-lau-h": 1,
    "gmm-pgd-h": 4,
    "lloyd-pgd-h": 6,
    "uniform": 7,
    "no-feedback": 7,
    "eigenspace": 5,
    "lloyd-pgd-scov": 2,
    "tuned": 2,
    "lloyd-pgd-omp": 3,
    "gmm-lau-h": 3,
    "refined-h": 0,
    "refined-y": 4,
    "differential-h": 3,
    "differential-y": 0,
    "nr-etype2-h": 1,
    "nr-etype2-y": 5,
    "nr-type1-h": 6,
    "nr-type1-y": 3,
    "nr-doppler-y": 2,
    "nr-portsel-y": 6,
    "nr-y": 1,
}


def _looks(sweep: Sweep) -> dict[str, int]:
    """Give each method a number for its colour and marker: its usual one, or the first free one."""
    looks: dict[str, int] = {}
    stems = dict.fromkeys(name.removesuffix(DOWNLINK_SUFFIX) for name in sweep.methods)
    for stem in sorted(stems, key=lambda name: name not in _USUAL_LOOKS):
        choices = (_USUAL_LOOKS.get(stem, 0), *range(len(COLOURS) + len(stems)))
        looks[stem] = next(look for look in choices if look not in looks.values())
    return looks


def _style(look: int, earlier_curves: int) -> dict[str, Any]:
    """Style a method's curve. Its further curves have other dashes, and hollow markers."""
    # Once the colours repeat, the markers are shifted against them.
    lap, colour = divmod(look, len(COLOURS))
    return {
        "color": COLOURS[colour],
        "marker": MARKERS[(look + lap) % len(MARKERS)],
        "linestyle": _DASHES[earlier_curves % len(_DASHES)],
        "fillstyle": "none" if earlier_curves else "full",
    }


def _x_axis(sweep: Sweep, metric: str, varying: list[str]) -> str:
    """Choose what to plot against: a setting, or `ccdf` for the distribution of the nSE."""
    if sweep.plot:
        return sweep.plot
    for setting in _X_AXES:
        if setting in varying:
            return setting
    if metric == "sum_rate":
        return "snr_db"
    if sweep.kind == "network" and not _SIZES.union(sweep.parameters).intersection(varying):
        return "files_per_second" if sweep.states("files_per_second") else "load"
    if _SIZES.union(sweep.parameters).intersection(varying) or metric not in usual_metrics(
        "compare"
    ):
        return "bits"
    return "ccdf"


def _x_value(outcome: Outcome, x_axis: str) -> float | None:
    """Return where an outcome stands. Against bits, that is what it really sent."""
    if x_axis == "bits" and (bits := outcome.figure("mean_bits")) is not None:
        return bits
    return getattr(outcome.point, x_axis)


def _curves(
    outcomes: list[Outcome], metric: str, separating: list[str]
) -> dict[tuple[str, ...], list[Outcome]]:
    """Group the outcomes that have a metric, by their method and their `separating` settings."""
    curves: dict[tuple[str, ...], list[Outcome]] = {}
    for outcome in outcomes:
        if METRICS[metric].values not in outcome.values:
            continue
        key = [outcome.point.method]
        for setting in separating:
            if (value := outcome.point.value_of(setting)) is not None:
                key.append(in_words(setting, value))
        curves.setdefault(tuple(key), []).append(outcome)
    return curves


def _draw_curve(
    axes: Axes, x_values: list[float | None], intervals: list[Interval], style: dict[str, Any]
) -> None:
    if len(x_values) == 1:  # A band needs two points.
        [(_, lowest, highest)] = intervals
        axes.vlines(x_values[0] or 0, lowest, highest, color=style["color"], alpha=0.3)
    x, mean, low, high = np.array(
        sorted((x, *interval) for x, interval in zip(x_values, intervals, strict=True))
    ).T
    axes.plot(x, mean, **style)
    axes.fill_between(x, low, high, color=style["color"], alpha=0.15, linewidth=0)


def _scale_x_axis(axes: Axes, x_axis: str, ticks: list[float]) -> None:
    spans_many_bits = x_axis == "bits" and max(ticks, default=0) > _MOST_LINEAR_BITS
    if x_axis in ("pilots", "budget") or spans_many_bits:
        axes.set_xscale("log", base=2)
        axes.minorticks_off()
        axes.xaxis.set_major_formatter("{x:g}")
    if not spans_many_bits:
        axes.set_xticks(ticks, [f"{tick:.3g}" for tick in ticks])


def _title(sweep: Sweep, outcome: Outcome, varying: list[str]) -> str:
    """Return the sweep's title, or else the settings that all its points share."""
    if sweep.title:
        return sweep.title
    # NR's and refined methods have pilots and bits of their own.
    have_own_sizes = any(find_method(name).keys for name in sweep.methods)
    settings = ["snr_db"] if have_own_sizes else ["pilots", "snr_db", "bits"]
    if outcome.point.kind == "network":
        settings = ["load", "files_per_second", "budget"]
    elif outcome.point.kind != "compare":
        settings += ["terminals", "delay"]
    values = {
        setting: getattr(outcome.point, setting) for setting in settings if setting not in varying
    }
    return ", ".join(
        in_words(setting, value) for setting, value in values.items() if value is not None
    )


def _draw_map(axes: Axes, sweep: Sweep, outcomes: list[Outcome]) -> None:
    """Draw the files of the last method, under the middle one of its settings."""
    of_last = [one for one in outcomes if one.point.method == outcomes[-1].point.method]
    outcome = of_last[len(of_last) // 2]
    masts, positions, throughputs = (
        outcome.values[name][0] for name in ("masts", "file_position", "file_throughput")
    )
    draw_map(axes, masts, positions, throughputs, f"Each file of {outcome.name(sweep)}")


def _panels_of(sweep: Sweep, outcome: Outcome) -> list[str]:
    """Return the metrics to draw. A network also shows its files."""
    point = outcome.point
    panels = list(sweep.metric or usual_metrics(point.kind, point.link)[:1])
    if point.kind == "network":
        panels += [_DISTRIBUTION, _MAP] if outcome.values["masts"].size else [_DISTRIBUTION]
    return panels


def _draw(axes: Axes, sweep: Sweep, metric: str, outcomes: list[Outcome]) -> None:
    """Draw one metric of one sweep."""
    varying = sweep.varying
    x_axis = _x_axis(sweep, metric, varying)
    if metric == _MAP:
        _draw_map(axes, sweep, outcomes)
        return
    if metric == _DISTRIBUTION:
        metric, x_axis = "user_throughput", _DISTRIBUTION
    along_x = {x_axis}
    if x_axis == "bits":  # The first parameter that varies is taken for a size.
        along_x = _SIZES.union([name for name in sweep.parameters if name in varying][:1])
    separating = [setting for setting in varying if setting not in along_x]

    looks = _looks(sweep)
    curves_drawn: Counter[int] = Counter()
    ticks: set[Any] = set()
    for (name, *settings), members in _curves(outcomes, metric, separating).items():
        look = looks[name.removesuffix(DOWNLINK_SUFFIX)]
        style = _style(look, curves_drawn[look])
        style["label"] = ", ".join([find_method(name).label, *settings])
        curves_drawn[look] += 1
        if x_axis == "ccdf":
            draw_ccdf(axes, members[0].values["nse"], **style)
            continue

        if x_axis == _DISTRIBUTION:
            draw_distribution(axes, members[0].values["file_throughput"], **style)
            continue

        x_values = [_x_value(outcome, x_axis) for outcome in members]
        intervals = [outcome.metrics(sweep.threshold)[metric] for outcome in members]
        if x_values[0] is None or (x_axis == "bits" and x_values[0] == 0):
            # It has no place on this axis, so it is a level to compare with.
            level, _, _ = intervals[0]
            style.update(marker="", linestyle=":")
            axes.axhline(level, **style)
        else:
            _draw_curve(axes, x_values, intervals, style)
            ticks.update(x_values)

    if x_axis not in ("ccdf", _DISTRIBUTION):
        _scale_x_axis(axes, x_axis, sorted(ticks))
        is_of_median = x_axis == "snr_db" and sweep.median_snr_db
        axes.set(
            xlabel="The median terminal's SNR (dB)" if is_of_median else SETTINGS[x_axis].axis,
            ylabel=METRICS[metric].label(sweep.threshold),
        )
    axes.set_title(_title(sweep, outcomes[0], varying))
    longest = max(map(len, axes.get_legend_handles_labels()[1]), default=0)
    columns = 2 if longest <= _SHORT_LABEL else 1
    axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.2), ncols=columns, columnspacing=1)


def plot_sweeps(results: list[tuple[Sweep, list[Outcome]]], *paths: Path) -> Figure:
    """Draw one figure, with a panel for each sweep and metric, and save it to `paths`."""
    panels = [
        (sweep, metric, outcomes)
        for sweep, outcomes in results
        for metric in _panels_of(sweep, outcomes[0])
    ]
    columns = min(len(panels), 2)
    rows = (len(panels) + 1) // 2
    width, height = _PANEL_INCHES
    with figure((width * columns, height * rows), *paths) as drawing:
        for number, panel in enumerate(panels, start=1):
            _draw(drawing.add_subplot(rows, columns, number), *panel)
        # A long legend gets room of its own, or it would squeeze its panel to nothing.
        entries = max(len(axes.get_legend_handles_labels()[1]) for axes in drawing.axes)
        drawing.set_figheight(rows * (height + _ENTRY_INCHES * max(entries - _USUAL_ENTRIES, 0)))
    return drawing


def save_plots(results: list[tuple[Sweep, list[Outcome]]], folder: Path) -> None:
    """Save `<sweep>.png` and `.pdf`, and `overview` if there are several sweeps."""
    pages = {sweep.name: [(sweep, outcomes)] for sweep, outcomes in results}
    if len(results) > 1:
        pages["overview"] = results
    for name, panels in pages.items():
        plot_sweeps(panels, *(folder / f"{name}.{kind}" for kind in ("png", "pdf")))
