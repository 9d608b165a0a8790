"""Numba's cache of machine code on disk, made safe against damaged files and a full disk."""

import contextlib
import hashlib
import pickle
from pathlib import Path
from typing import Any

from numba.core.caching import FunctionCache, IndexDataCacheFile

_DIGEST_BYTES = 32


class _CheckedFiles(IndexDataCacheFile):  # type: ignore[misc]
    """Files with a checksum, since damaged machine code would end the process that runs it."""

    def _save_data(self, name: str, data: Any) -> None:
        content = self._dump(data)
        with self._open_for_write(self._data_path(name)) as file:
            file.write(hashlib.sha256(content).digest() + content)

    def _load_data(self, name: str) -> Any:
        stored = Path(self._data_path(name)).read_bytes()
        content = stored[_DIGEST_BYTES:]
        is_whole = hashlib.sha256(content).digest() == stored[:_DIGEST_BYTES]
        return pickle.loads(content) if is_whole else None

    def _load_index(self) -> Any:
        try:
            return super()._load_index()
        except Exception:  # Unpickling damaged bytes raises all kinds.
            return {}


class SafeCache(FunctionCache):  # type: ignore[misc]
    """Compiles again what it cannot read, and does without what it cannot write."""

    def __init__(self, function: Any) -> None:
        super().__init__(function)
        self._cache_file.__class__ = _CheckedFiles

    def save_overload(self, signature: Any, data: Any) -> None:
        """Keep one compiled form of the function, if the disk takes it."""
        with contextlib.suppress(OSError):
            super().save_overload(signature, data)
