"""`gmmfb fleet` around the terminals: find the cell, get channels, and sum up the run."""

import math
import time
from dataclasses import dataclass
from typing import Any

import numpy as np

from common import Gmm, generate_channels, pack_gmm, unit_power
from common.errors import GmmFeedbackError, InvalidInputError
from common.mimo.antennas import resolve_array
from common.protocol.index import index_size
from common.types import Complex
from gmmfb.console import note
from gmmfb.scoring import recorded_nse
from gmmfb.study.data import read_source
from gmmfb.study.spec import Source
from mt_client import Operator, RefusedError, Terminal
from mt_client.fleet import Plan, Tally

SCORED_REPORTS = 2000
_GENERATED = 10_000
_COMPLEX_BYTES = 8


@dataclass(frozen=True)
class Target:
    """The cell as the fleet finds it. Without the operator's rights there is no `description`."""

    gmm: Gmm
    attach_key: str | None
    description: dict[str, Any] | None


def find_cell(
    operator: Operator, url: str, cell: str, attach_key: str | None, wait: float
) -> Target:
    """Look the cell up, waiting for up to `wait` seconds for it to exist."""
    deadline = time.monotonic() + wait
    while True:
        try:
            found = operator.get("cells", cell)
            break
        except RefusedError as error:
            if error.status in (401, 403) and attach_key:
                with Terminal(url, cell, 0, attach_key) as probe:
                    return Target(probe.gmm, attach_key, None)
            if error.status != 404 or time.monotonic() > deadline:
                raise
        time.sleep(0.5)
    description = operator.get("models", found["model"])["description"]
    return Target(operator.gmm(found["model"]), attach_key or found["attach_key"], description)


def snr_choices(text: str | None, target: Target) -> tuple[float, ...]:
    """`5`, `0,10,20` or `0:20` in steps of 1 dB; by default the SNRs of the model."""
    if text is None:
        points = target.description["operating_points"] if target.description else [{"snr_db": 0}]
        return tuple(float(point["snr_db"]) for point in points)
    try:
        values = [float(part) for part in text.split(":" if ":" in text else ",")]
        if ":" in text:
            low, high = values
            values = [low + step for step in range(math.floor(min(high - low, 200)) + 1)]
    except (ValueError, OverflowError):
        values = []
    if not values:
        raise InvalidInputError(f"cannot read --snr-db {text}; write it as 5, 0,10,20 or 0:20")
    return tuple(values)


def fleet_channels(
    target: Target,
    source: Source | None,
    array: tuple[int, int] | None,
    sector: tuple[float, float],
    seed: int | None,
) -> Complex:
    """Downlink channels that fit the cell's model, from a file or generated."""
    gmm = target.gmm
    if source is None:
        if not (array or target.description):
            raise InvalidInputError(
                "an attach key does not reveal the array's layout; give --array or --channels"
            )
        sizes = resolve_array(array or (target.description or {})["array"], gmm.n_tx)
        rng = np.random.default_rng(None if seed is None else [seed, 3])
        pairs = generate_channels(_GENERATED, rng, array=sizes, n_rx=gmm.n_rx, sector=sector)
        return unit_power(pairs.downlink)
    notes: list[str] = []
    channels = read_source(source, "H_dl", notes)
    note("\n".join(notes))
    if channels.shape[1:] != (gmm.n_rx, gmm.n_tx):
        raise InvalidInputError(
            f"{source.file} has {channels.shape[1:]} channels but the cell's model is for "
            f"{(gmm.n_rx, gmm.n_tx)}; use a file of this cell, and check its axes"
        )
    return channels


def _ledger(target: Target, tally: Tally, reports: int) -> dict[str, Any]:
    """Real terminals share no cache, so each attachment and each move counts as a download."""
    gmm, entries = target.gmm, 2**target.gmm.bits
    size, downloads = gmm.n_rx * gmm.n_tx, tally.downloads.total() / reports
    once = {
        "gmm": len(pack_gmm(gmm)),
        "full_covariance_gmm": entries * size**2 * _COMPLEX_BYTES // 2,
        "codebook": entries * gmm.n_tx * min(gmm.n_rx, gmm.n_tx) * _COMPLEX_BYTES,
    }
    return {
        "pilots_per_report": gmm.pilots.shape[1],
        "payload_bits_per_report": gmm.bits,
        "body_bytes_per_report": index_size(gmm.bits),
        "http_bytes_up_per_report": tally.bytes_sent / reports,
        "http_bytes_down_per_report": tally.bytes_received / reports,
        "full_csi_pilots_per_report": gmm.n_tx,
        "full_csi_bits_per_report": size * _COMPLEX_BYTES * 8,
        **{f"{name}_download_bytes": count for name, count in once.items()},
        **{f"{name}_bytes_per_report": count * downloads for name, count in once.items()},
    }


def summarise(
    operator: Operator, target: Target, plan: Plan, channels: Complex, tally: Tally
) -> dict[str, Any]:
    """The run in figures, as JSON values."""
    reports, seconds = len(tally.latencies), max(tally.seconds, default=0)
    summary: dict[str, Any] = {
        "terminals": plan.terminals,
        "attachments": tally.attachments,
        "reports": reports,
        "seconds": seconds,
        "reports_per_second": reports / seconds if seconds else 0.0,
        "errors": tally.errors.total() + tally.misread,
        "error_messages": dict(tally.errors.most_common(10)),
        "misread": tally.misread,
        "latency_ms": None,
        "mean_nse": None,
        "scored_reports": 0,
        "overhead": None,
    }
    if reports:
        ranks = {"p50": 50, "p90": 90, "p99": 99, "max": 100}
        values = np.percentile(tally.latencies, list(ranks.values())) * 1e3
        summary["latency_ms"] = dict(zip(ranks, values.tolist(), strict=True))
        summary["overhead"] = _ledger(target, tally, reports)
    if target.description and tally.recorded:
        try:
            nse = recorded_nse(operator, channels, tally.recorded)
            summary |= {"mean_nse": float(nse.mean()), "scored_reports": len(nse)}
        except GmmFeedbackError as error:
            note(f"The reports cannot be scored: {error}")
    return summary
