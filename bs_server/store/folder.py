"""The data folder: its lock, and files that are whole and checked.

A file is written in `staging/`, moved to its place, and only then recorded with its checksum. A
crash therefore leaves no record without a whole file, and the next start empties `staging/`.
"""

import asyncio
import hashlib
import secrets
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager
from dataclasses import dataclass
from pathlib import Path

from filelock import FileLock, Timeout

from bs_server.errors import DamagedError, StationError, StorageError
from common.atomic import sync_folder


def new_id() -> str:
    """Make a name for a new record. Only such names, never a user's, become paths."""
    return secrets.token_hex(8)


def checksum(path: Path) -> str:
    """Return a file's SHA-256, in hex."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


async def receive_file(chunks: AsyncIterator[bytes], path: Path) -> None:
    """Write a request's body to `path`, without blocking the event loop."""
    with path.open("wb") as file:
        async for chunk in chunks:
            await asyncio.to_thread(file.write, chunk)


@dataclass(frozen=True)
class StoredFile:
    """A file, and the checksum that it was recorded with."""

    path: Path
    sha256: str

    def verified(self) -> Path:
        """Return the path, once the content is known to be what was stored."""
        try:
            if checksum(self.path) == self.sha256:
                return self.path
            fault = "is damaged: it does not match its checksum"
        except OSError as error:
            fault = f"is missing or damaged: {error.strerror}"
        raise DamagedError(
            f"the stored file {self.path.parent.name}/{self.path.name} {fault}; restore it from a "
            "backup, or delete the record and upload or fit again"
        )


class DataFolder:
    """A data folder, locked so that one server at a time holds it."""

    def __init__(self, root: Path) -> None:
        self.root = root.resolve()
        self.root.mkdir(mode=0o700, parents=True, exist_ok=True)
        self._lock = FileLock(self.root / "lock", thread_local=False)
        try:
            self._lock.acquire(blocking=False)
        except Timeout as error:
            raise StationError(
                f"another server is using {self.root}; stop it, or give another --data-dir"
            ) from error
        for name in ("datasets", "models", "staging"):
            (self.root / name).mkdir(mode=0o700, exist_ok=True)
        self._clear("gmmfb-")

    def _clear(self, prefix: str) -> None:
        for leftover in (self.root / "staging").glob(f"{prefix}*"):
            leftover.unlink(missing_ok=True)

    @property
    def database_path(self) -> Path:
        """The SQLite file."""
        return self.root / "station.sqlite"

    def stored_files(self) -> list[Path]:
        """List everything in `datasets/` and `models/`, oldest first."""
        found = [*self.root.glob("datasets/[!.]*"), *self.root.glob("models/[!.]*")]
        return sorted(found, key=lambda path: path.stat().st_mtime)

    def dataset_path(self, dataset: str) -> Path:
        """Return where a dataset's grid is stored."""
        return self.root / "datasets" / f"{dataset}.npy"

    def model_path(self, model: str) -> Path:
        """Return where a model is stored."""
        return self.root / "models" / f"{model}.npz"

    @contextmanager
    def staged(self) -> Iterator[Path]:
        """Yield a path to write to. Whatever is still there afterwards is removed."""
        path = self.root / "staging" / f"gmmfb-{new_id()}"
        try:
            yield path
        except OSError as error:
            raise StorageError.of(error.strerror or error) from error
        finally:
            self._clear(path.name)

    @staticmethod
    @asynccontextmanager
    async def placed(staged: Path, target: Path) -> AsyncIterator[None]:
        """Move a file to its place, and remove it again if recording it fails."""
        staged.replace(target)
        try:
            await asyncio.to_thread(sync_folder, target.parent)
            yield
        except Exception:
            target.unlink()
            raise

    def close(self) -> None:
        """Release the folder's lock."""
        self._lock.release()
