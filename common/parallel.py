"""Use every core on blocks of array work.

The blocks are too small for BLAS to thread well, so BLAS is held to one thread and the blocks run
side by side on one pool that the whole process shares. Block boundaries never depend on the number
of threads, and so neither do results.
"""

import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

from common.errors import InvalidInputError

Item = TypeVar("Item")
Result = TypeVar("Result")

_POOL_NAME = "gmmfb-block"
_blas_lock = threading.Lock()
_blas_holders = 0
_blas_limit: Any = None


def thread_count() -> int:
    """Return `GMMFB_THREADS`, or else the number of cores that this process may run on."""
    if setting := os.environ.get("GMMFB_THREADS"):
        if not setting.isdecimal() or int(setting) < 1:
            raise InvalidInputError(f"GMMFB_THREADS is {setting!r}; set it to 1 or more")
        return int(setting)
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@cache
def _pool(process_id: int) -> ThreadPoolExecutor:
    # Keyed by process, because a forked child inherits the pool without its threads.
    return ThreadPoolExecutor(thread_count(), thread_name_prefix=_POOL_NAME)


@cache
def _blas() -> Any:
    return ThreadpoolController()


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Hold BLAS to one thread. The limit is global, so the last holder to leave lifts it."""
    global _blas_holders, _blas_limit
    with _blas_lock:
        if _blas_holders == 0:
            _blas_limit = _blas().limit(limits=1, user_api="blas")
        _blas_holders += 1
    try:
        yield
    finally:
        with _blas_lock:
            _blas_holders -= 1
            if _blas_holders == 0:
                _blas_limit.restore_original_limits()


def blocks(count: int, size: int) -> list[slice]:
    """Cut `range(count)` into slices of at most `size`."""
    size = max(size, 1)
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]


def parallel_map(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """Return `[function(item) for item in items]`, on all cores. A nested call runs in place."""
    work = list(items)
    with single_threaded_blas():
        if len(work) < 2 or threading.current_thread().name.startswith(_POOL_NAME):
            return [function(item) for item in work]
        return list(_pool(os.getpid()).map(function, work))
