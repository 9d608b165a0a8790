"""What the server's child processes do. Late imports keep Numba out of the server itself."""

import contextlib
import time
import zipfile
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Literal

import numpy as np

from bs_server.design.exports import codebook_arrays, write_arrays
from bs_server.design.model import AnyReport, FeedbackModel
from bs_server.design.scheduling.reports import Report, Schedule
from bs_server.design.scheduling.state import CellState
from bs_server.design.settings import FitSettings
from bs_server.executors import cluster_module
from bs_server.settings import CacheLimits, Settings
from bs_server.store.folder import StoredFile, checksum
from common.atomic import atomic_write
from common.caches import ByteCache, array_bytes
from common.channels.grids import as_grid
from common.channels.reader import ReadOptions, read_quietly
from common.channels.variables import Limits
from common.errors import InvalidInputError
from common.protocol.messages import MOST_LEVELS, FitRequest, ModelDescription
from common.types import Complex, Progress


def read_upload(
    upload: Path, target: Path, options: ReadOptions, limits: Limits, progress: Progress
) -> tuple[dict[str, Any], str]:
    """Store an uploaded file's grid as .npy. Return its description and checksum."""
    try:
        channel_set = read_quietly(upload, options, limits)
    finally:
        upload.unlink()  # Freeing a large file takes a while, so it is done at this low priority.
    with atomic_write(target) as file:
        np.save(file, channel_set.grid)
    return channel_set.describe(), checksum(target)


def fit_model(
    dataset: StoredFile,
    settings: FitSettings,
    model_id: str,
    origin: dict[str, Any],
    target: Path,
    scheduler: str | None,
    progress: Progress,
) -> tuple[ModelDescription, str]:
    """Fit, here or on the cluster, and store the model. Return its description and checksum."""
    from bs_server.design.fitting import fit_checked

    work = partial(fit_checked, as_grid(np.load(dataset.verified())), settings)
    if scheduler:
        with cluster_module().DaskExecutor(scheduler) as executor:
            model = executor.run(work, progress)
    else:
        model = work(progress)
    description = model.description.model_copy(update=origin)
    replace(model, description=description).named(model_id).save(target)
    return description, checksum(target)


_MODEL_GROWTH = 1.5  # A model makes further tables as it is used.
_MOST_CACHED = CacheLimits().max_cached_bytes
# One that is over the limit by itself counts as most of it, so that it is not loaded each time.
loaded_models: ByteCache[FeedbackModel] = ByteCache(
    _MOST_CACHED, lambda model: int(min(_MODEL_GROWTH * array_bytes(model), 0.9 * _MOST_CACHED))
)


def load_model(file: StoredFile) -> FeedbackModel:
    """Load a stored model. Models never change, so each process keeps those that it used last."""
    return loaded_models.made(file, lambda: FeedbackModel.load(file.verified()))


def warm_up(progress: Progress) -> None:
    """Get this process ready to schedule."""
    from bs_server.design.scheduling import warm_up

    warm_up.warm_up()


def ready_row(model: FeedbackModel, path: Path) -> dict[str, Any]:
    """Make the record of a model that is stored at `path`, but was not fitted here."""
    description = model.description
    request = FitRequest(
        dataset="imported",
        snr_db=list(model.snr_db),
        refine=description.refinement.use if description.refinement else None,
        **description.model_dump(
            include={"scheme", "link", "bits", "pilots", "array", "element_order"}
        ),
    )
    return {
        "id": model.gmm.model,
        "created": time.time(),
        "status": "ready",
        "error": None,
        "request": request.model_dump(mode="json"),
        "description": description.model_dump(mode="json"),
        "sha256": checksum(path),
    }


def import_model(
    upload: Path, target: Path, model_id: str, settings: Settings, progress: Progress
) -> dict[str, Any]:
    """Check an uploaded model and store it under a new id. Returns its record."""
    with contextlib.suppress(zipfile.BadZipFile), zipfile.ZipFile(upload) as archive:
        settings.limits.check_size(
            "the model", sum(member.file_size for member in archive.infolist())
        )
    try:
        model = FeedbackModel.load(upload).named(model_id)
    except InvalidInputError as error:
        raise InvalidInputError(str(error).replace(str(upload), "the upload")) from error
    if model.gmm.bits > settings.max_bits or len(model.snr_db) > MOST_LEVELS:
        raise InvalidInputError(
            f"the model has {model.gmm.bits} bits and {len(model.snr_db)} SNRs, where this base "
            f"station takes {settings.max_bits} (GMMFB_MAX_BITS) and {MOST_LEVELS}; fit a smaller "
            "one"
        )
    model.save(target)
    return ready_row(model, target)


def export_codebook(
    file: StoredFile, kind: Literal["npz", "mat"], target: Path, progress: Progress
) -> None:
    """Write a model's codebooks and its GMM, for other programs."""
    arrays = codebook_arrays(FeedbackModel.load(file.verified()))
    with target.open("wb") as out:
        write_arrays(out, arrays, kind)


def decode(
    file: StoredFile, report: AnyReport, snr_db: float, by_subband: bool, progress: Progress
) -> Complex:
    """Return the precoder of a refined report or a chain, for the band or for each subband."""
    model = load_model(file)
    if by_subband:
        return model.subband_precoders(report, snr_db)
    return model.precoder(report, snr_db)


def design_jointly(
    file: StoredFile,
    reports: list[Report],
    method: Literal["wmmse", "rci"],
    by_subband: bool,
    progress: Progress,
) -> tuple[Complex, float]:
    """Return joint precoders, and their expected sum rate."""
    from bs_server.design.multi_user import joint_precoders

    result = joint_precoders(
        load_model(file),
        [report.body for report in reports],
        [report.snr_db for report in reports],
        method,
        subbands=by_subband,
        gains=[report.gain for report in reports],
    )
    return result.precoders, result.expected_sum_rate


def schedule(
    file: StoredFile,
    reports: dict[str, Report],
    state: CellState,
    caution: float,
    progress: Progress,
) -> tuple[Schedule, CellState]:
    """Serve a slot among the terminals that compete for it. Return it, and the state after it."""
    from bs_server.design.scheduling.scheduler import Scheduler

    scheduler = Scheduler(load_model(file), caution)
    scheduler.state = state
    ages = {name: report.age for name, report in reports.items()}
    return scheduler.serve(scheduler.beliefs_in(reports), ages), state
