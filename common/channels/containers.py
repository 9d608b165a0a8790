"""Find the channels in a file, or in a folder, a pattern or a list of files."""

import glob
import os
import zipfile
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from common.channels.formats.detect import list_variables
from common.channels.variables import Limits, Variable, choose, joined, natural_order
from common.errors import ChannelFileError, GmmFeedbackError, LimitError

Paths: TypeAlias = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]
GENERATED_MARK = "generated_by_gmmfb"
"""A variable in the files of `gmmfb generate`. It holds the array's sizes, or in older ones a 1."""
_SUFFIXES = (".npy", ".npz", ".mat", ".h5", ".hdf5", ".csv", ".pt", ".pth")
_BYTES_PER_FILE = 1024  # What it costs to list a file, however little it holds.


def files_of(paths: Paths) -> list[Path]:
    """Return the files that paths stand for. A folder's or a pattern's are in natural order."""
    if not isinstance(paths, str | os.PathLike):
        if not paths:
            raise ChannelFileError("the list of files is empty; give at least one")
        return [file for path in paths for file in files_of(path)]
    path = Path(paths)
    if path.is_file():
        return [path]
    if path.is_dir():
        found = [one for one in path.iterdir() if one.suffix.lower() in _SUFFIXES]
        fault = f"the folder {path} has no {', '.join(_SUFFIXES)} file; give one that has, or a "
        fault += f"pattern such as '{path}/*/*.npy'"
    else:
        found = list(map(Path, glob.glob(str(path))))  # noqa: PTH207 (the pattern may be absolute)
        fault = f"there is no file {path}; check the path"
    files = [one for one in found if one.is_file() and not one.name.startswith(".")]
    if not files:
        raise ChannelFileError(fault)
    return sorted(files, key=lambda file: natural_order(str(file)))


def _in_file(
    path: Path, files: ExitStack, name: str | None, prefer: str | None, limits: Limits
) -> tuple[Variable, bool]:
    found = list_variables(path, files, limits)
    listed = [entry for entry in found if entry.name != GENERATED_MARK]
    chosen, notes = choose(listed, name, prefer)
    generated = len(listed) < len(found) and chosen.name in ("H_ul", "H_dl")
    if generated:  # Its other variables are known, and need no note.
        notes = []
        mark = next(entry for entry in found if entry.name == GENERATED_MARK)
        if isinstance(mark, Variable) and mark.size in (2, 3):
            chosen = replace(chosen, array=tuple(map(int, mark.load().ravel())))
    return replace(chosen, notes=(*notes, *chosen.notes)), generated


def _load(path: Path, *choice: Any) -> NDArray[Any]:
    with ExitStack() as files:
        return _in_file(path, files, *choice)[0].load()


def _about_one(path: Path, error: Exception) -> Exception:
    """Say which of several files failed. Damaged input raises errors of all kinds."""
    if isinstance(error, LimitError | MemoryError | PermissionError):
        return error
    cause = error if isinstance(error, GmmFeedbackError) else "it is damaged or cut short"
    return ChannelFileError(
        f"{path.name}: {cause}. To leave it out, give a pattern like 'ue_*.npy'"
    )


def find_channels(
    paths: Paths, files: ExitStack, name: str | None, prefer: str | None, limits: Limits
) -> tuple[Variable, bool]:
    """Return the variable with the channels, and whether `gmmfb generate` wrote them.

    It is the one called `name`, or else `prefer`, and can be loaded until `files` closes.
    """
    found = files_of(paths)
    if len(found) == 1:
        return _in_file(found[0], files, name, prefer, limits)

    parts = []
    names = set()
    total_bytes = 0
    all_generated = True
    for path in found:
        # A process may not hold thousands of files open, so each is opened again to be loaded.
        try:
            with ExitStack() as opened:
                part, generated = _in_file(path, opened, name, prefer, limits)
        except Exception as error:
            raise _about_one(path, error) from error
        total_bytes += _BYTES_PER_FILE + part.size * part.item_size
        limits.check_size("the files", total_bytes)
        names.add(part.name)
        all_generated &= generated
        parts.append(replace(part, name=path.name, load=partial(_load, path, name, prefer, limits)))
    if len(names) > 1:
        return joined("array", parts, "files"), False
    return joined(names.pop(), parts, "files"), all_generated


def pack(paths: Sequence[Path], name: str | None, target: Path) -> None:
    """Copy each file's channels into one .npz, which `variable=*` joins again."""
    with zipfile.ZipFile(target, "w") as archive:
        for number, path in enumerate(paths):
            try:
                with (
                    ExitStack() as files,
                    archive.open(f"{number}.npy", "w", force_zip64=True) as entry,
                ):
                    part, _ = _in_file(path, files, name, "H_ul", Limits())
                    np.lib.format.write_array(entry, part.load(), allow_pickle=False)
            except Exception as error:
                raise _about_one(path, error) from error
