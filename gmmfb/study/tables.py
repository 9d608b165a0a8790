"""`compare` and `simulate`: methods side by side at one operating point."""

import os
import tempfile
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

from bs_server.design.settings import DEFAULT_PILOTS
from bs_server.executors import open_executor
from common.link.names import Link
from common.mimo.antennas import Sizes
from common.types import Complex, Progress, no_progress
from gmmfb.study.comparison import Comparison
from gmmfb.study.data import StudyData
from gmmfb.study.engine import Engine
from gmmfb.study.kept import keep_folder
from gmmfb.study.methods import learned_pilots, usual_methods
from gmmfb.study.metrics import LOOP
from gmmfb.study.registry import named
from gmmfb.study.run import compute
from gmmfb.study.scheme import Scheme
from gmmfb.study.spec import parse_study
from gmmfb.study.watch import Watch, silently

Several: TypeAlias = int | Sequence[int] | None


class Workplace(NamedTuple):
    """Where a sweep runs, and where it leaves things.

    Attributes:
        plot: a file for a plot against bits.
        scheduler: the address of a Dask scheduler.
        url: a base station for a closed loop to run through.
        keep: a folder in which fits are kept between calls.
    """

    plot: str | os.PathLike[str] | None = None
    scheduler: str | None = None
    url: str | None = None
    keep: Path | None = None


def tabulate(
    data: StudyData, settings: dict[str, Any], place: Workplace, watch: Watch
) -> Comparison:
    """Run one sweep, whose keys are `settings`. A value of None takes the default."""
    defaults = {
        "methods": usual_methods(data, in_loop="delay" in settings, live=place.url is not None),
        "pilots": min(DEFAULT_PILOTS, data.panel.n_tx),
        "plot": "bits",
    }
    if "delay" in settings:  # The cell's figure, and its edge's.
        defaults["metric"] = LOOP.usual_for("nr" if settings.get("link") == "nr" else "shannon")[:2]
    stated = {key: value for key, value in settings.items() if value is not None}
    if "methods" in stated:
        stated["methods"] = named(stated["methods"])
    study = parse_study(defaults | stated)
    if place.plot:
        from gmmfb.plotting import check_plot_path  # Matplotlib is slow to load.
        from gmmfb.study.plots import plot_sweeps

        check_plot_path(Path(place.plot))

    with tempfile.TemporaryDirectory() as scratch, open_executor(place.scheduler) as executor:
        engine = Engine(data, Path(scratch), place.keep or Path(scratch), learned_pilots, place.url)
        results = compute(study.sweeps, engine, executor, watch)
    if place.plot:
        plot_sweeps(results, Path(place.plot))
    return Comparison(*results[0])


