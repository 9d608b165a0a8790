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
from gmmfb.study.checks import check_point, for_eigenvectors, setting_for
from gmmfb.study.data import Needs, StudyData, load_data
from gmmfb.study.engine import Engine
from gmmfb.study.kept import Arrays
from gmmfb.study.methods import learned_pilots
from gmmfb.study.metrics import LOOP, Setting
from gmmfb.study.registry import find_method, named
from gmmfb.study.results import Outcome, as_csv, baseline_for, rows_of, versions
from gmmfb.study.spec import Point, Study, Sweep, parse_study, read_study
from gmmfb.study.watch import Watch, silently

_FEWEST_TRACK_SLOTS = 10
_SCORED_SLOTS = 16  # Of a generated track, after any warm-up, if its slots depend on each other.


def needs_of(sweeps: list[Sweep]) -> Needs:
    """Check sweeps, and tell what they need of their channels."""
    in_loop = LOOP in [setting_for(sweep) for sweep in sweeps]
    methods = [find_method(name) for sweep in sweeps for name in sweep.methods]
    track_slots = _FEWEST_TRACK_SLOTS if in_loop else None
    if any(sweep.time_keys for sweep in sweeps) or any(method.remembers for method in methods):
        track_slots = max(
            max(sweep.warm_up) + max(_SCORED_SLOTS, 2 * max(sweep.report_period) + max(sweep.delay))
            for sweep in sweeps
        )
    return Needs(any(method.downlink for method in methods), in_loop, track_slots)


def _seed_groups(sweep: Sweep, setting: Setting) -> list[list[Point]]:
    """List a sweep's points, in groups that differ in their seed alone."""
    groups: list[list[Point]] = []
    for name in sweep.methods:
        groups += sweep.curves(name, find_method(name).keys_in(sweep), in_loop=setting is LOOP)
    return groups


def _outcome(setting: Setting, point: Point, by_seed: list[Arrays]) -> Outcome:
    names = [name for name in by_seed[0] if all(name in of_seed for of_seed in by_seed)]
    return Outcome(
        point, setting, {name: np.array([of_seed[name] for of_seed in by_seed]) for name in names}
    )


def compute(
    sweeps: list[Sweep], engine: Engine, executor: Executor, watch: Watch
) -> list[tuple[Sweep, list[Outcome]]]:
    """Check all sweeps, then run them. Return each with its outcomes."""
    plans = []
    points = []
    if engine.data.eigenvectors:
        sweeps = [for_eigenvectors(sweep) for sweep in sweeps]
    for sweep in sweeps:
        setting = setting_for(sweep)
        groups = _seed_groups(sweep, setting)
        for seeds in groups:
            check_point(seeds[0], setting, engine.data)
            points += seeds
        # A mistyped baseline must not show only when all is done.
        unmeasured = [Outcome(seeds[0], setting, {}) for seeds in groups]
        baseline_for(unmeasured[0], sweep, unmeasured, sweep.baseline)
        plans.append((sweep, setting, groups))

    values = iter(engine.run(points, executor, watch))
    return [
        (sweep, [_outcome(setting, seeds[0], [next(values) for _ in seeds]) for seeds in groups])
        for sweep, setting, groups in plans
    ]


def _with_schemes_named(document: dict[str, Any]) -> dict[str, Any]:
    """Put names in place of the schemes in a study, and in each of its sweeps."""
    document = dict(document)
    if "methods" in document:
        document["methods"] = named(document["methods"])
    if isinstance(sweeps := document.get("sweep"), list):
        document["sweep"] = [
            _with_schemes_named(sweep) if isinstance(sweep, dict) else sweep for sweep in sweeps
        ]
    return document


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
    notify: Callable[[str], None] = silently,
    announce: Callable[[str], None] = silently,
) -> list[dict[str, Any]]:
    """Run a study, or resume it, and write its results and plots.

    Args:
        study: a TOML file, or its content as a dict, whose `methods` may hold schemes.
            `docs/studies.md` lists the keys.
        out: the folder for `results.csv`, `settings.json`, the plots and the kept points.
        scheduler: the address of a Dask scheduler; by default the work is local.
        progress: called with the share of the points that are done, from 0 to 1.
        notify: called with a line on how each channel file was read.
        announce: called with a line on what is running, whenever that changes.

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
        parsed = parse_study(_with_schemes_named(study))
    else:
        home = Path(study).parent
        parsed = parse_study(read_study(Path(study)))
    folder = Path(out)
    with open_executor(scheduler) as executor:
        data = load_data(parsed.channels, home, needs_of(parsed.sweeps), announce=announce)
        for note in data.notes:
            notify(note)
        engine = Engine(data, folder / "kept", folder / "kept", learned_pilots)
        results = compute(parsed.sweeps, engine, executor, Watch(progress, announce))
    rows = [row for sweep, outcomes in results for row in rows_of(sweep, outcomes)]
    record = json.dumps(_record(parsed, data), indent=2).encode()
    for name, content in (("results.csv", as_csv(rows)), ("settings.json", record)):
        with atomic_write(folder / name) as file:
            file.write(content)
    save_plots(results, folder)
    return rows
