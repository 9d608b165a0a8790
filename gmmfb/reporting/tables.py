"""The table that people read: its cells as text."""

import math

from gmmfb.config.settings import CHOSEN, in_words
from gmmfb.config.sweep import Sweep
from gmmfb.experiments.metrics import METRICS, Interval
from gmmfb.reporting.baselines import CONDITIONS, Baselines
from gmmfb.study.outcome import Outcome, shown_metrics

_SMALLEST_MARGIN = 1e-6
_LOPSIDED = 1.5  # An interval with one side so much longer than the other is written by its ends.
_LAYER_METRICS = [name for name in METRICS if name.startswith("sgcs_")]
# The heading of each cost in a table, and the factor to its unit.
_COST_COLUMNS = {
    "mean_bits": ("Bits", 1),
    "pilots": ("Pilots", 1),
    "files": ("Files", 1),
    "unfinished_files": ("Unfinished", 1),
    "download_bytes": ("Download (kB)", 1e-3),
    "parameter_count": ("Parameters", 1),
    "encode_flops": ("MFLOP", 1e-6),
    "encode_seconds": ("Encoding (ms)", 1e3),
}
COST_HEADINGS = (*(heading for heading, _ in _COST_COLUMNS.values()), "Chosen")
"""The columns that tell what a method costs, and not what it gains."""


def as_text(figures: Interval, signed: bool = False) -> str:
    """Write a value and its 95% interval, with no more digits than the interval allows."""
    value, low, high = figures
    shorter, margin = sorted((value - low, high - value))
    sign = "+" if signed else ""
    if margin < _SMALLEST_MARGIN:  # One sample, or equal ones, say nothing about the spread.
        return f"{value:{sign}.3g}"
    is_lopsided = margin > _LOPSIDED * shorter
    # A margin has one digit, or two if the first is 1. The shorter side must show too.
    decimals = -math.floor(math.log10(max(shorter, margin / 10) / 2 if is_lopsided else margin / 2))

    def written(number: float, sign: str = "") -> str:
        return f"{round(number, decimals):{sign}z.{max(decimals, 0)}f}"

    if is_lopsided:
        return f"{written(value, sign)} [{written(low, sign)}, {written(high, sign)}]"
    return f"{written(value, sign)} ± {written(margin)}"


def _choice_text(outcome: Outcome) -> str:
    """Word the settings that were chosen for an outcome."""
    choices = outcome.choices()
    words = [choices["codebook"]] if "codebook" in choices else []
    words += [in_words(key, choices[key]) for key in CHOSEN if choices.get(key)]
    return ", ".join(words) or "-"


def _cost_text(name: str, value: float | None) -> str:
    if value is None:
        return "-"
    value *= _COST_COLUMNS[name][1]
    digits = 2 if name == "encode_seconds" else 3
    return f"{value:.0f}" if value >= 10 ** (digits - 1) else f"{value:.{digits}g}"


def _lead_cells(sweep: Sweep, outcome: Outcome, baselines: Baselines, metric: str) -> list[str]:
    """Return the lead, and the row that it is measured from."""
    baseline = baselines.of(outcome)
    if baseline is outcome:
        return ["baseline", "-"]
    lead = baselines.lead(outcome, metric)
    if baseline is None or lead is None:
        return ["-", "-"]
    shared = [
        key for key in CONDITIONS if getattr(baseline.point, key) == getattr(outcome.point, key)
    ]
    return [as_text(lead, signed=True), baseline.name(sweep, without=shared)]


def _cells(
    sweep: Sweep, outcome: Outcome, baselines: Baselines, metrics: list[str]
) -> dict[str, str]:
    """Return one row, by its headings."""
    measured = {name: as_text(one) for name, one in outcome.metrics(sweep.threshold).items()}
    row = {"Method": outcome.name(sweep)}
    for metric in metrics:
        row[METRICS[metric].title(sweep.threshold)] = measured.get(metric, "-")
        if metric == metrics[0]:
            row["Lead"], row["Against"] = _lead_cells(sweep, outcome, baselines, metric)

    by_layer = [measured[name].partition(" ")[0] for name in _LAYER_METRICS if name in measured]
    row["SGCS by layer"] = ", ".join(by_layer) if len(by_layer) > 1 else "-"
    gain = baselines.sgcs_gain(outcome)
    row["SGCS gain"] = f"{gain.share:+z.1%} over {gain.over.payload_bits:.0f} bits" if gain else "-"
    for cost, (heading, _) in _COST_COLUMNS.items():
        row[heading] = _cost_text(cost, outcome.figure(cost))
    return row | {"Chosen": _choice_text(outcome)}


def table_of(sweep: Sweep, outcomes: list[Outcome], baselines: Baselines) -> list[list[str]]:
    """Return the headings, then a row for each outcome. Empty columns are left out."""
    metrics = shown_metrics(sweep, outcomes)
    rows = [_cells(sweep, outcome, baselines, metrics) for outcome in outcomes]
    headings = [one for one in rows[0] if any(row[one] not in ("-", "baseline") for row in rows)]
    return [headings, *([row[heading] for heading in headings] for row in rows)]
