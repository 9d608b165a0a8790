"""A result table as rows of plain values: one for each method, or one for each of its metrics."""

import csv
import io
import math
from typing import Any

from gmmfb.config.settings import SETTINGS
from gmmfb.experiments.metrics import FIGURES, METRICS, SNR_PERCENTILES, UNIT_FIGURES, Interval
from gmmfb.reporting.records import Record, ResultTable

_DECIMALS = 6
# The order of a study's columns. New ones go to the end, so that the others keep their places.
_FIRST_COLUMNS = (
    *("sweep", "method", "snr_db", "pilots", "bits", "terminals", "pilot_set", "mixture", "scheme"),
    *("seeds", "samples", "metric", "value", "ci_low", "ci_high", "report_bytes", "combination"),
    *("max_rank", "refine", "delay", "speed", "mean_bits", "pilots_sent", "link", "of_median"),
    *("predict", "report_period", "report_loss", "warm_up", "download_bytes", "baseline"),
    *("difference", "difference_low", "difference_high"),
)
_NEWEST_COLUMNS = (
    *("estimator", "pilots_per_slot", "pilot_period", "pilot_beams", "pilot_density"),
    *("pilot_budget", "combining", *UNIT_FIGURES),
)
_NOT_IN_A_STUDY = ("pilots", "caution", "captured_power", "encode_seconds", *SNR_PERCENTILES)
_IN_EVERY_STUDY = ("parameter_count", "encode_flops", "top_mcs_share")


def _with_parameters(columns: dict[str, Any], parameters: dict[str, Any]) -> dict[str, Any]:
    """Add parameters to a row. One that is named like a column of ours gets a prefix."""
    # A released study may have a parameter that is named like a newer column. It keeps that name.
    for name in (parameters.keys() & columns.keys()) - set(_FIRST_COLUMNS):
        if columns[name] is None or name in ("kind", "version", "data_hash", *_NEWEST_COLUMNS):
            del columns[name]

    def column(name: str) -> str:
        return f"parameter_{name}" if name in columns or name in METRICS else name

    return columns | {column(name): value for name, value in parameters.items()}


def _sgcs_gain_columns(record: Record) -> dict[str, Any]:
    if record.sgcs_gain is None:
        return {}
    share, payload_range, over = record.sgcs_gain
    gain = round(share, _DECIMALS)
    return {"sgcs_gain": gain, "sgcs_gain_over": over.name(), "payload_range": payload_range}


def summary_of(record: Record) -> dict[str, Any]:
    """Return a row's metrics without their intervals, and the figures that no clock decides."""
    row = {name: value for name, (value, _, _) in record.metrics.items()} | record.figures
    row.pop("encode_seconds", None)
    row |= {name: round(row[name]) for name in ("files", "unfinished_files") if name in row}
    if record.point.in_loop:
        row.setdefault("caution", None)  # Terminals that take turns have none.
    return row | record.choices


def _known(record: Record, interval: Interval) -> tuple[float | None, ...]:
    """Leave the ends of an interval empty if the row has only one sample."""
    return interval if math.prod(record.sample_counts[:2]) > 1 else (interval[0], None, None)


def wide_row(record: Record) -> dict[str, Any]:
    """Return a row with all its intervals and leads, and the settings that vary."""
    point, sweep = record.point, record.sweep
    row = {"name": record.name(), "method": str(point.method), "snr_db": point.snr_db}
    varying = {key: point.value_of(key) for key in sweep.varying}
    parameters = {key: varying.pop(key) for key in sweep.parameters if key in varying}
    row |= {key: str(one) if isinstance(one, str) else one for key, one in varying.items()}
    row |= summary_of(record)
    row["pilots_sent"] = row["pilots"]  # A study's CSV has it under this name.
    row["encode_seconds"] = record.figures.get("encode_seconds")
    row["baseline"] = record.baseline and record.baseline.name()
    row |= _sgcs_gain_columns(record)
    for metric, interval in record.metrics.items():
        _, low, high = _known(record, interval)
        row |= {f"{metric}_low": low, f"{metric}_high": high}
        if lead := record.leads.get(metric):
            names = (f"{metric}_difference{end}" for end in ("", "_low", "_high"))
            row |= dict(zip(names, _known(record, lead), strict=True))
    return _with_parameters(row, parameters)


def _study_columns(table: ResultTable, record: Record, origin: dict[str, str]) -> dict[str, Any]:
    """Return the columns that all metrics of a row share, in a study's CSV."""
    point = record.point
    groups = {"all", "optional", "method", "time", "loop", *table.experiment.setting_groups}
    columns: dict[str, Any] = dict.fromkeys(_FIRST_COLUMNS)
    columns |= {key: getattr(point, key) for key, one in SETTINGS.items() if one.group in groups}
    columns |= {"sweep": table.sweep.name, "method": str(point.method), "kind": point.kind}
    columns |= {"of_median": point.of_median, "estimator": point.estimator and str(point.estimator)}
    figures = {name: record.figures[name] for name in FIGURES if name in record.figures}
    later = {name: figures.pop(name, None) for name in _IN_EVERY_STUDY}
    columns |= {name: value for name, value in figures.items() if name not in _NOT_IN_A_STUDY}
    columns |= {"codebook": None} | record.choices | table.experiment.columns(point)
    sgcs = record.metrics.get("sgcs")
    columns |= {"sgcs": sgcs and round(sgcs[0], _DECIMALS)} | later | origin
    columns["seeds"], _, columns["samples"] = record.sample_counts
    columns["pilots_sent"] = figures["pilots"]
    columns["baseline"] = record.baseline and record.baseline.name()
    columns |= _sgcs_gain_columns(record)
    newest = {name: columns.pop(name) for name in _NEWEST_COLUMNS if name in columns}
    return columns | newest


def _rounded(
    columns: tuple[str, ...], figures: tuple[float | None, ...] | None
) -> dict[str, float | None]:
    if figures is None:
        return dict.fromkeys(columns)
    return {
        name: figure and round(figure, _DECIMALS)
        for name, figure in zip(columns, figures, strict=True)
    }


def long_rows(table: ResultTable, **origin: str) -> list[dict[str, Any]]:
    """Make one row for each method, point and metric: the usual metrics, and those asked for."""
    rows = []
    for record in table.records:
        wanted = {*table.experiment.usual_metrics(record.point.link), *(table.sweep.metric or ())}
        if table.sweep.states("estimator"):
            wanted.add("nmse")
        shared = _study_columns(table, record, origin)
        for metric in filter(wanted.__contains__, record.metrics):
            row = shared | {"metric": metric}
            row |= _rounded(("value", "ci_low", "ci_high"), _known(record, record.metrics[metric]))
            lead = _known(record, record.leads[metric]) if metric in record.leads else None
            row |= _rounded(("difference", "difference_low", "difference_high"), lead)
            rows.append(_with_parameters(row, dict(record.point.parameters)))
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
