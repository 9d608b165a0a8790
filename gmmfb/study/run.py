"""`run_study`: check everything, compute, write the results."""

import json
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from bs_server.design.settings import check_sample_count
from bs_server.executors import Executor, open_executor
from common.atomic import atomic_write
from common.errors import InvalidInputError, unknown_name
from common.gmm.full import full_covariance_parameters
from common.gmm.kronecker import kronecker_parameters, split_bits
from common.mimo.pilots import check_pilot_count
from common.types import Progress, no_progress
from gmmfb.study.case import Training, named_dft_pilots
from gmmfb.study.data import StudyData, load_data
from gmmfb.study.engine import Engine
from gmmfb.study.methods import learned_pilots
from gmmfb.study.metrics import ALONE, LOOP, METRICS, TOGETHER, Setting
from gmmfb.study.registry import find_method
from gmmfb.study.results import Outcome, as_csv, rows_of, versions
from gmmfb.study.spec import LOOP_KEYS, Point, Study, Sweep, parse_study, read_study


def setting_for(sweep: Sweep) -> Setting:
    """How a sweep's terminals are served. Its methods, metrics and plot must agree on that."""
    methods, asked = [find_method(name) for name in sweep.methods], sweep.metric or []
    for name in set(asked) - set(METRICS):
        raise InvalidInputError(unknown_name("metric", name, METRICS))
    if len({method.multi_user for method in methods}) > 1:
        raise InvalidInputError(
            f"{sweep.name} mixes single-user and multi-user methods; give each kind a sweep"
        )
    timed = sweep.model_fields_set & set(LOOP_KEYS) or any(
        METRICS[one].setting is LOOP for one in asked
    )
    setting = TOGETHER if methods[0].multi_user else LOOP if timed else ALONE
    if setting is TOGETHER and set(asked) <= set(
        ALONE.usual
    ):  # Such as a default of the whole file.
        asked.clear()
    if wrong := [name for name in asked if METRICS[name].setting is not setting]:
        raise InvalidInputError(
            f"{wrong[0]} is a metric of {METRICS[wrong[0]].setting.name}, but {sweep.name} is of "
            f"{setting.name}; use {' or '.join(setting.usual)}"
        )
    if sweep.plot == "ccdf" and setting is not ALONE:
        raise InvalidInputError(f"{sweep.name} has sum rates, not an nSE; choose another plot")
    if setting is not LOOP and (timed or any(method.takes_turns for method in methods)):
        raise InvalidInputError(
            f"{sweep.name}: delay, speed and -turns are for single-user methods in a closed loop; "
            "use `gmmfb simulate`, or the metric cell_rate"
        )
    return setting


def data_for(study: Study, home: Path) -> StudyData:
    """The channels that the study's methods need, once those are known to be sound."""
    in_loop = LOOP in [setting_for(sweep) for sweep in study.sweeps]
    downlink = any(find_method(name).downlink for sweep in study.sweeps for name in sweep.methods)
    return load_data(study.channels, home, downlink, in_loop)


def _check_point(point: Point, setting: Setting, data: StudyData) -> None:
    method, (tracks, slots) = find_method(point.method), data.eval.shape[:2]
    check_sample_count(data.train.shape[0] * data.train.shape[1], 2**point.bits)
    check_pilot_count(point.pilots, data.panel.n_tx)
    if point.pilot_set != "learned":
        named_dft_pilots(data.panel, point.pilots, point.pilot_set)
    if setting is not ALONE and point.terminals > tracks:
        raise InvalidInputError("there are more terminals than evaluation channels; use fewer")
    if (point.delay or 0) >= slots:
        raise InvalidInputError(
            f"a delay of {point.delay} needs tracks of more slots than that, and these have "
            f"{slots}; name a time axis, generate more slots, or lower the delay"
        )
    if point.speed is not None and data.generator is None:
        raise InvalidInputError("speed is for generated channels; drop it or the files")
    if method.downlink and data.train_downlink is None:
        raise InvalidInputError("methods ending in -dl need train_downlink; give it or drop them")
    if method.check:
        method.check(Training(data, point.seed, False, {}), point)


def compute(
    sweeps: list[Sweep],
    data: StudyData,
    kept: Path,
    executor: Executor,
    progress: Progress,
    url: str | None = None,
) -> list[tuple[Sweep, list[Outcome]]]:
    """Each sweep with its outcomes. Finished points and fits are kept in a folder."""
    plans = []
    for sweep in sweeps:
        setting = setting_for(sweep)
        curves = [
            seeds
            for name in sweep.methods
            for seeds in sweep.curves(name, find_method(name).keys, setting is LOOP)
        ]
        for seeds in curves:
            _check_point(seeds[0], setting, data)
        plans.append((sweep, setting, curves))
    engine = Engine(data, kept, learned_pilots, url)
    engine.run(
        (point for *_, curves in plans for seeds in curves for point in seeds), executor, progress
    )

    def outcome(setting: Setting, seeds: list[Point]) -> Outcome:
        each = [engine.values(point) for point in seeds]
        return Outcome(
            seeds[0], setting, {name: np.array([one[name] for one in each]) for name in each[0]}
        )

    return [
        (sweep, [outcome(setting, seeds) for seeds in curves]) for sweep, setting, curves in plans
    ]


def _record(study: Study, data: StudyData) -> dict[str, Any]:
    n_rx, n_tx = data.train.shape[3:]
    counts = {
        f"{bits} bits": {
            "full": full_covariance_parameters(2**bits, n_rx * n_tx),
            "kronecker": kronecker_parameters(*split_bits(bits, n_rx), n_tx, n_rx),
        }
        for bits in sorted({bits for sweep in study.sweeps for bits in sweep.bits})
    }
    found = {
        "train_shape": data.train.shape,
        "eval_shape": data.eval.shape,
        "array": data.panel.sizes,
    }
    found_too = {"fingerprint": data.fingerprint(), "notes": data.notes, "warnings": data.warnings}
    return {
        "channels": study.channels.model_dump(mode="json") | found | found_too,
        "sweeps": [sweep.model_dump() for sweep in study.sweeps],
        "covariance_parameters": counts,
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
    """Run a study, or resume it, and return the rows of its `results.csv`.

    Args:
        study: a TOML file, or its content. `docs/studies.md` lists the keys.
        out: the folder for the results, the plots and the kept points.
        scheduler: the address of a Dask scheduler; by default the work is local.
        notify: gets a line on how each channel file was read.
    """
    from gmmfb.study.plots import save_plots  # Matplotlib is slow to load; `compare` does without.

    home = Path() if isinstance(study, dict) else Path(study).parent
    parsed = parse_study(study if isinstance(study, dict) else read_study(Path(study)))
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
