"""`run_study`: check everything, compute, write the results."""

import json
import os
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

from common.atomic import atomic_write
from common.errors import warn
from common.gmm.full import full_covariance_parameters
from common.gmm.kronecker import kronecker_parameters, split_bits
from common.types import Progress, no_progress
from gmmfb.channels.dataset import Dataset, Needs
from gmmfb.channels.networks import load_channels
from gmmfb.config.study_file import Study, parse_study, read_study
from gmmfb.experiments.kinds import needs_of, resolved
from gmmfb.fitting.training import TrainingData
from gmmfb.flags import running_command
from gmmfb.progress import silently
from gmmfb.reporting.csv_rows import as_csv, long_rows
from gmmfb.reporting.legend import legend_of, missed_settings, saturation_of
from gmmfb.reporting.markup import Table, check_table_path, save_tables
from gmmfb.reporting.origin import in_one_line, origin_of, versions
from gmmfb.reporting.tables import table_of
from gmmfb.schemes.catalogue import METHODS
from gmmfb.study.planner import compute
from gmmfb.study.runner import Runner
from gmmfb.study.unused import warn_of_unused_channels
from gmmfb.study.workers import Workers
from gmmfb.terminal.estimators import ESTIMATORS


def with_parts_named(document: dict[str, Any]) -> dict[str, Any]:
    """Put names in place of the schemes and estimators in a study, and in each of its sweeps."""
    document = dict(document)
    for key, registry in (("methods", METHODS), ("estimator", ESTIMATORS)):
        if key in document:
            document[key] = registry.named(document[key])
    if isinstance(sweeps := document.get("sweep"), list):
        document["sweep"] = [
            with_parts_named(sweep) if isinstance(sweep, dict) else sweep for sweep in sweeps
        ]
    return document


def _as_found(data: Dataset) -> dict[str, Any]:
    source = data.source()
    return {
        "train_shape": data.train.shape,
        "eval_shape": (source.terminals, source.slots, *source.band_shape),
        "array": data.panel.sizes,
        "fingerprint": data.fingerprint,
        "notes": data.notes,
        "warnings": data.warnings,
    }


def _record(study: Study, by_sweep: list[Dataset]) -> dict[str, Any]:
    """Return the content of `settings.json`: all that is needed to run the study again."""
    n_rx, n_tx = by_sweep[0].train.shape[3:]
    parameter_counts = {
        f"{bits} bits": {
            "full": full_covariance_parameters(2**bits, n_rx * n_tx),
            "kronecker": kronecker_parameters(*split_bits(bits, n_rx), n_tx, n_rx),
        }
        for bits in sorted({bits for sweep in study.sweeps for bits in sweep.bits})
    }
    pairs = zip(study.sweeps, by_sweep, strict=True)
    return {
        "channels": study.channels.model_dump(mode="json") | _as_found(by_sweep[0]),
        "sweeps": [resolved(sweep).model_dump() for sweep in study.sweeps],
        "channels_by_sweep": {sweep.name: _as_found(data) for sweep, data in pairs},
        "covariance_parameters": parameter_counts,
        "versions": versions(),
        "command": running_command(),
    }


def run_study(
    study: str | os.PathLike[str] | dict[str, Any],
    out: str | os.PathLike[str],
    *,
    table: str | os.PathLike[str] | None = None,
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
        table: a .tex or .md file for a table of each sweep.
        scheduler: the address of a Dask scheduler; by default the work is local.
        progress: called with the share of the points that are done, from 0 to 1.
        notify: called with a line on how each channel file was read, or on the methods that a
            setting does not reach.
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
    from gmmfb.reporting.plots import (
        save_plots,  # Matplotlib is slow to load; `compare` does without.
    )

    if isinstance(study, dict):
        home = Path()
        parsed = parse_study(with_parts_named(study))
    else:
        home = Path(study).parent
        parsed = parse_study(read_study(Path(study)))
    warn_of_unused_channels(parsed.channels, parsed.sweeps)
    folder = Path(out)
    if table is not None:
        folder.mkdir(parents=True, exist_ok=True)  # The table may go there.
        check_table_path(Path(table))
    kept = (folder / "kept").absolute()
    # Each sweep gets the channels that it would get alone. Those that need the same share them.
    needs = [needs_of(sweep) for sweep in parsed.sweeps]
    downlink = any(one.downlink for one in needs)
    own_uplink = any(one.own_uplink for one in needs)
    needs = [one._replace(downlink=downlink, own_uplink=own_uplink) for one in needs]
    keys = [(repr(spec), need) for spec, need in zip(parsed.sweep_channels, needs, strict=True)]
    runners: dict[tuple[str, Needs], Runner] = {}
    trainings: dict[str, TrainingData] = {}  # Channels with one uplink share their fits.
    with ExitStack() as opened:
        for key, spec in dict(zip(keys, parsed.sweep_channels, strict=True)).items():
            data = load_channels(spec, home, key[1], announce=announce).keeping_fits_in(kept)
            training = trainings.setdefault(data.training.fingerprint, data.training)
            data = replace(data, training=training)
            workers = opened.enter_context(Workers(scheduler, data, announce))
            runners[key] = Runner(data, workers, kept)
        for note in dict.fromkeys(note for one in runners.values() for note in one.data.notes):
            notify(note)
        by_sweep = [runners[key] for key in keys]
        results = compute(list(zip(parsed.sweeps, by_sweep, strict=True)), progress)
    rows = []
    origins = {}
    for result, runner, spec in zip(results, by_sweep, parsed.sweep_channels, strict=True):
        name = result.sweep.name
        origin = origin_of(result.sweep, runner.data.fingerprint, spec)
        rows += long_rows(result, version=origin["version"], data_hash=origin["data_hash"])
        origins[name] = in_one_line(origin)
        for sentence in missed_settings(result):
            notify(f"{name}: {sentence}")
        if result.shown_metrics[0].endswith("throughput") and (saturation := saturation_of(result)):
            warn(f"in {name}, {saturation}")
    record = json.dumps(_record(parsed, [runner.data for runner in by_sweep]), indent=2).encode()
    for name, content in (("results.csv", as_csv(rows)), ("settings.json", record)):
        with atomic_write(folder / name) as file:
            file.write(content)
    if table is not None:
        tables = [
            Table(table_of(one), legend_of(one), one.sweep.title or one.sweep.name)
            for one in results
        ]
        save_tables(tables, Path(table), "; ".join(origins.values()))
    save_plots(results, folder, origins)
    return rows
