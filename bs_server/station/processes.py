"""Work in child processes, where it can neither hold the server's GIL nor take it down."""

import asyncio
import contextlib
import multiprocessing
import os
import signal
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any

from bs_server.errors import ProcessDiedError, StationError
from bs_server.station.pacing import catch_up, falls_behind
from common.children import follow_parent
from common.errors import GmmFeedbackError
from common.types import Progress, no_progress

_CONTEXT = multiprocessing.get_context("spawn")


def _serve_calls(pipe: Any) -> None:
    follow_parent()
    with contextlib.suppress(EOFError):
        pipe.send(("started", None))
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


def _lower_priority(process_id: int, idle: bool) -> None:
    """From outside, so that a child's imports already yield. Linux keeps priorities per thread."""
    threads = [int(task.name) for task in Path(f"/proc/{process_id}/task").glob("*")]
    for thread in threads or [process_id]:
        with contextlib.suppress(OSError, AttributeError):  # Not every platform has these.
            os.setpriority(os.PRIO_PROCESS, thread, 19 if idle else 5)
            if idle:
                os.sched_setscheduler(thread, os.SCHED_IDLE, os.sched_param(0))


class Worker:
    """A child process that runs one call at a time. It starts on first use, and again if it dies.

    Unlike with a process pool, one call can be stopped: cancelling `run` kills the process.

    Args:
        idle: take only the processor time that nothing else wants.
    """

    def __init__(self, idle: bool = False) -> None:
        self._idle = idle
        self._process: Any = None
        self._pipe: Any = None
        self._started = False
        self._turn = asyncio.Lock()

    def _start(self) -> None:
        self._started = False
        self._pipe, theirs = _CONTEXT.Pipe()
        self._process = _CONTEXT.Process(target=_serve_calls, args=(theirs,), daemon=True)
        self._process.start()
        theirs.close()
        _lower_priority(self._process.pid, self._idle)

    def give_way(self) -> None:
        """Be `idle` from now on."""
        self._idle = True
        if self._process is not None:
            _lower_priority(self._process.pid, idle=True)

    def suspend(self, suspended: bool) -> None:
        """Stop the child or let it go on. One that does not follow its parent yet is left alone."""
        if self._started and self._process and self._process.is_alive() and os.name == "posix":
            with contextlib.suppress(ProcessLookupError):
                os.kill(self._process.pid, signal.SIGSTOP if suspended else signal.SIGCONT)

    async def run(
        self, function: Callable[..., Any], *arguments: Any, progress: Progress = no_progress
    ) -> Any:
        """`function(*arguments, progress)` in the child."""
        async with self._turn:
            if self._process is None or not self._process.is_alive():
                self._start()
            try:
                self._pipe.send((function, arguments))
                if not self._started:
                    await asyncio.to_thread(self._pipe.recv)
                    self._started = True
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


class Background:
    """Long jobs, each in a process of its own.

    While there is feedback to protect, they take only the processor time that nothing else wants.
    They do not always run like that, because any other busy program would then starve them.

    Priority alone is too weak. With every core in use, Linux stops looking for a better core for
    the server, and may leave it sharing one with another program while a job has one to itself.
    So the jobs are also suspended for a moment whenever the event loop falls behind.
    """

    def __init__(self) -> None:
        self._workers: set[Worker] = set()
        self._yielding = False
        self._pacing: asyncio.Task[None] | None = None

    def _suspend(self, suspended: bool) -> None:
        for worker in self._workers:
            worker.suspend(suspended)

    async def _pace(self) -> None:
        while self._workers and self._yielding:
            if await falls_behind():
                self._suspend(True)
                try:
                    await catch_up()
                finally:
                    self._suspend(False)

    def _start_pacing(self) -> None:
        if self._workers and self._yielding and (self._pacing is None or self._pacing.done()):
            self._pacing = asyncio.create_task(self._pace())

    def give_way(self, needed: bool) -> None:
        """A job that has given way does so to its end: only root could raise its priority again."""
        if needed and not self._yielding:
            for worker in self._workers:
                worker.give_way()
        self._yielding = needed
        self._start_pacing()

    async def pause(self) -> None:
        """Between the steps of bulk work on the event loop, leave most of its time to feedback."""
        if self._yielding:
            await catch_up()

    async def run(
        self, function: Callable[..., Any], *arguments: Any, progress: Progress = no_progress
    ) -> Any:
        """`function(*arguments, progress)` in a new process."""
        self._workers.add(worker := Worker(idle=self._yielding))
        self._start_pacing()
        try:
            return await worker.run(function, *arguments, progress=progress)
        finally:
            self._workers.remove(worker)
            await worker.stop()
