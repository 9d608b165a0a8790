"""`run_study`: check everything, compute, write the results."""

import json
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from bs_server.executors import Executor, open_executor
from common.atomic import atomic_write
from common.gmm.full import full_covariance_parameters
from common.gmm.kronecker import kronecker_parameters, split_bits
from common.types import Progress, no_progress
from gmmfb.study.checks import check_point, setting_for
from gmmfb.study.data import StudyData, load_data
from gmmfb.study.engine import Engine
from gmmfb.study.methods import learned_pilots
from gmmfb.study.metrics import LOOP, Setting
from gmmfb.study.registry import find_method
from gmmfb.study.results import Outcome, as_csv, rows_of, versions
from gmmfb.study.spec import Point, Study, Sweep, parse_study, read_study


def data_for(study: Study, home: Path) -> StudyData:
    """Check a study's sweeps, and load the channels that they need. Paths start at `home`."""
    in_loop = LOOP in [setting_for(sweep) for sweep in study.sweeps]
    downlink = any(find_method(name).downlink for sweep in study.sweeps for name in sweep.methods)
    return load_data(study.channels, home, downlink, in_loop)


def _seed_groups(sweep: Sweep, setting: Setting) -> list[list[Point]]:
    """List a sweep's points, in groups that differ in their seed alone."""
    groups: list[list[Point]] = []
    for name in sweep.methods:
        groups += sweep.curves(name, find_method(name).keys, in_loop=setting is LOOP)
    return groups


def _outcome(engine: Engine, setting: Setting, seeds: list[Point]) -> Outcome:
    by_seed = [engine.values(point) for point in seeds]
    values = {name: np.array([of_seed[name] for of_seed in by_seed]) for name in by_seed[0]}
    return Outcome(seeds[0], setting, values)


def compute(
    sweeps: list[Sweep],
    data: StudyData,
    kept: Path,
    executor: Executor,
    progress: Progress,
    url: str | None = None,
) -> list[tuple[Sweep, list[Outcome]]]:
    """Run sweeps, and return each with its outcomes.

    Args:
        sweeps: what to run. All are checked before any starts.
        data: the channels.
        kept: the folder for finished points and fits.
        executor: where to compute.
        progress: called with the share of the points that are done.
        url: a base station for closed loops to run through.
    """
    plans = []
    points = []
    for sweep in sweeps:
        setting = setting_for(sweep)
        groups = _seed_groups(sweep, setting)
        for seeds in groups:
            check_point(seeds[0], setting, data)
            points += seeds
        plans.append((sweep, setting, groups))

    engine = Engine(data, kept, learned_pilots, url)
    engine.run(points, executor, progress)
    return [
        (sweep, [_outcome(engine, setting, seeds) for seeds in groups])
        for sweep, setting, groups in plans
    ]


def _record(study: Study, data: StudyData) -> dict[str, Any]:
    """Return the content of `settings.json`: all that is needed to run the study again."""
    n_rx, n_tx = data.train.shape[3:]
    parameter_counts = {
        f"{bits} bits": {
            "full": full_covariance_parameters(2**bits, n_rx * n_tx),
            "kronecker": kronecker_parameters(*split_bits(bits, n_rx), n_tx, n_rx),
        }
        for bits in sorted({bits for sweep in study.sweeps for bits in sweep.bits})
    }
    as_found = {
        "train_shape": data.train.shape,
        "eval_shape": data.eval.shape,
        "array": data.panel.sizes,
        "fingerprint": data.fingerprint(),
        "notes": data.notes,
        "warnings": data.warnings,
    }
    return {
        "channels": study.channels.model_dump(mode="json") | as_found,
        "sweeps": [sweep.model_dump() for sweep in study.sweeps],
        "covariance_parameters": parameter_counts,
        "versions": versions(),
    }


def run_study(
    study: str | os.PathLike[str] | dict[str, Any],
    out: str | os.PathLike[str],
    *,
    scheduler: str | None = None,
    progress: Progress = no_progress,
    notify: Callable[[str], None] = lambda note: None,
) -> list[dict[str, Any]]:
    """Run a study, or resume it, and write its results and plots.

    Args:
        study: a TOML file, or its content as a dict. `docs/studies.md` lists the keys.
        out: the folder for `results.csv`, `settings.json`, the plots and the kept points.
        scheduler: the address of a Dask scheduler; by default the work is local.
        progress: called with the share of the points that are done, from 0 to 1.
        notify: called with a line on how each channel file was read.

    Returns:
        The rows of `results.csv`: one for each method, operating point and metric.

    Example:
        >>> import tempfile
        >>> from gmmfb import run_study
        >>> channels = {"array": "8x1", "rx": 2, "train_samples": 500, "eval_samples": 100}
        >>> study = {"channels": channels, "methods": "gmm", "bits": 3, "snr_db": [0, 10]}
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     rows = run_study(study, folder)
        >>> [row["snr_db"] for row in rows if row["metric"] == "mean_nse"]
        [0.0, 10.0]
    """
    from gmmfb.study.plots import save_plots  # Matplotlib is slow to load; `compare` does without.

    if isinstance(study, dict):
        home = Path()
        parsed = parse_study(study)
    else:
        home = Path(study).parent
        parsed = parse_study(read_study(Path(study)))
    folder = Path(out)
    with open_executor(scheduler) as executor:
        data = data_for(parsed, home)
        for note in data.notes:
            notify(note)
        results = compute(parsed.sweeps, data, folder / "kept", executor, progress)
    rows = [row for sweep, outcomes in results for row in rows_of(sweep, outcomes)]
    record = json.dumps(_record(parsed, data), indent=2).encode()
    for name, content in (("results.csv", as_csv(rows)), ("settings.json", record)):
        with atomic_write(folder / name) as file:
            file.write(content)
    save_plots(results, folder)
    return rows
