"""From each point's values to tidy rows with confidence intervals."""

import csv
import io
import math
from typing import Any

from gmmfb.config.settings import settings_of
from gmmfb.config.sweep import Sweep
from gmmfb.experiments.metrics import METRICS, NETWORK_FIGURES, Interval, usual_metrics
from gmmfb.reporting.baselines import Baselines
from gmmfb.study.outcome import Outcome

_DECIMALS = 6
_COSTS = ("mean_bits", "download_bytes", "parameter_count", "encode_flops", "top_mcs_share")
# The order of a study's columns. New ones go to the end, so that the others keep their places.
_FIRST_COLUMNS = (
    *("sweep", "method", "snr_db", "pilots", "bits", "terminals", "pilot_set", "mixture", "scheme"),
    *("seeds", "samples", "metric", "value", "ci_low", "ci_high", "report_bytes", "combination"),
    *("max_rank", "refine", "delay", "speed", "mean_bits", "pilots_sent", "link", "of_median"),
    *("predict", "report_period", "report_loss", "warm_up", "download_bytes", "baseline"),
    *("difference", "difference_low", "difference_high"),
)


def with_parameters(columns: dict[str, Any], parameters: dict[str, Any]) -> dict[str, Any]:
    """Add parameters to a row. One that is named like a column of ours gets a prefix."""

    def column(name: str) -> str:
        return f"parameter_{name}" if name in columns or name in METRICS else name

    return columns | {column(name): value for name, value in parameters.items()}


def _settings_columns(sweep: Sweep, outcome: Outcome) -> dict[str, Any]:
    """Return the columns that all metrics of an outcome share."""
    point = outcome.point
    columns = dict.fromkeys(_FIRST_COLUMNS) | vars(point) | {"method": str(point.method)}
    del columns["seed"], columns["parameters"], columns["free"], columns["load_set_by"]
    if point.kind == "network":
        columns |= {name: outcome.figure(name) for name in NETWORK_FIGURES}
    else:
        columns = {name: columns[name] for name in columns if name not in settings_of("network")}
    columns |= {"codebook": None} | outcome.choices()
    if point.kind == "compare":
        columns["terminals"] = 1
    if point.kind != "groups":  # Only multi-user methods have a scheme as a setting.
        columns["scheme"] = ""
    columns["sgcs"] = None
    if outcome.has("sgcs"):
        columns["sgcs"] = round(outcome.interval("sgcs", sweep.threshold)[0], _DECIMALS)
    seeds, *samples = outcome.sample_shape
    columns |= {
        "sweep": sweep.name,
        "seeds": seeds,
        "samples": math.prod(samples),
        "pilots_sent": outcome.figure("pilots"),
        **{cost: outcome.figure(cost) for cost in _COSTS},
    }
    # A released study may have a parameter that is named like a newer column. It keeps that name.
    for name in sweep.parameters.keys() - set(_FIRST_COLUMNS):
        if name in columns and (columns[name] is None or name == "kind"):
            del columns[name]
    return columns


def _rounded(columns: tuple[str, ...], figures: Interval | None) -> dict[str, float | None]:
    if figures is None:
        return dict.fromkeys(columns)
    return {
        column: round(figure, _DECIMALS) for column, figure in zip(columns, figures, strict=True)
    }


def rows_of(sweep: Sweep, outcomes: list[Outcome], **origin: str) -> list[dict[str, Any]]:
    """Make one row for each method, point and metric: the usual metrics, and those asked for."""
    rows = []
    baselines = Baselines(sweep, outcomes, sweep.baseline)
    for outcome in outcomes:
        point = outcome.point
        wanted = {*usual_metrics(point.kind, point.link), *(sweep.metric or ())}
        baseline = baselines.of(outcome)
        shared = _settings_columns(sweep, outcome) | {"baseline": baseline and baseline.name(sweep)}
        shared |= {key: text for key, text in origin.items() if key not in sweep.parameters}
        shared |= baselines.sgcs_gain_columns(outcome)
        for metric, measured in outcome.metrics(sweep.threshold).items():
            if metric not in wanted:
                continue
            lead = baselines.lead(outcome, metric)
            row = shared | {"metric": metric} | _rounded(("value", "ci_low", "ci_high"), measured)
            row |= _rounded(("difference", "difference_low", "difference_high"), lead)
            rows.append(with_parameters(row, dict(point.parameters)))
    return rows


def _for_spreadsheets(value: Any) -> Any:
    """Keep a spreadsheet from running text that starts like a formula, by an apostrophe."""
    is_risky = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if is_risky else value


def as_csv(rows: list[dict[str, Any]]) -> bytes:
    """Write rows as a CSV file's bytes."""
    text = io.StringIO()
    columns = dict.fromkeys(column for row in rows for column in row)
    writer = csv.DictWriter(text, list(columns), lineterminator="\n")
    writer.writeheader()
    writer.writerows(
        {name: _for_spreadsheets(value) for name, value in row.items()} for row in rows
    )
    return text.getvalue().encode()