def compare(
    train: Complex,
    evaluation: Complex,
    *,
    array: Sizes | None = None,
    element_order: str | None = None,
    bits: int = 6,
    snr_db: float | Sequence[float] | None = None,
    median_snr_db: float | Sequence[float] | None = None,
    link: Link = "shannon",
    pilots: int | None = None,
    methods: Sequence[str | Scheme | type[Scheme]] | None = None,
    parameters: Mapping[str, Any] | None = None,
    baseline: str | None = None,
    seed: int = 0,
    pilot_set: str = "even",
    report_bytes: Several = None,
    combination: Several = None,
    max_rank: Several = None,
    refine: str | None = None,
    predict: bool = False,
    report_period: Several = None,
    report_loss: float | None = None,
    warm_up: int | None = None,
    train_downlink: Complex | None = None,
    eigenvectors: bool = False,
    keep: str | os.PathLike[str] | None = None,
    plot: str | os.PathLike[str] | None = None,
    scheduler: str | None = None,
    progress: Progress = no_progress,
    announce: Callable[[str], None] = silently,
) -> Comparison:
    """Compare feedback methods, with each terminal served alone.

    A setting that is given as a list, such as `snr_db=[0, 10]`, has a row for each value.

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
        methods: instances of `Scheme`, or the names that `gmmfb compare --help` lists. By default
            the paper's, and on an array that NR defines also NR's and `refined-y`.
        parameters: values for the arguments of the schemes' constructors, such as `{"size": [8,
            16]}`.
        baseline: the method or row that others are compared with; by default eType II, or else the
            first.
        seed: for the fits and the pilots' noise.
        pilot_set: which DFT columns are the pilots: `even`, `first`, or with a split such as
            `even:4x2`; or `learned`, for those of `tuned`.
        report_bytes: the size of refined reports, index included; 14 by default. Several sizes give
            a row each.
        combination: eType II's parameter combination, 1 to 8; 1 by default. Several give a row
            each.
        max_rank: the most layers in NR's and in refined reports. Several give a row each.
        refine: `single-user` (the default) or `multi-user`: what refined reports are made for.
        predict: let methods with pilots on all ports predict the channel, to the middle of the
            slots in which a report is used.
        report_period: send a report every so many slots; 1 by default.
        report_loss: the share of the reports that are lost; 0 by default.
        warm_up: how many slots at a track's start are not scored; 0 by default.
        keep: a folder for fits and the built-in methods' results, so that later calls need not
            repeat them.
        train_downlink: downlink channels to fit on, for methods whose names end in `-dl`.
        eigenvectors: the sets hold eigenvectors, with the layers in place of n_rx, as in 3GPP's
            data sets. Only the SGCS is then measured.
        plot: a .png, .pdf or .svg file for the mean nSE, or NR's throughput, against bits.
        scheduler: the address of a Dask scheduler; by default the work is local.
        progress: called with the share of the methods that are done, from 0 to 1.
        announce: called with a line on what is running, whenever that changes; `print` will do.

    Returns:
        A `Comparison`: for each method, a dict of `mean_nse` (the rate as a share of capacity),
        `p_above` (the share of channels with an nSE above 0.8), `sgcs`, `mean_bits` (per slot),
        `pilots`, `download_bytes`, and the percentiles `snr_db_p5`, `snr_db_p50` and `snr_db_p95`
        of the terminals' SNRs. With at most 4 layers it also has NR's `throughput` in bit/s/Hz and
        each layer's `sgcs_1` to `sgcs_4`, and `nmse` if the method estimates the channel.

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
    data = StudyData.of(
        train, evaluation, array, train_downlink, element_order, eigenvectors=eigenvectors
    )
    settings = {
        "methods": methods
        if methods is None or isinstance(methods, str | Scheme)
        else list(methods),
        "parameters": parameters,
        "baseline": baseline,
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
        "predict": predict,
        "report_period": report_period,
        "report_loss": report_loss,
        "warm_up": warm_up,
    }
    return tabulate(
        data,
        settings,
        Workplace(plot, scheduler, keep=keep_folder(keep)),
        Watch(progress, announce),
    )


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
    keep: str | os.PathLike[str] | None = None,
    scheduler: str | None = None,
    plot: str | os.PathLike[str] | None = None,
    progress: Progress = no_progress,
    announce: Callable[[str], None] = silently,
    **settings: Any,
) -> Comparison:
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
        keep: a folder for fits and the built-in methods' results, so that later calls need not
            repeat them.
        scheduler: the address of a Dask scheduler; by default the work is local.
        plot: a .png, .pdf or .svg file for the rates against bits.
        progress: called with the share of the methods that are done, from 0 to 1.
        announce: called with a line on what is running, whenever that changes; `print` will do.
        **settings: `methods`, `snr_db`, `link`, `predict` and the other settings of `compare`.

    Returns:
        A `Comparison`: for each method, a dict of `cell_rate` (the mean sum rate), `edge_rate` (the
        5th percentile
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
    }
    place = Workplace(plot, scheduler, url, keep_folder(keep))
    return tabulate(data, settings | loop, place, Watch(progress, announce))
