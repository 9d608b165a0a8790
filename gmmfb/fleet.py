"""`gmmfb fleet` around the terminals: find the cell, get channels, and sum up the run."""

import contextlib
import math
import time
from dataclasses import dataclass
from typing import Any

import numpy as np

from bs_server.design.settings import MOST_REFINED_SUBBANDS
from common import Gmm, generate_channels, pack_gmm, unit_power
from common.channels.generator import SPEEDS_KMH, find_scenario
from common.channels.grids import bands_of
from common.channels.structure import doubt_about_layout
from common.errors import GmmFeedbackError, InvalidInputError
from common.mimo.antennas import Panel
from common.nr.etype2 import ETypeII
from common.nr.type1 import TypeI
from common.protocol.index import GAIN_BITS, further_size, index_size
from common.types import Complex
from gmmfb.console import note
from gmmfb.scoring import recorded_nse
from gmmfb.study.data import read_source
from gmmfb.study.spec import Channels, Source
from mt_client import Operator, RefusedError, Terminal
from mt_client.fleet import Plan, Tally

SCORED_REPORTS = 2000
_GENERATED, _FEWEST_TRACKS, _TRACK_SLOTS = 10_000, 500, 10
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


def _panel(target: Target, wanted: Channels) -> Panel | None:
    told = target.description or {}
    array = (
        wanted.array
        or told.get("array")
        or (wanted.scenario and find_scenario(wanted.scenario).array)
    )
    order = wanted.element_order or told.get("element_order")
    return Panel.of(array, order, target.gmm.n_tx) if array else None


def _generated(
    target: Target, wanted: Channels, sector: tuple[float, float], seed: int | None
) -> Complex:
    """Terminals of a wideband cell move along tracks."""
    if (panel := _panel(target, wanted)) is None:
        raise InvalidInputError(
            "an attach key does not reveal the array's layout; give --array, --scenario or "
            "--channels"
        )
    usual = (target.description or {}).get("subbands") or find_scenario(wanted.scenario).subbands
    subbands = wanted.subbands or min(usual or 1, MOST_REFINED_SUBBANDS)
    slots = wanted.slots or (_TRACK_SLOTS if subbands > 1 or wanted.speeds else 1)
    pairs = generate_channels(
        max(_GENERATED // (subbands * slots), _FEWEST_TRACKS),
        np.random.default_rng(None if seed is None else [seed, 3]),
        array=panel.sizes,
        n_rx=target.gmm.n_rx,
        sector=sector,
        subbands=subbands,
        slots=slots,
        speeds=wanted.speeds or SPEEDS_KMH,
    )
    return unit_power(pairs.downlink)[..., panel.ports]


def fleet_channels(
    target: Target,
    source: Source | None,
    wanted: Channels,
    sector: tuple[float, float],
    seed: int | None,
) -> tuple[Complex, list[str]]:
    """A downlink grid that fits the cell's model, from a file or generated; and doubts about it."""
    gmm, told = target.gmm, target.description
    if source is None:
        doubt = (
            "the cell's model was fitted on a file, but the fleet's channels are generated, so its "
            "nSE and the drift say nothing of your cell; give downlink channels with --channels"
        )
        return _generated(target, wanted, sector, seed), [doubt] if told and not told.get(
            "generated"
        ) else []
    notes: list[str] = []
    grid = read_source(source, "H_dl", wanted.subbands, notes).grid[:, : wanted.slots]
    note("\n".join(notes))
    if grid.shape[3:] != (gmm.n_rx, gmm.n_tx):
        raise InvalidInputError(
            f"{source.file} has {grid.shape[3:]} channels but the cell's model is for "
            f"{(gmm.n_rx, gmm.n_tx)}; use a file of this cell, and check its axes"
        )
    layout = told and doubt_about_layout(grid, Panel.of(told["array"], told.get("element_order")))
    return grid, [f"{source.file}: {layout}"] if layout else []


def _nr_bits(target: Target, grid: Complex, snr_db: float) -> dict[str, float]:
    """What NR's terminals would send on some of the same channels, if NR defines the array."""
    bits, bands = {}, grid[:50, 0]
    with contextlib.suppress(InvalidInputError):
        if panel := _panel(target, Channels()):
            place: Any = panel.sizes, bands.shape[1]
            for name, kind, more in (
                ("type1", TypeI, ()),
                *((f"etype2_{n}", ETypeII, (n,)) for n in (1, 3, 6)),
            ):
                codebook = kind(*place, *more, element_order=panel.order)
                sizes = [len(codebook.pack(one)) for one in codebook.select(bands, snr_db)]
                bits[f"nr_{name}_bits_per_report"] = float(np.mean(sizes))
    return bits | ({"nr_pilots_per_report": target.gmm.n_tx} if bits else {})


def _ledger(
    target: Target, plan: Plan, grid: Complex, tally: Tally, reports: int
) -> dict[str, Any]:
    """Real terminals share no cache, so each attachment and each move counts as a download."""
    gmm, entries = target.gmm, 2**target.gmm.bits
    size, downloads = gmm.n_rx * gmm.n_tx, tally.downloads.total() / reports
    once = {
        "gmm": len(pack_gmm(gmm)),
        "full_covariance_gmm": entries * size**2 * _COMPLEX_BYTES // 2,
        "codebook": entries * gmm.n_tx * min(gmm.n_rx, gmm.n_tx) * _COMPLEX_BYTES,
    }
    further, told = (
        further_size(plan.report_bytes, gmm.bits),
        (target.description or {}).get("refinement"),
    )
    if further and told:
        once["refinement"] = told["download_bytes"]
    body = index_size(gmm.bits) + further
    return {
        "pilots_per_report": gmm.pilots.shape[1],
        "payload_bits_per_report": (8 * body if further else gmm.bits)
        + GAIN_BITS * plan.report_gain,
        **_nr_bits(target, grid, plan.snr_db[0]),
        "body_bytes_per_report": body,
        "http_bytes_up_per_report": tally.bytes_sent / reports,
        "http_bytes_down_per_report": tally.bytes_received / reports,
        "full_csi_pilots_per_report": gmm.n_tx,
        "full_csi_bits_per_report": grid.shape[2] * size * _COMPLEX_BYTES * 8,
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
        summary["overhead"] = _ledger(target, plan, channels, tally, reports)
    if target.description and tally.recorded:
        try:
            nse = recorded_nse(operator, bands_of(channels), tally.recorded)
            summary |= {"mean_nse": float(nse.mean()), "scored_reports": len(nse)}
        except GmmFeedbackError as error:
            note(f"The reports cannot be scored: {error}")
    return summary
