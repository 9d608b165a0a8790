"""A cache that is bounded in bytes, and that threads can share."""

import threading
from collections.abc import Callable, Hashable
from types import FunctionType, ModuleType
from typing import Generic, TypeVar

from cachetools import LRUCache

Value = TypeVar("Value")
_ENTRY_BYTES = 512  # About what Python spends on an entry's key and objects.


def array_bytes(value: object) -> int:
    """Count the bytes of all arrays and tensors that a value holds, at any depth."""
    total = 0
    seen = {}  # It holds the objects too, so that no id is used twice.
    waiting = [value]
    while waiting:
        item = waiting.pop()
        if id(item) in seen or isinstance(item, type | ModuleType | FunctionType):
            continue
        seen[id(item)] = item
        if isinstance(size := getattr(item, "nbytes", None), int):
            total += size
        elif isinstance(item, bytes):
            total += len(item)
        elif isinstance(item, dict):
            waiting += item.values()
        elif isinstance(item, list | tuple | set):
            waiting += item
        else:
            waiting += getattr(item, "__dict__", {}).values()
    return total


class ByteCache(Generic[Value]):
    """Keeps the values that were used last. A key must not refer to anything large.

    Args:
        most_bytes: the bound on all values together. A larger value is not kept.
        size_of: gives a value's bytes.
    """

    def __init__(self, most_bytes: int, size_of: Callable[[Value], int] = array_bytes) -> None:
        self._lock = threading.Lock()
        self._values: LRUCache[Hashable, Value] = LRUCache(
            most_bytes, lambda value: size_of(value) + _ENTRY_BYTES
        )

    def get(self, key: Hashable) -> Value | None:
        """Return the value of a key, or None if it is not kept."""
        with self._lock:
            return self._values.get(key)

    def put(self, key: Hashable, value: Value) -> Value:
        """Keep a value, and return it."""
        with self._lock:
            if self._values.getsizeof(value) <= self._values.maxsize:
                self._values[key] = value
        return value

    def made(self, key: Hashable, make: Callable[[], Value]) -> Value:
        """Return the value of a key, which `make` gives if it is not kept."""
        value = self.get(key)
        return self.put(key, make()) if value is None else value

    def drop(self, key: Hashable) -> None:
        """Forget the value of a key, if it is kept."""
        with self._lock:
            self._values.pop(key, None)

    def clear(self) -> None:
        """Forget all values."""
        with self._lock:
            self._values.clear()
