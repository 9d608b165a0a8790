"""Work in child processes, where it can neither hold the server's GIL nor take it down."""

import asyncio
import contextlib
import multiprocessing
import traceback
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import psutil

from bs_server.errors import ProcessDiedError, StationError
from common.children import follow_parent
from common.errors import GmmFeedbackError, GmmFeedbackWarning, LimitError
from common.parallel import single_threaded_blas
from common.types import Progress, no_progress

_CONTEXT = multiprocessing.get_context("spawn")
LOW_PRIORITY = getattr(psutil, "BELOW_NORMAL_PRIORITY_CLASS", 10)
"""Windows' class, or else a nice value."""
_EXIT_SECONDS = 2


def _serve_calls(pipe: Any) -> None:
    """Answer each call from the pipe with any `progress`, then a `result` or an `error`."""
    follow_parent()
    warnings.simplefilter("ignore", GmmFeedbackWarning)  # The server's answers carry them.
    # BLAS's idle threads would spin between two slots, for more processor time than those take.
    with contextlib.suppress(EOFError), single_threaded_blas():
        while True:
            function, arguments = pipe.recv()
            try:
                answer = function(*arguments, lambda share: pipe.send(("progress", share)))
                pipe.send(("result", answer))
            except (GmmFeedbackError, OSError) as error:
                pipe.send(("error", error))
            except MemoryError:
                pipe.send(
                    ("error", LimitError("memory ran out; use fewer samples, pilots or bits"))
                )
            except Exception as error:
                traceback.print_exc()
                pipe.send(("error", StationError(f"{type(error).__name__}: {error}")))


def _call(pipe: Any, function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    pipe.send((function, arguments))
    return pipe.recv()


class Worker:
    """A child process that runs one call at a time. It starts on first use, and again if it dies.

    Unlike with a process pool, one call can be stopped: cancelling `run` kills the process.
    """

    def __init__(self, low_priority: bool = False) -> None:
        self._low_priority = low_priority
        self._process: Any = None
        self._pipe: Any = None
        self._turn = asyncio.Lock()
        # A call blocks a thread until it ends, so it must not take one that other requests need.
        self._thread = ThreadPoolExecutor(1, thread_name_prefix="worker")

    def _start(self) -> None:
        self._pipe, child_end = _CONTEXT.Pipe()
        self._process = _CONTEXT.Process(target=_serve_calls, args=(child_end,), daemon=True)
        self._process.start()
        child_end.close()
        if self._low_priority:  # From outside, so that its imports and all its threads have it.
            with contextlib.suppress(psutil.Error):
                psutil.Process(self._process.pid).nice(LOW_PRIORITY)

    async def _in_thread(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return await asyncio.get_running_loop().run_in_executor(self._thread, function, *arguments)

    async def run(
        self, function: Callable[..., Any], *arguments: Any, progress: Progress = no_progress
    ) -> Any:
        """Call `function(*arguments, progress)` in the child, and return its result."""
        async with self._turn:
            if self._process is None or not self._process.is_alive():
                self._start()
            try:
                kind, value = await self._in_thread(_call, self._pipe, function, arguments)
                while kind == "progress":
                    progress(value)
                    kind, value = await self._in_thread(self._pipe.recv)
            except (EOFError, ConnectionError) as error:
                await self._in_thread(self._process.join, _EXIT_SECONDS)
                raise ProcessDiedError(self._process.exitcode or 0) from error
            except asyncio.CancelledError:
                await self.stop()
                raise
        if kind == "error":
            raise value
        return value

    async def stop(self) -> None:
        """Kill the process, and wait until it can write nothing more."""
        process = self._process
        self._process = None
        if process is not None:
            process.kill()
            await self._in_thread(process.join, _EXIT_SECONDS)


async def in_background(
    function: Callable[..., Any], *arguments: Any, progress: Progress = no_progress
) -> Any:
    """Call `function(*arguments, progress)` in a new process of low priority."""
    worker = Worker(low_priority=True)
    try:
        return await worker.run(function, *arguments, progress=progress)
    finally:
        await worker.stop()
