"""Arrays that are kept on disk between runs. A file is whole or absent, and holds no code."""

import contextlib
import os
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from common.atomic import atomic_write
from common.errors import InvalidInputError
from gmmfb.study.fingerprints import key_of, release_fingerprint

Arrays: TypeAlias = dict[str, NDArray[Any]]


def keep_folder(keep: str | os.PathLike[str] | None) -> Path | None:
    """Make the folder that a user has named for fits and generated channels."""
    if keep is None:
        return None
    folder = Path(keep).expanduser()
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InvalidInputError(
            f"cannot keep fits in {folder}: {error.strerror}; name another folder"
        ) from error
    return folder


def write_kept(path: Path, arrays: Arrays) -> None:
    """Keep arrays by name."""
    with atomic_write(path) as file:
        np.savez(file, allow_pickle=False, **arrays)


def read_kept(path: Path) -> Arrays:
    """Read arrays that were kept."""
    with np.load(path, allow_pickle=False) as stored:
        return dict(stored)


def is_kept(path: Path) -> bool:
    """Tell whether a result is on disk. A damaged one is not, and is computed again."""
    try:
        with zipfile.ZipFile(path) as archive:
            return archive.testzip() is None
    except (OSError, zipfile.BadZipFile):
        return False


def kept_channels(folder: Path | None, settings: object, generate: Callable[[], Arrays]) -> Arrays:
    """Generate channels, unless `folder` has those of the same `settings` and the same release."""
    if folder is None:
        return generate()
    path = folder / f"channels-{key_of(settings, release_fingerprint(), np.__version__)}.npz"
    if is_kept(path):
        return read_kept(path)
    arrays = generate()
    with contextlib.suppress(OSError):  # A cluster's worker need not have the folder.
        write_kept(path, arrays)
    return arrays
