"""`compare` and `simulate`: methods side by side at one operating point."""

import os
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any, TypeAlias

from bs_server.design.settings import DEFAULT_PILOTS
from bs_server.executors import open_executor
from common.link.names import Link
from common.mimo.antennas import Sizes
from common.types import Complex, Progress, no_progress
from gmmfb.study.data import StudyData
from gmmfb.study.methods import usual_methods
from gmmfb.study.metrics import LOOP
from gmmfb.study.results import Outcome
from gmmfb.study.run import compute
from gmmfb.study.spec import METHOD_KEYS, Sweep, parse_study

Table: TypeAlias = dict[str, dict[str, Any]]
Several: TypeAlias = int | Sequence[int] | None


def _row_name(outcome: Outcome, sweep: Sweep) -> str:
    """Name a row by its method, and by those of the method's settings that vary."""
    words = [outcome.point.method]
    for key in METHOD_KEYS:
        value = getattr(outcome.point, key)
        if value and len(getattr(sweep, key)) > 1:
            words.append(f"{key}={value}")
    return " ".join(words)


def _row(outcome: Outcome, sweep: Sweep) -> dict[str, Any]:
    """Return an outcome's metrics, without their intervals, and its costs."""
    metrics = outcome.metrics(sweep.threshold)
    row: dict[str, Any] = {name: value for name, (value, _, _) in metrics.items()}
    row["mean_bits"] = outcome.figure("mean_bits")
    row["pilots"] = outcome.figure("pilots")
    if outcome.setting is LOOP:
        row["caution"] = outcome.figure("caution")
    return row


def tabulate(
    data: StudyData,
    settings: dict[str, Any],
    plot: str | os.PathLike[str] | None = None,
    scheduler: str | None = None,
    progress: Progress = no_progress,
    url: str | None = None,
) -> Table:
    """Run one sweep, and return each method's metrics and costs.

    Args:
        data: the channels.
        settings: the sweep's keys. None takes the default.
        plot: where to save a plot against bits.
        scheduler: the address of a Dask scheduler.
        progress: called with the share of the points that are done.
        url: a base station for a closed loop to run through.
    """
    defaults = {
        "methods": usual_methods(data, in_loop="delay" in settings, live=url is not None),
        "pilots": min(DEFAULT_PILOTS, data.panel.n_tx),
        "plot": "bits",
    }
    stated = {key: value for key, value in settings.items() if value is not None}
    study = parse_study(defaults | stated)
    if plot:
        from gmmfb.plotting import check_plot_path  # Matplotlib is slow to load.
        from gmmfb.study.plots import save_plot

        check_plot_path(Path(plot))

    with tempfile.TemporaryDirectory() as kept, open_executor(scheduler) as executor:
        results = compute(study.sweeps, data, Path(kept), executor, progress, url)
    if plot:
        save_plot(results, Path(plot))
    [(sweep, outcomes)] = results
    return {_row_name(outcome, sweep): _row(outcome, sweep) for outcome in outcomes}


def loop_metrics(link: str | None) -> list[str]:
    """Return the two metrics that `simulate` plots: the cell's, and its edge's."""
    return list(LOOP.usual_for("nr" if link == "nr" else "shannon")[:2])


