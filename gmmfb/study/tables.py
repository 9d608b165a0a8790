"""`compare` and `simulate`: methods side by side at one operating point."""

import os
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any, TypeAlias

from bs_server.design.settings import DEFAULT_PILOTS
from bs_server.executors import open_executor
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


def _name(outcome: Outcome, sweep: Sweep) -> str:
    """The method, with those of its settings that vary."""
    own = (
        (key, getattr(outcome.point, key)) for key in METHOD_KEYS if len(getattr(sweep, key)) > 1
    )
    return " ".join([outcome.point.method, *(f"{key}={value}" for key, value in own if value)])


def tabulate(
    data: StudyData,
    settings: dict[str, Any],
    plot: str | os.PathLike[str] | None = None,
    scheduler: str | None = None,
    progress: Progress = no_progress,
    url: str | None = None,
) -> Table:
    """Each method's metrics and costs. `settings` are a sweep's keys; None takes the default."""
    defaults = {"pilots": min(DEFAULT_PILOTS, data.panel.n_tx), "plot": "bits"}
    defaults["methods"] = usual_methods(data, "delay" in settings, url is not None)
    study = parse_study(
        defaults | {key: value for key, value in settings.items() if value is not None}
    )
    if plot:
        from gmmfb.plotting import check_plot_path  # Matplotlib is slow to load.
        from gmmfb.study.plots import save_plot

        check_plot_path(Path(plot))
    with tempfile.TemporaryDirectory() as kept, open_executor(scheduler) as executor:
        [(sweep, outcomes)] = results = compute(
            study.sweeps, data, Path(kept), executor, progress, url
        )
    if plot:
        save_plot(results, Path(plot))
    return {
        _name(one, sweep): {name: ci[0] for name, ci in one.metrics(sweep.threshold).items()}
        | {
            name: one.figure(name)
            for name in ("mean_bits", "pilots", *["caution"] * (one.setting is LOOP))
        }
        for one in outcomes
    }


def compare(
    train: Complex,
    evaluation: Complex,
    *,
    array: Sizes | None = None,
    element_order: str | None = None,
    bits: int = 6,
    snr_db: float = 0.0,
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
    """`{method: {"mean_nse", "p_above", "sgcs", "mean_bits", "pilots"}}`, and any `nmse`.

    Args:
        train, evaluation: channels as for `fit`, both in the downlink orientation.
        methods: by default the paper's, and on an array that NR defines also NR's and `refined`.
        report_bytes, combination: one or several. With several, a name says which it is.
        train_downlink: for methods whose names end in `-dl`.
        plot: where to save the mean nSE against bits.
    """
    data = StudyData.of(train, evaluation, array, train_downlink, element_order)
    point = {
        "bits": bits,
        "snr_db": snr_db,
        "pilots": pilots,
        "pilot_set": pilot_set,
        "seeds": seed,
    }
    sizes = {"report_bytes": report_bytes, "combination": combination, "max_rank": max_rank}
    chosen = {"methods": methods and list(methods), "refine": refine}
    return tabulate(data, point | sizes | chosen, plot, scheduler, progress)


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
    """The closed loop: `{method: {"cell_rate", "edge_rate", "mean_bits", ...}}`.

    Args:
        tracks: downlink channels, as for `fit`; a grid, if there is to be a delay.
        terminals: in each cell. The tracks fill as many cells as they can.
        delay: slots from a report to its use.
        url: run through this base station.
        settings: `methods`, `snr_db`, `report_bytes` and the others of `compare`.
    """
    data = StudyData.of(train, tracks, array, None, element_order)
    loop = {"terminals": terminals, "delay": delay, "seeds": seed, "metric": list(LOOP.usual)}
    return tabulate(data, settings | loop, plot, None, progress, url)
