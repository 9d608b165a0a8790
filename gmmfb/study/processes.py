"""Child processes for a run's slots, whose small arrays would keep threads waiting for the GIL.

Unlike Python's own pool, loky's does not import the user's script again, so that needs no guard.
"""

import mmap
import os
import pickle
import signal
import tempfile
import threading
import warnings
from collections.abc import Callable
from concurrent.futures import Future
from functools import cache, partial
from pathlib import Path
from typing import Any

import psutil

from common.parallel import thread_count

_ALIGNMENT = 64  # Of each array in the shared file, in bytes.


def _follow(parent_id: int) -> None:
    """Leave Ctrl-C to the parent, and end when it does."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def watch() -> None:
        try:
            psutil.Process(parent_id).wait()
        finally:
            os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


@cache
def _mapped(path: Path, structure: bytes, places: tuple[tuple[int, int], ...]) -> Any:
    """Load a shared value. Its arrays stay in the file, so all processes share their memory."""
    with path.open("rb") as file:
        content = memoryview(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY))
    return pickle.loads(structure, buffers=[content[start:stop] for start, stop in places])


def _with_warnings(function: Callable[..., Any], *arguments: Any) -> tuple[Any, list[Any]]:
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always")
        return function(*arguments), [warning.message for warning in raised]


class Processes:
    """One process for each core, all with the same data.

    Attributes:
        data: a small handle, which a task calls to get the data.
    """

    def __init__(self, data: Any) -> None:
        from loky import ProcessPoolExecutor

        self._folder = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
        path = Path(self._folder.name) / "arrays"
        buffers: list[pickle.PickleBuffer] = []
        structure = pickle.dumps(data, protocol=5, buffer_callback=buffers.append)
        places = []
        with path.open("wb") as file:
            for buffer in buffers:
                file.write(bytes(_ALIGNMENT - file.tell() % _ALIGNMENT))
                start = file.tell()
                places.append((start, start + file.write(buffer.raw())))
        self.data = partial(_mapped, path, structure, tuple(places))
        variables = dict.fromkeys(("GMMFB_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
        # A process keeps its fits and tracks, which loky would take for a leak.
        variables["LOKY_MAX_MEMORY_LEAK_SIZE"] = "1e15"
        self._pool = ProcessPoolExecutor(
            thread_count(), initializer=_follow, initargs=(os.getpid(),), env=variables
        )

    def submit(self, function: Callable[..., Any], /, *arguments: Any) -> Future[Any]:
        """Run `function(*arguments)`. The future has its result, and the warnings that it gave."""
        return self._pool.submit(_with_warnings, function, *arguments)

    def close(self) -> None:
        """End the processes at once."""
        self._pool.shutdown(kill_workers=True)
        self._folder.cleanup()
