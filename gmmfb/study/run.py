"""`run_study` and `compare`: check everything, compute, write the results."""

import json
import os
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from bs_server.design.settings import DEFAULT_PILOTS, check_sample_count
from bs_server.executors import Executor, open_executor
from common.atomic import atomic_write
from common.errors import InvalidInputError
from common.gmm.full import full_covariance_parameters
from common.gmm.kronecker import kronecker_parameters, split_bits
from common.mimo.pilots import check_pilot_count
from common.types import Complex, Progress, no_progress
from gmmfb.study.case import named_dft_pilots
from gmmfb.study.data import StudyData, load_data
from gmmfb.study.engine import Engine
from gmmfb.study.registry import find_method
from gmmfb.study.results import Outcome, as_csv, rows_of, versions
from gmmfb.study.spec import Study, Sweep, parse_study, read_study

COMPARED = (
    "uniform",
    "eigenspace",
    "no-feedback",
    "gmm-pgd-h",
    "gmm-lau-h",
    "gmm-pgd-y",
    "lloyd-pgd-h",
    "lloyd-lau-h",
    "lloyd-pgd-gmm",
    "lloyd-pgd-scov",
    "lloyd-pgd-omp",
    "tuned",
)


def check_methods(study: Study) -> bool:
    """Refuse unknown or mismatched methods. Returns whether any trains on downlink channels."""
    downlink = False
    for sweep in study.sweeps:
        methods = [find_method(name) for name in sweep.methods]
        downlink |= any(method.downlink for method in methods)
        joint = {method.multi_user for method in methods}
        if len(joint) > 1:
            raise InvalidInputError(
                f"{sweep.name} mixes single-user and multi-user methods; give each kind a sweep"
            )
        if sweep.plot == "ccdf" and True in joint:
            raise InvalidInputError(f"{sweep.name} has sum rates, not an nSE; choose another plot")
    return downlink


def _check_sizes(sweep: Sweep, data: StudyData) -> None:
    check_sample_count(len(data.train), 2 ** max(sweep.bits))
    for count in sweep.pilots:
        check_pilot_count(count, data.train.shape[2])
        for pilot_set in set(sweep.pilot_set) - {"learned"}:
            named_dft_pilots(data.array, count, pilot_set)
    if find_method(sweep.methods[0]).multi_user and max(sweep.terminals) > len(data.eval):
        raise InvalidInputError("there are more terminals than evaluation channels; use fewer")


def _compute(
    sweeps: list[Sweep], data: StudyData, kept: Path, executor: Executor, progress: Progress
) -> list[tuple[Sweep, list[Outcome]]]:
    for sweep in sweeps:
        _check_sizes(sweep, data)
    engine = Engine(data, kept)
    engine.run(
        (p for sweep in sweeps for seeds in sweep.curves() for p in seeds), executor, progress
    )
    results = []
    for sweep in sweeps:
        joint = find_method(sweep.methods[0]).multi_user
        values = ((seeds[0], np.array([*map(engine.values, seeds)])) for seeds in sweep.curves())
        results.append((sweep, [Outcome(*pair, joint) for pair in values]))
    return results


def _record(study: Study, data: StudyData) -> dict[str, Any]:
    _, n_rx, n_tx = data.train.shape
    counts = {
        f"{bits} bits": {
            "full": full_covariance_parameters(2**bits, n_rx * n_tx),
            "kronecker": kronecker_parameters(*split_bits(bits, n_rx), n_tx, n_rx),
        }
        for bits in sorted({bits for sweep in study.sweeps for bits in sweep.bits})
    }
    found = {"train_shape": data.train.shape, "eval_shape": data.eval.shape, "array": data.array}
    found_too = {"fingerprint": data.fingerprint(), "notes": data.notes}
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
    downlink, folder = check_methods(parsed), Path(out)
    with open_executor(scheduler) as executor:
        data = load_data(parsed.channels, home, downlink)
        for note in data.notes:
            notify(note)
        results = _compute(parsed.sweeps, data, folder / "kept", executor, progress)
    rows = [row for sweep, outcomes in results for row in rows_of(sweep, outcomes)]
    record = json.dumps(_record(parsed, data), indent=2).encode()
    for name, content in (("results.csv", as_csv(rows)), ("settings.json", record)):
        with atomic_write(folder / name) as file:
            file.write(content)
    save_plots(results, folder)
    return rows


def compare(
    train: Complex,
    evaluation: Complex,
    *,
    array: Sequence[int] | None = None,
    bits: int = 6,
    snr_db: float = 0.0,
    pilots: int | None = None,
    methods: Sequence[str] = COMPARED,
    seed: int = 0,
    pilot_set: str = "even",
    train_downlink: Complex | None = None,
    scheduler: str | None = None,
    progress: Progress = no_progress,
) -> dict[str, dict[str, float]]:
    """Methods at one operating point: `{method: {"mean_nse": x, "p_above": P(nSE > 0.8)}}`.

    Args:
        train, evaluation: (samples, n_rx, n_tx), both in the downlink orientation.
        train_downlink: for methods whose names end in `-dl`.
    """
    data = StudyData.of(train, evaluation, array, train_downlink)
    count = min(DEFAULT_PILOTS, data.train.shape[2]) if pilots is None else pilots
    point = {"bits": bits, "snr_db": snr_db, "pilots": count, "pilot_set": pilot_set}
    study = parse_study(point | {"methods": list(methods), "seeds": seed})
    if check_methods(study) and train_downlink is None:
        raise InvalidInputError("methods ending in -dl need train_downlink; give it or drop them")
    with tempfile.TemporaryDirectory() as kept, open_executor(scheduler) as executor:
        [(sweep, outcomes)] = _compute(study.sweeps, data, Path(kept), executor, progress)
    return {
        one.point.method: {name: ci[0] for name, ci in one.metrics(sweep.threshold).items()}
        for one in outcomes
    }
