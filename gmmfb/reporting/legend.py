"""The sentences under a table, which say how to read it."""

from collections import defaultdict
from collections.abc import Iterator

from gmmfb.config.settings import OPTIONAL, settings_of
from gmmfb.experiments.metrics import METRICS, SNR_PERCENTILES
from gmmfb.reporting.baselines import PAYLOAD_RANGES, TimeSharing
from gmmfb.reporting.records import Record, ResultTable

_NOTABLE_SPREAD_DB = 3  # Terminals whose SNRs differ by less need no word.
_SATURATED_SHARE = 0.5  # With so many blocks at the highest MCS, the throughput hides differences.


def saturation_of(table: ResultTable) -> str | None:
    """Say which rows' throughput is held down by NR's highest MCS, if the table shows it."""
    if not any(metric.endswith("throughput") for metric in table.shown_metrics):
        return None
    shares = {record: record.figures.get("top_mcs_share", 0) for record in table.records}
    names = [
        record.name()
        for record, share in shares.items()
        # A bound has no bits, and nothing to gain.
        if share > _SATURATED_SHARE and record.figures["mean_bits"] is not None
    ]
    if not names:
        return None
    rows = " and ".join(names) if len(names) < 3 else f"{len(names)} rows"
    return (
        f"most blocks of {rows} go at NR's highest MCS (up to {max(shares.values()):.0%}), where a "
        "better report gains no throughput; lower the SNR, allow more layers, or compare the SGCS"
    )


def missed_settings(table: ResultTable) -> Iterator[str]:
    """Say which methods a stated setting does not reach, if it reaches others."""
    by_methods = defaultdict(list)
    for key in (*OPTIONAL, *settings_of("method")):
        missed = [one for one in table.records if getattr(one.chosen or one.point, key) is None]
        is_stated = key in table.sweep.model_fields_set and None not in getattr(table.sweep, key)
        if is_stated and 0 < len(missed) < len(table.records):
            by_methods[", ".join(dict.fromkeys(one.point.method for one in missed))].append(key)
    for methods, keys in by_methods.items():
        yield f"No effect on {methods}: {', '.join(keys)}."


def _on_leads(table: ResultTable) -> Iterator[str]:
    main = METRICS[table.shown_metrics[0]].title(table.sweep.threshold)
    baseline = "NR at the same bits and no more pilots" if table.is_against_nr else "the baseline"
    if table.has_leads:
        yield f"Lead: the difference to {baseline} in the column {main}, on the same terminals."
    if any(isinstance(record.baseline, TimeSharing) for record in table.records):
        yield "Between two of NR's rows, that is the straight line from one to the other."
    if unmatched := [one for one in table.records if not one.baseline and one.figures["mean_bits"]]:
        bits, pilots = (unmatched[-1].figures[name] for name in ("mean_bits", "pilots_per_slot"))
        most = max(one.figures["pilots_per_slot"] or 0 for one in table.records)
        fewer_pilots = f" and pilot_budget={pilots:.3g}" if pilots and pilots < most else ""
        yield (
            "A row has no lead if NR has none of about its bits and of no more pilots. For "
            f"{unmatched[-1].name()}, add nr-y with budget={bits:.3g}{fewer_pilots}, or another "
            "combination or report_period."
        )
    if any(record.sgcs_gain for record in table.records):
        *lower, highest = PAYLOAD_RANGES
        yield (
            "SGCS gain: over the best eType II in the same one of 3GPP's ranges of payload "
            f"({', '.join(lower)}, and {highest} bits a report)."
        )


def _on_snrs(records: list[Record]) -> Iterator[str]:
    for snr_db, record in {one.point.snr_db: one for one in records}.items():
        low, median, high = (record.figures.get(name, 0) for name in SNR_PERCENTILES)
        if high - low > _NOTABLE_SPREAD_DB:
            yield (
                f"At {snr_db:g} dB, the median terminal has an SNR of {median:z.0f} dB, and the "
                f"5th and 95th percentiles are {low:z.0f} and {high:z.0f} dB."
            )


def legend_of(table: ResultTable) -> str:
    """Return a few sentences that explain a table."""
    records = table.records
    has_intervals = records[0].sample_counts[1] > 1
    sentences = ["± gives 95% intervals, and so do brackets."]
    sentences = sentences if has_intervals else [table.experiment.no_interval]
    sentences += _on_leads(table)
    has_units = any(METRICS[metric].unit for metric in table.shown_metrics)
    sentences += table.experiment.legend(has_units, [record.figures for record in records])
    if saturation := saturation_of(table):
        sentences.append(f"{saturation[0].upper()}{saturation[1:]}.")
    if any("sgcs_2" in record.metrics for record in records):
        sentences.append(
            "SGCS matches each layer with one eigenvector, so it is low for layers that mix the "
            "right eigenvectors, even if their rate is high. Compare it at rank 1."
        )
    if len({record.figures["pilots"] for record in records} - {0, None}) > 1:
        sentences.append(
            "Every pilot has the same power, so a method with more pilots gets more pilot energy."
        )
    if any(record.chosen for record in records):
        sentences.append("The settings were chosen on other terminals.")
    return " ".join([*sentences, *_on_snrs(records), *missed_settings(table)])
