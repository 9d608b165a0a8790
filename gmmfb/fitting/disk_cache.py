"""Arrays that are kept on disk between runs. A file is whole or absent, and holds no code."""

import contextlib
import hashlib
import os
import zipfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from common.atomic import atomic_write
from common.errors import InvalidInputError

Arrays: TypeAlias = dict[str, NDArray[Any]]
OUR_PACKAGES = ("bs_server", "common", "gmmfb", "mt_client")


def key_of(*parts: object) -> str:
    """Hash values, by their `repr`, into a name for a file."""
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:24]


def digest_of(*arrays: NDArray[Any]) -> str:
    """Hash arrays, by their shapes and their content."""
    total = hashlib.sha256()
    for array in arrays:
        total.update(repr(array.shape).encode())
        total.update(np.ascontiguousarray(array).data)
    return total.hexdigest()[:16]


@cache
def release_digest() -> str:
    """Hash our own source, so that nothing that was kept outlives an upgrade."""
    root = Path(__file__).parents[2]
    files = sorted(file for package in OUR_PACKAGES for file in (root / package).rglob("*.*"))
    sources = [file.read_bytes() for file in files if file.suffix in (".py", ".toml")]
    return key_of(*(hashlib.sha256(source).digest() for source in sources), np.__version__)


def kept_path(folder: Path | None, kind: str, *parts: object) -> Path | None:
    """Name the file for arrays that follow from `parts`; None if there is no folder."""
    return None if folder is None else folder / f"{kind}-{key_of(*parts, release_digest())}.npz"


def keep_folder(keep: str | os.PathLike[str] | None) -> Path | None:
    """Make the folder that a user has named for fits and generated channels."""
    if keep is None:
        return None
    folder = Path(keep).expanduser().absolute()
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


def keep_result(path: Path | None, arrays: Arrays) -> None:
    """Keep a run's result, if it has a path. Unlike a worker, the run makes the folder."""
    if path:
        path.parent.mkdir(parents=True, exist_ok=True)
        write_kept(path, arrays)


def read_kept(path: Path | None) -> Arrays | None:
    """Read arrays that were kept. If they are missing or damaged, return None."""
    if path is None:
        return None
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
            return dict(stored)
    except (OSError, EOFError, ValueError, zipfile.BadZipFile):
        return None


def kept(path: Path | None, compute: Callable[[], Arrays]) -> Arrays:
    """Return the arrays in a file. If it has none, compute them, and keep them there."""
    if (arrays := read_kept(path)) is not None:
        return arrays
    arrays = compute()
    if path:
        with contextlib.suppress(OSError):  # A cluster's worker need not have the folder.
            write_kept(path, arrays)
    return arrays