def compare(
    train: Complex,
    evaluation: Complex,
    *,
    array: Sizes | None = None,
    element_order: str | None = None,
    bits: int = 6,
    snr_db: float | None = None,
    median_snr_db: float | None = None,
    link: Link = "shannon",
    pilots: int | None = None,
    methods: Sequence[str] | None = None,
    seed: int = 0,
    pilot_set: str = "even",
    report_bytes: Several = None,
    combination: Several = None,
    max_rank: int | None = None,
    refine: str | None = None,
    train_downlink: Complex | None = None,
    plot: str | os.PathLike[str] | None = None,
    scheduler: str | None = None,
    progress: Progress = no_progress,
) -> Table:
    """Compare feedback methods at one operating point, with each terminal served alone.

    Args:
        train: uplink channels to fit on: (samples, n_rx, n_tx), (terminals, subbands, n_rx, n_tx)
            or (terminals, slots, subbands, n_rx, n_tx); transposed into the downlink orientation,
            at any scale.
        evaluation: downlink channels of other terminals, in one of the same shapes.
        array: the base station's (n_h, n_v) or (n_h, n_v, 2), or text such as `8x2x2`; by default a
            line.
        element_order: of the channels' antennas: `p`, `h` and `v`, slowest first; `phv` by default.
        bits: B, the bits of an index.
        snr_db: the SNR of a channel of the set's mean power, in dB; 0 by default.
        median_snr_db: that of the median terminal, in place of `snr_db`. Under either, terminals
            whose powers differ by tens of dB each work at their own SNR.
        link: what the methods optimise: `shannon`, an ideal receiver; or `nr`, a linear MMSE
            receiver with NR's modulation and coding.
        pilots: how many an index is chosen from; by default 8, or n_tx if that is fewer. NR's and
            refined `-y` methods always observe all ports.
        methods: their names, which `gmmfb compare --help` lists. By default the paper's, and on an
            array that NR defines also NR's and `refined-y`.
        seed: for the fits and the pilots' noise.
        pilot_set: which DFT columns are the pilots: `even`, `first`, or with a split such as
            `even:4x2`; or `learned`, for those of `tuned`.
        report_bytes: the size of refined reports, index included; 14 by default. Several sizes give
            a row each.
        combination: eType II's parameter combination, 1 to 8; 1 by default. Several give a row
            each.
        max_rank: the most layers in NR's and in refined reports.
        refine: `single-user` (the default) or `multi-user`: what refined reports are made for.
        train_downlink: downlink channels to fit on, for methods whose names end in `-dl`.
        plot: a .png, .pdf or .svg file for the mean nSE, or NR's throughput, against bits.
        scheduler: the address of a Dask scheduler; by default the work is local.
        progress: called with the share of the methods that are done, from 0 to 1.

    Returns:
        For each method, a dict of `mean_nse` (the rate as a share of capacity), `p_above` (the
        share of channels with an nSE above 0.8), `throughput` (NR's, in bit/s/Hz, if there are at
        most 4 layers), `sgcs`, `mean_bits`, `pilots`, and `nmse` if the method estimates the
        channel. Where sizes vary, a row's name says which it is.

    Example:
        >>> import numpy as np
        >>> from common import generate_channels
        >>> from gmmfb import compare
        >>> cell = generate_channels(700, np.random.default_rng(0), array=(8, 1), n_rx=2)
        >>> uplink, downlink = cell.uplink[:500], cell.downlink[500:]
        >>> results = compare(uplink, downlink, bits=3, snr_db=10, methods=["gmm", "uniform"])
        >>> results["gmm"]["mean_nse"] > results["uniform"]["mean_nse"]
        True
    """
    data = StudyData.of(train, evaluation, array, train_downlink, element_order)
    settings = {
        "methods": None if methods is None else list(methods),
        "bits": bits,
        "snr_db": snr_db,
        "median_snr_db": median_snr_db,
        "link": link,
        "pilots": pilots,
        "pilot_set": pilot_set,
        "seeds": seed,
        "report_bytes": report_bytes,
        "combination": combination,
        "max_rank": max_rank,
        "refine": refine,
    }
    return tabulate(data, settings, plot, scheduler, progress)


def simulate(
    train: Complex,
    tracks: Complex,
    *,
    array: Sizes | None = None,
    element_order: str | None = None,
    terminals: int = 10,
    delay: int = 0,
    seed: int = 0,
    url: str | None = None,
    plot: str | os.PathLike[str] | None = None,
    progress: Progress = no_progress,
    **settings: Any,
) -> Table:
    """Compare feedback methods in a scheduled cell: report, wait, schedule and serve, by slots.

    Args:
        train: uplink channels to fit on, as for `compare`.
        tracks: downlink channels of other terminals. For a delay they must be (terminals, slots,
            subbands, n_rx, n_tx).
        array: the base station's (n_h, n_v) or (n_h, n_v, 2), or text such as `8x2x2`; by default a
            line.
        element_order: of the channels' antennas: `p`, `h` and `v`, slowest first; `phv` by default.
        terminals: in each cell. The tracks fill as many cells as they can.
        delay: the slots from a report to its use.
        seed: for the fits and the pilots' noise.
        url: send the reports and get the schedules through the base station at this address.
        plot: a .png, .pdf or .svg file for the rates against bits.
        progress: called with the share of the methods that are done, from 0 to 1.
        **settings: `methods`, `snr_db`, `link`, `report_bytes` and the other settings of `compare`.

    Returns:
        For each method, a dict of `cell_rate` (the mean sum rate), `edge_rate` (the 5th percentile
        of the terminals' mean rates) and `expected_rate` (the scheduler's own guess at the first),
        all in bit/s/Hz; and `mean_bits`, `pilots` and the scheduler's `caution`. Under the `nr`
        link also `cell_throughput`, `edge_throughput` and `block_errors` under the scheduler's
        choice of MCS, and `ideal_throughput` under the best.

    Example:
        >>> import numpy as np
        >>> from common import generate_channels
        >>> from gmmfb import simulate
        >>> rng = np.random.default_rng(0)
        >>> uplink = generate_channels(500, rng, array=(8, 1), n_rx=2).uplink
        >>> tracks = generate_channels(8, rng, array=(8, 1), n_rx=2, slots=3).downlink
        >>> results = simulate(uplink, tracks, terminals=4, delay=1, methods=["gmm"], bits=3)
        >>> results["gmm"]["mean_bits"]  # The index, and 5 bits for the terminal's gain.
        8.0
    """
    data = StudyData.of(train, tracks, array, element_order=element_order)
    loop = {
        "terminals": terminals,
        "delay": delay,
        "seeds": seed,
        "metric": loop_metrics(settings.get("link")),
    }
    return tabulate(data, settings | loop, plot, progress=progress, url=url)
