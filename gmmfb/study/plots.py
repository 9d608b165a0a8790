"""One plot per sweep, and an overview of them all."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from gmmfb.plotting import COLOURS, MARKERS, draw_ccdf, figure
from gmmfb.study.metrics import ALONE, METRICS
from gmmfb.study.registry import DOWNLINK_SUFFIX, find_method
from gmmfb.study.results import Outcome
from gmmfb.study.spec import AXES, LOOP_KEYS, METHOD_KEYS, Sweep

_X_LABELS = {
    "speed": "Speed (km/h)",
    "delay": "Delay (slots)",
    "pilots": "Pilots",
    "snr_db": "SNR (dB)",
    "bits": "Feedback bits",
    "terminals": "Terminals",
    "report_bytes": "Report (bytes)",
}
_TEXTS = {
    "pilots": "{:g} pilots",
    "snr_db": "{:g} dB",
    "bits": "{:g} bits",
    "terminals": "{:g} terminals",
    "report_bytes": "{:g} bytes",
    "combination": "combination {}",
    "max_rank": "rank {}",
    "delay": "delay {}",
    "speed": "{:g} km/h",
}
_SIZES = {"bits", "report_bytes", "combination"}
_DASHES = ("-", "--", ":", "-.")
# The usual methods keep their colour and marker from plot to plot.
_USUAL = {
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
    "nr-etype2-h": 1,
    "nr-etype2-y": 5,
    "nr-type1-h": 6,
    "nr-type1-y": 3,
}


def _value(axis: str, value: Any) -> str:
    return _TEXTS.get(axis, "{}").format(value)


def _slots(sweep: Sweep) -> dict[str, int]:
    slots: dict[str, int] = {}
    stems = dict.fromkeys(name.removesuffix(DOWNLINK_SUFFIX) for name in sweep.methods)
    for stem in sorted(stems, key=lambda name: name not in _USUAL):
        choices = (_USUAL.get(stem, 0), *range(len(COLOURS) + len(stems)))
        slots[stem] = next(slot for slot in choices if slot not in slots.values())
    return slots


def _x_axis(sweep: Sweep, metric: str, varying: list[str]) -> str:
    natural = next((axis for axis in _X_LABELS if axis in varying and axis != "report_bytes"), None)
    otherwise = "bits" if _SIZES & {*varying} or metric not in ALONE.usual else "ccdf"
    return sweep.plot or natural or ("snr_db" if metric == "sum_rate" else otherwise)


def _x(outcome: Outcome, axis: str) -> float | None:
    """Against bits, a method stands at what it sends."""
    sent = outcome.figure("mean_bits") if axis == "bits" else None
    return getattr(outcome.point, axis) if sent is None else sent


def _draw(axes: Axes, sweep: Sweep, metric: str, outcomes: list[Outcome]) -> None:
    varying = [axis for axis in (*AXES, *METHOD_KEYS, *LOOP_KEYS) if len(getattr(sweep, axis)) > 1]
    x_axis = _x_axis(sweep, metric, varying)
    apart = [axis for axis in varying if axis not in (_SIZES if x_axis == "bits" else {x_axis})]
    curves: dict[tuple[str, ...], list[Outcome]] = {}
    for outcome in (one for one in outcomes if METRICS[metric].values in one.values):
        own = ((axis, getattr(outcome.point, axis)) for axis in apart)
        others = [_value(axis, value) for axis, value in own if value is not None]
        curves.setdefault((outcome.point.method, *others), []).append(outcome)

    slots, drawn, ticks = _slots(sweep), list[int](), set[float]()
    for (name, *others), members in curves.items():
        slot = slots[name.removesuffix(DOWNLINK_SUFFIX)]
        style: dict[str, Any] = {
            "label": ", ".join([find_method(name).label, *others]),
            "color": COLOURS[slot % len(COLOURS)],
            "marker": MARKERS[(slot + slot // len(COLOURS)) % len(MARKERS)],
            "linestyle": _DASHES[drawn.count(slot) % len(_DASHES)],
            "fillstyle": "none" if slot in drawn else "full",
        }
        drawn.append(slot)
        if x_axis == "ccdf":
            draw_ccdf(axes, members[0].values["nse"], **style)
            continue
        rows = [(_x(one, x_axis), *one.metrics(sweep.threshold)[metric]) for one in members]
        if rows[0][0] is None or (x_axis == "bits" and not rows[0][0]):  # It has no place on x.
            style.update(marker="", linestyle=":")
            axes.axhline(rows[0][1], **style)
            continue
        x, mean, low, high = np.array(sorted(rows)).T
        ticks.update(x)
        axes.plot(x, mean, **style)
        axes.fill_between(x, low, high, color=style["color"], alpha=0.15, linewidth=0)

    if x_axis != "ccdf":
        if x_axis == "pilots" or (x_axis == "bits" and ticks and max(ticks) > 32):
            axes.set_xscale("log", base=2)
            axes.minorticks_off()
            axes.xaxis.set_major_formatter("{x:g}")
        if x_axis != "bits" or max(ticks, default=0) <= 32:
            axes.set_xticks(sorted(ticks), [f"{tick:.3g}" for tick in sorted(ticks)])
        axes.set(
            xlabel=_X_LABELS[x_axis], ylabel=METRICS[metric].label.format(threshold=sweep.threshold)
        )
    first = outcomes[0]
    shown = ["pilots", "snr_db", "bits", *["terminals", "delay"] * (first.setting is not ALONE)]
    if any(
        find_method(name).keys for name in sweep.methods
    ):  # Those have pilots and bits of their own.
        shown = shown[1:2] + shown[3:]
    fixed = ((axis, getattr(first.point, axis)) for axis in shown if axis not in varying)
    axes.set_title(sweep.title or ", ".join(_value(*one) for one in fixed if one[1] is not None))
    axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.2), ncols=2, columnspacing=1)


def save_plot(results: list[tuple[Sweep, list[Outcome]]], *paths: Path) -> None:
    """One figure, with a panel for each sweep and each of its metrics."""
    panels = [
        (sweep, metric, outcomes)
        for sweep, outcomes in results
        for metric in sweep.metric or outcomes[0].setting.usual[:1]
    ]
    columns, rows = min(len(panels), 2), (len(panels) + 1) // 2
    with figure((4.9 * columns, 3.9 * rows), *paths) as drawing:
        for number, panel in enumerate(panels, start=1):
            _draw(drawing.add_subplot(rows, columns, number), *panel)


def save_plots(results: list[tuple[Sweep, list[Outcome]]], folder: Path) -> None:
    """`<sweep>.png` and `.pdf`, and `overview` if there are several sweeps."""
    pages = {sweep.name: [(sweep, outcomes)] for sweep, outcomes in results}
    if len(results) > 1:
        pages["overview"] = results
    for name, panels in pages.items():
        save_plot(panels, *(folder / f"{name}.{kind}" for kind in ("png", "pdf")))
