"""Work in child processes, where it can neither hold the server's GIL nor take it down."""

import asyncio
import contextlib
import multiprocessing
import os
import traceback
from collections.abc import Callable
from typing import Any

from bs_server.errors import ProcessDiedError, StationError
from common.children import follow_parent
from common.errors import GmmFeedbackError
from common.types import Progress, no_progress

_CONTEXT = multiprocessing.get_context("spawn")


def _serve_calls(pipe: Any) -> None:
    follow_parent()
    with contextlib.suppress(EOFError):
        while True:
            function, arguments = pipe.recv()
            try:
                answer = function(*arguments, lambda share: pipe.send(("progress", share)))
                pipe.send(("result", answer))
            except (GmmFeedbackError, OSError) as error:
                pipe.send(("error", error))
            except Exception as error:
                traceback.print_exc()
                pipe.send(("error", StationError(f"{type(error).__name__}: {error}")))


def _set_apart(process_id: int, background: bool) -> None:
    """Lower a child's priority from outside, so that its imports already yield to feedback."""
    with contextlib.suppress(OSError, AttributeError):  # Not every platform has these.
        os.setpriority(os.PRIO_PROCESS, process_id, 19 if background else 5)
        if background:
            os.sched_setscheduler(process_id, os.SCHED_IDLE, os.sched_param(0))


class Worker:
    """A child process that runs one call at a time. It starts on first use, and again if it dies.

    Unlike with a process pool, one call can be stopped: cancelling `run` kills the process.

    Args:
        background: take only the processor time that nothing else wants.
    """

    def __init__(self, background: bool) -> None:
        self._background = background
        self._process: Any = None
        self._pipe: Any = None
        self._turn = asyncio.Lock()

    def _start(self) -> None:
        self._pipe, theirs = _CONTEXT.Pipe()
        self._process = _CONTEXT.Process(target=_serve_calls, args=(theirs,), daemon=True)
        self._process.start()
        theirs.close()
        _set_apart(self._process.pid, self._background)

    async def run(
        self, function: Callable[..., Any], *arguments: Any, progress: Progress = no_progress
    ) -> Any:
        """`function(*arguments, progress)` in the child."""
        async with self._turn:
            if self._process is None or not self._process.is_alive():
                self._start()
            try:
                self._pipe.send((function, arguments))
                while (message := await asyncio.to_thread(self._pipe.recv))[0] == "progress":
                    progress(message[1])
            except (EOFError, ConnectionError) as error:
                await asyncio.to_thread(self._process.join, 2)
                code = self._process.exitcode or 0
                how = f"signal {-code}" if code < 0 else f"exit code {code}"
                raise ProcessDiedError(f"its process died with {how}") from error
            except asyncio.CancelledError:
                await self.stop()
                raise
        if message[0] == "error":
            raise message[1]
        return message[1]

    async def stop(self) -> None:
        """Kill the process, and wait until it can write nothing more."""
        process, self._process = self._process, None
        if process is not None:
            process.kill()
            await asyncio.to_thread(process.join, 2)


async def run_once(
    function: Callable[..., Any], *arguments: Any, progress: Progress = no_progress
) -> Any:
    """`function(*arguments, progress)` in a background process of its own."""
    worker = Worker(background=True)
    try:
        return await worker.run(function, *arguments, progress=progress)
    finally:
        await worker.stop()
