"""The table that people read: its cells as text."""

import math

from gmmfb.config.settings import CHOSEN, REPORT_CHOICES, in_words
from gmmfb.experiments.metrics import FIGURES, METRICS, Interval
from gmmfb.reporting.baselines import CONDITIONS
from gmmfb.reporting.records import Record, ResultTable
from gmmfb.schemes.catalogue import find_method

_SMALLEST_MARGIN = 1e-6
_VALUE_DIGITS = 3
_LEAD_DIGITS = 2
_LOPSIDED = 1.5  # An interval with one side so much longer than the other is written by its ends.
_LAYER_METRICS = [name for name in METRICS if name.startswith("sgcs_")]
COST_HEADINGS = (*(figure.heading for figure in FIGURES.values() if figure.heading), "Chosen")
"""The columns that tell what a method costs, and not what it gains."""


def as_text(figures: Interval, signed: bool = False) -> str:
    """Write a value and its 95% interval, with enough digits for both."""
    value, low, high = figures
    shorter, margin = sorted((value - low, high - value))
    sign = "+" if signed else ""
    if margin < _SMALLEST_MARGIN:  # One sample, or equal ones, say nothing about the spread.
        return f"{value:{sign}.3g}"
    is_lopsided = margin > _LOPSIDED * shorter
    # A margin has one digit, or two if the first is 1. The shorter side must show too.
    decimals = -math.floor(math.log10(max(shorter, margin / 10) / 2 if is_lopsided else margin / 2))
    # A wide interval must not round the value away.
    digits = _LEAD_DIGITS if signed else _VALUE_DIGITS
    for_value = digits - 1 - math.floor(math.log10(abs(value))) if value else 0
    decimals = max(decimals, 0, min(for_value, decimals + digits))

    def written(number: float, sign: str = "") -> str:
        return f"{round(number, decimals):{sign}z.{decimals}f}"

    if is_lopsided:
        return f"{written(value, sign)} [{written(low, sign)}, {written(high, sign)}]"
    return f"{written(value, sign)} ± {written(margin)}"


def _choice_text(record: Record) -> str:
    """Word the settings that were chosen for a row."""
    choices = record.choices
    words = [choices["codebook"]] if "codebook" in choices else []
    shown = CHOSEN if record.point.pilot_budget else REPORT_CHOICES
    words += [in_words(key, choices[key]) for key in shown if choices.get(key)]
    return ", ".join(words) or "-"


def _cost_text(name: str, value: float | None) -> str:
    if value is None:
        return "-"
    value *= FIGURES[name].factor
    digits = 2 if name == "encode_seconds" else 3
    return f"{value:.0f}" if value >= 10 ** (digits - 1) else f"{value:.{digits}g}"


def _lead_cells(record: Record, metric: str) -> list[str]:
    """Return the lead, and the row that it is measured from."""
    baseline = record.baseline
    if record.is_baseline:
        return ["baseline", "-"]
    if baseline is None or metric not in record.leads:
        return ["-", "-"]
    shared = [
        key for key in CONDITIONS if getattr(baseline.point, key) == getattr(record.point, key)
    ]
    return [as_text(record.leads[metric], signed=True), baseline.name(without=shared)]


def _cells(record: Record, metrics: list[str]) -> dict[str, str]:
    """Return one row, by its headings."""
    measured = {name: as_text(interval) for name, interval in record.metrics.items()}
    row = {"Method": record.name()}
    for metric in metrics:
        row[METRICS[metric].title(record.sweep.threshold)] = measured.get(metric, "-")
        if metric == metrics[0]:
            row["Lead"], row["Against"] = _lead_cells(record, metric)

    by_layer = [measured[name].partition(" ")[0] for name in _LAYER_METRICS if name in measured]
    row["SGCS by layer"] = ", ".join(by_layer) if len(by_layer) > 1 else "-"
    gain = record.sgcs_gain
    row["SGCS gain"] = f"{gain.share:+z.1%} over {gain.over.payload_bits:.0f} bits" if gain else "-"
    for name, figure in FIGURES.items():
        if figure.heading:
            row[figure.heading] = _cost_text(name, record.figures.get(name))
    if record.figures["mean_bits"] and not find_method(record.point.method).is_built_in:
        row["Download (kB)"] = row["Download (kB)"].replace("-", "unknown")
    return row | {"Chosen": _choice_text(record)}


def table_of(table: ResultTable) -> list[list[str]]:
    """Return the headings, then the text of each row. Empty columns are left out."""
    rows = [_cells(record, table.shown_metrics) for record in table.records]
    headings = [one for one in rows[0] if any(row[one] not in ("-", "baseline") for row in rows)]
    if all(row["Pilots a slot"] == row["Pilots"] for row in rows) and "Pilots" in headings:
        headings.remove("Pilots a slot")
    return [headings, *([row[heading] for heading in headings] for row in rows)]
