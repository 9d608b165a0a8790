"""The sentences under a table, which say how to read it."""

from collections.abc import Iterator

from gmmfb.config.sweep import Sweep
from gmmfb.experiments.metrics import METRICS, SNR_PERCENTILES
from gmmfb.reporting.baselines import PAYLOAD_RANGES, Baselines
from gmmfb.study.outcome import Outcome, shown_metrics

_NOTABLE_SPREAD_DB = 3  # Terminals whose SNRs differ by less need no word.
_SATURATED_SHARE = 0.5  # With so many blocks at the highest MCS, the throughput hides differences.


def saturation_of(sweep: Sweep, outcomes: list[Outcome]) -> str | None:
    """Say which rows' throughput is held down by NR's highest MCS, if the table shows it."""
    if not any(metric.endswith("throughput") for metric in shown_metrics(sweep, outcomes)):
        return None
    shares = [outcome.figure("top_mcs_share") or 0 for outcome in outcomes]
    names = [
        outcome.name(sweep)
        for outcome, share in zip(outcomes, shares, strict=True)
        # A bound has no bits, and nothing to gain.
        if share > _SATURATED_SHARE and outcome.figure("mean_bits") is not None
    ]
    if not names:
        return None
    rows = " and ".join(names) if len(names) < 3 else f"{len(names)} rows"
    return (
        f"most blocks of {rows} go at NR's highest MCS (up to {max(shares):.0%}), where a better "
        "report gains no throughput; lower the SNR, allow more layers, or compare the SGCS"
    )


def _on_leads(sweep: Sweep, outcomes: list[Outcome], baselines: Baselines) -> Iterator[str]:
    main = METRICS[shown_metrics(sweep, outcomes)[0]].title(sweep.threshold)
    baseline = "NR's best row of no more bits" if baselines.is_nr_best else "the baseline"
    if any(baselines.of(one) not in (None, one) for one in outcomes):
        yield f"Lead: the difference to {baseline} in the column {main}, on the same terminals."
    if not all(map(baselines.of, outcomes)):
        yield "A row has no lead if all of NR's rows send more bits."
    if any(map(baselines.sgcs_gain, outcomes)):
        *lower, highest = PAYLOAD_RANGES
        yield (
            "SGCS gain: over the best eType II in the same one of 3GPP's ranges of payload "
            f"({', '.join(lower)}, and {highest} bits a report)."
        )


def _on_units(sweep: Sweep, outcomes: list[Outcome]) -> Iterator[str]:
    if outcomes[0].point.kind != "network":
        if any(METRICS[metric].unit for metric in shown_metrics(sweep, outcomes)):
            yield "Rates and throughputs are in bit/s/Hz, and bits are per slot."
        return
    yield (
        "Throughputs are in Mbit/s, the edge is their 5th percentile, and bits are per slot. An "
        "unfinished file counts with what it got in the time that it had."
    )
    paces = dict.fromkeys(outcome.figure("files_per_second") for outcome in outcomes)
    if all(paces):
        yield f"Files a second in each cell: {', '.join(f'{pace:g}' for pace in paces)}."


def _on_snrs(outcomes: list[Outcome]) -> Iterator[str]:
    for snr_db, outcome in {one.point.snr_db: one for one in outcomes}.items():
        low, median, high = (outcome.figure(name) or 0 for name in SNR_PERCENTILES)
        if high - low > _NOTABLE_SPREAD_DB:
            yield (
                f"At {snr_db:g} dB, the median terminal has an SNR of {median:z.0f} dB, and the "
                f"5th and 95th percentiles are {low:z.0f} and {high:z.0f} dB."
            )


def legend_of(sweep: Sweep, outcomes: list[Outcome], baselines: Baselines) -> str:
    """Return a few sentences that explain a table."""
    first = outcomes[0]
    if first.sample_shape[1] > 1:
        sentences = ["± gives 95% intervals, and so do brackets."]
    elif first.point.kind == "network":
        sentences = ["One drop gives no interval; use more drops."]
    else:
        sentences = ["One cell or terminal gives no interval; use more terminals."]
    sentences += _on_leads(sweep, outcomes, baselines)
    sentences += _on_units(sweep, outcomes)
    if saturation := saturation_of(sweep, outcomes):
        sentences.append(f"{saturation[0].upper()}{saturation[1:]}.")
    if any(outcome.has("sgcs_2") for outcome in outcomes):
        sentences.append(
            "SGCS matches each layer with one eigenvector, so it is low for layers that mix the "
            "right eigenvectors, even if their rate is high. Compare it at rank 1."
        )
    if len({outcome.figure("pilots") for outcome in outcomes} - {0, None}) > 1:
        sentences.append(
            "Every pilot has the same power, so a method with more pilots gets more pilot energy."
        )
    if any(outcome.chosen for outcome in outcomes):
        sentences.append("The settings were chosen on the uplink of other terminals.")
    return " ".join([*sentences, *_on_snrs(outcomes)])
