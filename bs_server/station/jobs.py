"""What the server's child processes do. Late imports keep Numba out of the server itself."""

from dataclasses import replace
from functools import lru_cache, partial
from pathlib import Path
from typing import Any, Literal

import numpy as np

from bs_server.design.model import FeedbackModel
from bs_server.design.settings import FitSettings
from bs_server.executors import cluster_module
from bs_server.store.folder import StoredFile, checksum
from common.atomic import atomic_write
from common.channels.grids import as_grid
from common.channels.reader import read_quietly
from common.channels.variables import Limits
from common.mimo.hermitian import adjoint
from common.protocol.messages import ModelDescription
from common.protocol.wire import pack_array
from common.types import Progress


def read_upload(
    upload: Path, target: Path, options: dict[str, Any], limits: Limits, progress: Progress
) -> tuple[dict[str, Any], str]:
    """Store an uploaded file's grid as .npy. Returns their description and the checksum."""
    try:
        channel_set = read_quietly(upload, **options, limits=limits)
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
    """Fit, here or on the cluster, and store the model. Returns its description and checksum."""
    from bs_server.design.fitting import fit_checked

    work = partial(fit_checked, as_grid(np.load(dataset.verified())), settings)
    if scheduler:
        with cluster_module().DaskExecutor(scheduler) as executor:
            model = executor.run(work, progress)
    else:
        model = work(progress)
    description = model.description.model_copy(update=origin)
    replace(model, gmm=replace(model.gmm, model=model_id), description=description).save(target)
    return description, checksum(target)


@lru_cache(maxsize=8)
def load_model(file: StoredFile) -> FeedbackModel:
    """A stored model. Models never change, so each process keeps the last few."""
    return FeedbackModel.load(file.verified())


def export_codebook(
    file: StoredFile, kind: Literal["npz", "mat"], target: Path, progress: Progress
) -> None:
    """Write the transmit covariances `Q`, their factors `V`, `snr_db` and `pilots`."""
    model = FeedbackModel.load(file.verified())
    factors = model.codebooks.astype(complex)
    arrays: dict[str, Any] = {
        "Q": factors @ adjoint(factors),
        "V": factors,
        "snr_db": np.array(model.snr_db),
        "pilots": model.gmm.pilots,
    }
    with target.open("wb") as out:
        if kind == "npz":
            np.savez(out, **arrays)
        else:
            import scipy.io

            scipy.io.savemat(out, arrays)


def design_jointly(
    file: StoredFile,
    indices: list[int],
    snr_db: list[float],
    method: Literal["wmmse", "rci"],
    progress: Progress,
) -> tuple[bytes, float]:
    """Joint precoders as msgpack, and their expected sum rate."""
    from bs_server.design.multi_user import joint_precoders

    result = joint_precoders(load_model(file), indices, snr_db, method)
    return pack_array(result.precoders), result.expected_sum_rate
