"""One plot per sweep, and an overview of them all."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from gmmfb.plotting import COLOURS, MARKERS, draw_ccdf, figure
from gmmfb.study.registry import DOWNLINK_SUFFIX, find_method
from gmmfb.study.results import Outcome
from gmmfb.study.spec import AXES, Sweep

_X_LABELS = {
    "pilots": "Pilots",
    "snr_db": "SNR (dB)",
    "bits": "Feedback bits",
    "terminals": "Terminals",
}
_UNITS = {"pilots": " pilots", "snr_db": " dB", "bits": " bits", "terminals": " terminals"}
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
}


def _value(axis: str, value: Any) -> str:
    return f"{value:g}{_UNITS[axis]}" if axis in _UNITS else str(value)


def _slots(sweep: Sweep) -> dict[str, int]:
    slots: dict[str, int] = {}
    stems = dict.fromkeys(name.removesuffix(DOWNLINK_SUFFIX) for name in sweep.methods)
    for stem in sorted(stems, key=lambda name: name not in _USUAL):
        choices = (_USUAL.get(stem, 0), *range(len(COLOURS) + len(stems)))
        slots[stem] = next(slot for slot in choices if slot not in slots.values())
    return slots


def _draw(axes: Axes, sweep: Sweep, outcomes: list[Outcome]) -> None:
    varying = [axis for axis in AXES if len(getattr(sweep, axis)) > 1]
    joint = outcomes[0].multi_user
    natural = next((a for a in _X_LABELS if a in varying), "snr_db" if joint else "ccdf")
    x_axis: str = sweep.plot or natural
    metric = "sum_rate" if joint else sweep.metric
    curves: dict[tuple[str, ...], list[Outcome]] = {}
    for outcome in outcomes:
        others = [_value(axis, getattr(outcome.point, axis)) for axis in varying if axis != x_axis]
        curves.setdefault((outcome.point.method, *others), []).append(outcome)

    slots, drawn = _slots(sweep), list[int]()
    for (name, *others), members in curves.items():
        slot = slots[name.removesuffix(DOWNLINK_SUFFIX)]
        style = {
            "label": ", ".join([find_method(name).label, *others]),
            "color": COLOURS[slot % len(COLOURS)],
            "marker": MARKERS[(slot + slot // len(COLOURS)) % len(MARKERS)],
            "linestyle": _DASHES[drawn.count(slot) % len(_DASHES)],
            "fillstyle": "none" if slot in drawn else "full",
        }
        drawn.append(slot)
        if x_axis == "ccdf":
            draw_ccdf(axes, members[0].values, **style)
            continue
        rows = [
            (getattr(one.point, x_axis), *one.metrics(sweep.threshold)[metric]) for one in members
        ]
        x, mean, low, high = np.array(sorted(rows)).T
        axes.plot(x, mean, **style)  # type: ignore[arg-type]
        axes.fill_between(x, low, high, color=style["color"], alpha=0.15, linewidth=0)

    if x_axis != "ccdf":
        ticks = getattr(sweep, x_axis)
        if x_axis == "pilots":
            axes.set_xscale("log", base=2)
            axes.minorticks_off()
        axes.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
        y_labels = {"mean_nse": "Mean nSE", "p_above": f"P(nSE > {sweep.threshold:g})"}
        axes.set(xlabel=_X_LABELS[x_axis], ylabel=y_labels.get(metric, "Sum rate (bit/s/Hz)"))
    fixed = [axis for axis in _UNITS if axis not in varying and (joint or axis != "terminals")]
    axes.set_title(sweep.title or ", ".join(_value(a, getattr(sweep, a)[0]) for a in fixed))
    axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.2), ncols=2, columnspacing=1)


def save_plots(results: list[tuple[Sweep, list[Outcome]]], folder: Path) -> None:
    """`<sweep>.png` and `.pdf`, and `overview` if there are several sweeps."""
    pages = {sweep.name: [(sweep, outcomes)] for sweep, outcomes in results}
    if len(results) > 1:
        pages["overview"] = results
    for name, panels in pages.items():
        columns, rows = min(len(panels), 2), (len(panels) + 1) // 2
        paths = (folder / f"{name}.{kind}" for kind in ("png", "pdf"))
        with figure((4.9 * columns, 3.9 * rows), *paths) as drawing:
            for number, (sweep, outcomes) in enumerate(panels, start=1):
                _draw(drawing.add_subplot(rows, columns, number), sweep, outcomes)
