"""Numba's cache of machine code, made safe against upgrades, damaged files and a full disk."""

import contextlib
import hashlib
import pickle
from functools import cache
from pathlib import Path
from typing import Any

from numba.core.caching import FunctionCache, IndexDataCacheFile

_DIGEST_BYTES = 32


@cache
def _sources_digest(package: str) -> str:
    """Hash all the source of one of our packages."""
    files = sorted((Path(__file__).parents[1] / package).rglob("*.py"))
    return hashlib.sha256(b"\0".join(file.read_bytes() for file in files)).hexdigest()


class _CheckedFiles(IndexDataCacheFile):  # type: ignore[misc]
    """Files with a checksum, since damaged machine code would end the process that runs it.

    Numba writes the index first. If the code then cannot be written, the index points at an older
    file. So each file also says what it was compiled from, and for which arguments.
    """

    def save(self, key: Any, data: Any) -> None:
        super().save(key, (key, data))

    def load(self, key: Any) -> Any:
        stored = super().load(key)
        return stored[1] if stored is not None and stored[0] == key else None

    def _save_data(self, name: str, data: Any) -> None:
        content = self._dump(data)
        with self._open_for_write(self._data_path(name)) as file:
            file.write(self._checksum(content) + content)

    def _load_data(self, name: str) -> Any:
        stored = Path(self._data_path(name)).read_bytes()
        content = stored[_DIGEST_BYTES:]
        return pickle.loads(content) if self._checksum(content) == stored[:_DIGEST_BYTES] else None

    def _checksum(self, content: bytes) -> bytes:
        """Cover the sources too, so that code of other ones is never even unpickled."""
        return hashlib.sha256(repr((self._source_stamp, self._version)).encode() + content).digest()

    def _load_index(self) -> Any:
        try:
            return super()._load_index()
        except Exception:  # Unpickling damaged bytes raises all kinds.
            return {}


class SafeCache(FunctionCache):  # type: ignore[misc]
    """Compiles again what is stale or unreadable, and does without what it cannot write."""

    def __init__(self, function: Any) -> None:
        super().__init__(function)
        self._cache_file.__class__ = _CheckedFiles
        # Numba looks only at the function's own file. But its code also holds its callees and its
        # constants, which come from its own package or from `common`.
        packages = ("common", function.__module__.partition(".")[0])
        self._cache_file._source_stamp = tuple(map(_sources_digest, packages))

    def save_overload(self, signature: Any, data: Any) -> None:
        """Keep one compiled form of the function, if the disk takes it."""
        with contextlib.suppress(OSError):
            super().save_overload(signature, data)
