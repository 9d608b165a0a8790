"""Refuse work that cannot fit in memory, before it starts."""

import contextlib
import os
from pathlib import Path

import psutil

from common.errors import InvalidInputError, LimitError

_SETTING = "GMMFB_MAX_MEMORY_BYTES"


def memory_limit() -> int:
    """Return the setting, or the least of the machine's, the container's and `ulimit -v`."""
    if setting := os.environ.get(_SETTING):
        if not setting.isdecimal():
            raise InvalidInputError(f"{_SETTING} is {setting!r}; set it to a number of bytes")
        return int(setting)
    limits = [psutil.virtual_memory().total]
    with contextlib.suppress(OSError, ValueError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    with contextlib.suppress(AttributeError):  # Only Linux enforces it.
        limits.append(psutil.Process().rlimit(psutil.RLIMIT_AS)[0])
    return min(limit for limit in limits if limit > 0)


def check_memory(needed: int, work: str, remedy: str) -> None:
    """Refuse `work` if it takes more than there is."""
    if needed > (limit := memory_limit()):
        raise LimitError(
            f"{work} needs about {needed / 1e9:,.1f} GB of memory, over the limit of "
            f"{limit / 1e9:,.1f} GB; {remedy}, or set {_SETTING}"
        )
