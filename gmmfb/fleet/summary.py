"""A fleet's run in figures: rates, latencies, the nSE, and what each report cost."""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from common import ETypeII, TypeI, pack_gmm
from common.channels.path_loss import scaled_terminals
from common.errors import GmmFeedbackError, InvalidInputError
from common.nr.ports import precoders_per_subband
from common.protocol.index import GAIN_BITS, further_size, index_size
from common.protocol.messages import ModelDescription
from common.types import Complex
from gmmfb.console import note
from gmmfb.fleet.target import Target
from gmmfb.scoring import recorded_scores
from mt_client import Operator
from mt_client.fleet import Plan, Tally

SCORED_REPORTS = 2000
"""About so many reports are read back and scored, however long the run."""
_NR_TERMINALS = 50  # On which the mean size of NR's reports is measured.
_NR_COMBINATIONS = (1, 3, 6)
_COMPLEX_BYTES = 8  # In single precision, as the GMM travels.
_LISTED_ERRORS = 10
_PERCENTILES = {"p50": 50, "p90": 90, "p99": 99, "max": 100}


def _nr_codebooks(model: ModelDescription, subbands: int) -> Iterator[tuple[str, Any]]:
    yield "type1", TypeI(model.array, subbands, element_order=model.element_order)
    r = precoders_per_subband(subbands)
    for combination in _NR_COMBINATIONS:
        codebook = ETypeII(
            model.array,
            subbands,
            combination,
            element_order=model.element_order,
            precoders_per_subband=r,
        )
        yield f"etype2_{combination}", codebook


def _nr_costs(target: Target, grid: Complex, plan: Plan) -> dict[str, float]:
    """Return what NR's terminals would send on some of the same channels."""
    costs: dict[str, float] = {}
    if target.description is None:
        return costs
    bands = grid[:_NR_TERMINALS, 0]
    if plan.own_gains_db:  # Bring near and far terminals back to one noise level.
        bands = scaled_terminals(bands, 10 ** (np.array(plan.own_gains_db[: len(bands)]) / 20))
    # The list ends at the first codebook that NR does not define for this array and band.
    with contextlib.suppress(InvalidInputError):
        for name, codebook in _nr_codebooks(target.description, bands.shape[1]):
            reports = codebook.select(bands, plan.snr_db[0], link=target.description.link)
            sizes = [len(codebook.pack(report)) for report in reports]
            costs[f"nr_{name}_bits_per_report"] = float(np.mean(sizes))
    if costs:
        costs["nr_pilots_per_report"] = target.gmm.n_tx
    return costs


def _download_bytes(target: Target, is_refined: bool) -> dict[str, int]:
    """Return what a terminal downloads once, beside what other designs would have it download."""
    gmm = target.gmm
    entries = 2**gmm.bits
    sizes = {
        "gmm": len(pack_gmm(gmm)),
        # Half of each Hermitian matrix is enough.
        "full_covariance_gmm": entries * (gmm.n_rx * gmm.n_tx) ** 2 * _COMPLEX_BYTES // 2,
        "codebook": entries * gmm.n_tx * min(gmm.n_rx, gmm.n_tx) * _COMPLEX_BYTES,
    }
    if is_refined and target.description and target.description.refinement:
        sizes["refinement"] = target.description.refinement.download_bytes
    return sizes


def _overhead(target: Target, plan: Plan, grid: Complex, tally: Tally) -> dict[str, Any]:
    """Return the cost of one report, beside that of NR's and of sending the whole channel."""
    gmm = target.gmm
    reports = len(tally.latencies)
    further = further_size(plan.report_bytes, gmm.bits)
    body_bytes = index_size(gmm.bits) + further
    payload_bits = 8 * body_bytes if further else gmm.bits
    if plan.report_gain:
        payload_bits += GAIN_BITS
    downloads = _download_bytes(target, is_refined=further > 0)
    # Real terminals share no cache, so each attachment and each move counts as a download.
    downloads_per_report = tally.downloads.total() / reports
    return {
        "pilots_per_report": gmm.pilots.shape[1],
        "payload_bits_per_report": payload_bits,
        **_nr_costs(target, grid, plan),
        "body_bytes_per_report": body_bytes,
        "http_bytes_up_per_report": tally.bytes_sent / reports,
        "http_bytes_down_per_report": tally.bytes_received / reports,
        "full_csi_pilots_per_report": gmm.n_tx,
        "full_csi_bits_per_report": 8 * _COMPLEX_BYTES * grid[0, 0].size,
        **{f"{name}_download_bytes": size for name, size in downloads.items()},
        **{
            f"{name}_bytes_per_report": size * downloads_per_report
            for name, size in downloads.items()
        },
    }


def summarise(
    operator: Operator, target: Target, plan: Plan, grid: Complex, bands: Complex, tally: Tally
) -> dict[str, Any]:
    """Sum up a run on channels like `grid`, as JSON values. Recorded reports describe `bands`."""
    reports = len(tally.latencies)
    seconds = max(tally.seconds, default=0)
    summary: dict[str, Any] = {
        "terminals": plan.terminals,
        "attachments": tally.attachments,
        "reports": reports,
        "seconds": seconds,
        "reports_per_second": reports / seconds if seconds else 0.0,
        "errors": tally.errors.total() + tally.misread,
        "error_messages": dict(tally.errors.most_common(_LISTED_ERRORS)),
        "unsent": tally.unsent,
        "misread": tally.misread,
        "latency_ms": None,
        "mean_nse": None,
        "mean_throughput": None,
        "scored_reports": 0,
        "overhead": None,
    }
    if reports:
        latencies_ms = np.percentile(tally.latencies, list(_PERCENTILES.values())) * 1e3
        summary["latency_ms"] = dict(zip(_PERCENTILES, latencies_ms.tolist(), strict=True))
        summary["overhead"] = _overhead(target, plan, grid, tally)
    if target.description and tally.recorded:
        try:
            nse, throughputs = recorded_scores(operator, bands, tally.recorded)
            summary["mean_nse"] = float(nse.mean())
            if not np.isnan(throughputs).any():
                summary["mean_throughput"] = float(throughputs.mean())
            summary["scored_reports"] = len(nse)
        except GmmFeedbackError as error:
            note(f"The reports cannot be scored: {error}")
    return summary
