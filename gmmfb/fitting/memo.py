"""What a study's points share in memory, such as fits and fitted schemes."""

import threading
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

from common.caches import ByteCache, array_bytes

Value = TypeVar("Value")
_MOST_BYTES = 2**30


class Memo:
    """Computes each value once, however many threads ask. A pickled copy starts empty."""

    def __init__(self) -> None:
        self.values: ByteCache[Any] = ByteCache(_MOST_BYTES, array_bytes)
        self._locks: dict[Hashable, threading.Lock] = {}

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Memo, ()

    def lock(self, key: Hashable) -> threading.Lock:
        """Return the lock to hold while the value of a key is computed."""
        return self._locks.setdefault(key, threading.Lock())

    def once(self, key: Hashable, compute: Callable[[], Value]) -> Value:
        """Return the value of a key, and compute it if it is not there."""
        with self.lock(key):
            value = self.values.get(key)
            return self.values.put(key, compute()) if value is None else value
