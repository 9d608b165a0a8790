"""`compare`, `simulate` and `simulate_network`: methods side by side at one operating point."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from common.errors import InvalidInputError
from common.mimo.antennas import Sizes
from common.types import Complex, Progress, no_progress
from gmmfb.channels.dataset import Dataset, Needs
from gmmfb.channels.networks import load_channels
from gmmfb.config.study_file import parse_channels, parse_study
from gmmfb.config.sweep import Channels
from gmmfb.experiments.kinds import EXPERIMENTS
from gmmfb.fitting.disk_cache import keep_folder
from gmmfb.progress import ProgressCallbacks, silently
from gmmfb.reporting.comparison import Comparison
from gmmfb.reporting.origin import in_one_line, origin_of
from gmmfb.schemes.catalogue import usual_methods
from gmmfb.study.planner import compute
from gmmfb.study.run import with_parts_named
from gmmfb.study.runner import Runner
from gmmfb.study.unused import warn_of_unused_channels
from gmmfb.study.workers import Workers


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
    data: Dataset,
    settings: dict[str, Any],
    place: Workplace,
    watch: ProgressCallbacks,
    channels: Channels | None = None,
) -> Comparison:
    """Run one sweep on data that came from `channels`. A setting of None takes its default."""
    stated = {key: value for key, value in settings.items() if value is not None}
    experiment = EXPERIMENTS[stated["kind"]]
    if budget := experiment.usual_budget(stated):
        stated.setdefault("budget", budget)
    is_live = place.url is not None
    methods = usual_methods(
        data.panel,
        data.can_refine,
        data.eigenvectors,
        experiment.in_loop,
        is_live,
        "budget" in stated or "pilot_budget" in stated,
    )
    defaults = experiment.call_defaults(stated, methods)
    [sweep] = parse_study(defaults | with_parts_named(stated)).sweeps
    if channels is not None:
        warn_of_unused_channels(channels, [sweep])
    if place.plot:
        from gmmfb.reporting.figures import check_plot_path  # Matplotlib is slow to load.
        from gmmfb.reporting.plots import plot_sweeps

        check_plot_path(Path(place.plot))

    data = data.keeping_fits_in(place.keep)
    with Workers(place.scheduler, data, watch.announce) as workers:
        [results] = compute([(sweep, Runner(data, workers, place.keep, place.url))], watch.progress)
    origin = origin_of(results.sweep, data.fingerprint, channels)
    if place.plot:
        plot_sweeps([results], Path(place.plot), origin=in_one_line(origin))
    return Comparison(results, origin)


def _with_seeds(settings: dict[str, Any], seed: int) -> dict[str, Any]:
    """Let a call's `seed` stand in for `seeds`, unless it gives those."""
    if settings.get("seeds") is None:
        return settings | {"seeds": seed}
    if seed:
        raise InvalidInputError("seeds takes the place of seed; give only one of them")
    return settings


