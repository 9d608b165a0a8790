"""`fit` and `export` on files, without a base station."""

import math
from pathlib import Path
from typing import Any

from bs_server import FeedbackModel, fit
from bs_server.design.exports import codebook_arrays, write_arrays
from common.atomic import atomic_write
from common.errors import InvalidInputError
from common.mimo.antennas import Panel
from common.mimo.pilots import dft_pilots
from gmmfb.channels.files import read_source
from gmmfb.config.sweep import ChannelFile
from gmmfb.console import note, progress_bar
from mt_client.operator import check_model_path


def _check_target(source: Path, out: Path) -> None:
    if not out.parent.is_dir():
        raise InvalidInputError(f"there is no folder {out.parent}; create it, or write elsewhere")
    if out.exists() and source.exists() and out.samefile(source):
        raise InvalidInputError(f"{out} is the file that is read, and would be lost; name another")


def load_model(path: Path) -> FeedbackModel:
    """Read a saved model."""
    if not path.is_file():
        raise InvalidInputError(
            f"there is no file {path}; make a model with `gmmfb fit FILE --out {path.name}`"
        )
    return FeedbackModel.load(path)


def fit_file(
    source: ChannelFile, subbands: int | None, out: Path, settings: dict[str, Any]
) -> FeedbackModel:
    """Fit a model to a file's uplink, and save it. `settings` are those of a fit request."""
    check_model_path(out)
    _check_target(source.file, out)
    notes: list[str] = []
    antennas = {key: settings[key] for key in ("array", "element_order")}
    found = read_source(source, "H_ul", notes, subbands=subbands, **antennas)
    note("\n".join(notes))

    settings = settings | {"array": found.array, "element_order": found.element_order}
    if split := settings.pop("pilot_split"):
        if not isinstance(settings["pilots"], int | None):
            raise InvalidInputError("--pilot-file replaces the DFT pilots; drop --pilot-split")
        panel = Panel.of(settings["array"], settings["element_order"], found.grid.shape[-1])
        count = settings["pilots"] or math.prod(split)
        settings["pilots"] = dft_pilots(panel.sizes, count, split, element_order=panel.order)
    with progress_bar("Fitting") as progress:
        model = fit(found.grid, progress=progress, **settings)
    model.description.dataset_name = source.file.name
    model.description.generated = found.generated
    model.save(out)
    return model


def export_file(path: Path, out: Path, whole: bool) -> None:
    """Write a saved model's codebooks, pilots and GMM; or, if `whole`, a copy of it."""
    _check_target(path, out)
    kind: Any = out.suffix.lower().lstrip(".")
    if whole:
        check_model_path(out)
        return load_model(path).save(out)
    if kind not in ("npz", "mat"):
        raise InvalidInputError(f"cannot tell the format of {out}; end it in .npz or .mat")
    arrays = codebook_arrays(load_model(path))
    with atomic_write(out) as file:
        return write_arrays(file, arrays, kind)