def compare(
    train: Complex,
    evaluation: Complex,
    *,
    array: Sizes | None = None,
    element_order: str | None = None,
    seed: int = 0,
    eval_uplink: Complex | None = None,
    train_downlink: Complex | None = None,
    eigenvectors: bool = False,
    keep: str | os.PathLike[str] | None = None,
    plot: str | os.PathLike[str] | None = None,
    scheduler: str | None = None,
    progress: Progress = no_progress,
    announce: Callable[[str], None] = silently,
    **settings: Any,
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
        seed: for the fits and the pilots' noise. The setting `seeds` takes several.
        eval_uplink: the evaluation terminals' own uplink, for a method that forms their pilots.
        keep: a folder for fits and the built-in methods' results, so that later calls need not
            repeat them.
        train_downlink: downlink channels to fit on, for methods whose names end in `-dl`.
        eigenvectors: the sets hold eigenvectors, with the layers in place of n_rx, as in 3GPP's
            data sets. Only the SGCS is then measured.
        plot: a .png, .pdf or .svg file for the mean nSE, or NR's throughput, against bits.
        scheduler: the address of a Dask scheduler; by default the work is local.
        progress: called with the share of the methods that are done, from 0 to 1.
        announce: called with a line on what is running, whenever that changes; `print` will do.
        **settings: the keys of a sweep, which `docs/studies.md` lists. The usual ones are `methods`
            (names, or instances of `Scheme`), `snr_db`, `link`, `bits`, `pilots`, `report_bytes`,
            `combination`, `intervals`, `max_rank`, `budget`, `estimator`, `parameters` and
            `baseline`. Moving terminals also have `delay`, `predict`, `report_period`,
            `report_loss` and `warm_up`.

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
    data = Dataset.of(
        train,
        evaluation,
        array,
        train_downlink,
        element_order,
        eval_uplink=eval_uplink,
        eigenvectors=eigenvectors,
    )
    place = Workplace(plot, scheduler, keep=keep_folder(keep))
    settings = _with_seeds(settings, seed) | {"kind": "compare"}
    return tabulate(data, settings, place, ProgressCallbacks(progress, announce))


def simulate(
    train: Complex,
    tracks: Complex,
    *,
    array: Sizes | None = None,
    element_order: str | None = None,
    terminals: int = 10,
    delay: int = 0,
    seed: int = 0,
    eval_uplink: Complex | None = None,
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
        seed: for the fits and the pilots' noise. The setting `seeds` takes several.
        eval_uplink: the uplink of the tracks' terminals, for a method that forms their pilots.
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
        5th percentile of the terminals' mean rates) and `expected_rate` (the scheduler's own guess
        at the first), all in bit/s/Hz; and `mean_bits`, `pilots` and the scheduler's `caution`.
        Under the `nr` link also `cell_throughput`, `edge_throughput` and `block_errors` under the
        scheduler's choice of MCS, and `ideal_throughput` under the best.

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
    data = Dataset.of(train, tracks, array, element_order=element_order, eval_uplink=eval_uplink)
    loop = {"kind": "simulate", "terminals": terminals, "delay": delay}
    settings = _with_seeds(settings, seed) | loop
    place = Workplace(plot, scheduler, url, keep_folder(keep))
    return tabulate(data, settings, place, ProgressCallbacks(progress, announce))


def simulate_network(
    *,
    url: str | None = None,
    keep: str | os.PathLike[str] | None = None,
    scheduler: str | None = None,
    plot: str | os.PathLike[str] | None = None,
    progress: Progress = no_progress,
    announce: Callable[[str], None] = silently,
    **settings: Any,
) -> Comparison:
    """Compare feedback methods by the throughput that users see in a network with file traffic.

    Without settings it compares differential reports with NR's best at 30 bits a slot, in 3GPP's
    dense urban network of 21 cells.

    Args:
        url: let the cells be those of the base station at this address.
        keep: a folder for fits and finished drops, from which a stopped run resumes.
        scheduler: the address of a Dask scheduler; by default the work is local.
        plot: a .png, .pdf or .svg file for the throughputs, their distribution and a map.
        progress: called with the share of the work that is done, from 0 to 1.
        announce: called with a line on what is running, whenever that changes; `print` will do.
        **settings: those of `simulate`, such as `methods` and `budget`; `load`, `files_per_second`,
            `traffic`, `seconds`, `drops` and `pilot_period`; and the keys of a study's channels,
            such as `sites`, `seed`, or the files `train` and `eval`. See `docs/network.md`.

    Returns:
        A `Comparison`: for each method, a dict of `user_throughput` and `edge_user_throughput` (the
        files' mean and 5th percentile, in Mbit/s), `resource_use`, `block_errors`, `files`,
        `unfinished_files`, `files_per_second`, `mean_bits` and `pilot_share`.
    """
    table = {key: settings.pop(key) for key in Channels.model_fields if key in settings}
    if table.get("eval") and not table.get("train"):  # A lone file is split.
        table["train"] = table.pop("eval")
    channels = parse_channels(table)
    settings = {"seeds": channels.seed} | settings | {"kind": "network"}
    place = Workplace(plot, scheduler, url, keep_folder(keep))
    data = load_channels(channels, Path(), Needs(neighbours=True), place.keep, announce)
    return tabulate(data, settings, place, ProgressCallbacks(progress, announce), channels)
