"""Bounded queues, so that a base station with too much to do says so and does not fall behind."""

import asyncio
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from bs_server.errors import BusyError
from bs_server.settings import Settings
from bs_server.station.processes import Worker, in_background

_PARALLEL_FILES = 2  # Each may hold a whole file's array in memory.


class Places:
    """Counts the requests of one kind that wait or run, and refuses any beyond the limit.

    Args:
        kind: what they ask for, in the plural.
        most: the limit.
        setting: the variable that raises it.
    """

    def __init__(self, kind: str, most: int, setting: str) -> None:
        self.kind = kind
        self.taken = 0
        self._most = most
        self._setting = setting

    @contextmanager
    def place(self) -> Iterator[None]:
        """Hold a place, or refuse with a 429."""
        if self.taken >= self._most:
            raise BusyError(
                f"{self.taken} {self.kind} are already waiting or running; try again when they are "
                f"done, or raise {self._setting}"
            )
        self.taken += 1
        try:
            yield
        finally:
            self.taken -= 1


class WorkerQueue(Places):
    """Work for one child process that stays, and keeps its models and its compiled code."""

    def __init__(self, kind: str, most: int, setting: str, low_priority: bool) -> None:
        super().__init__(kind, most, setting)
        self.worker = Worker(low_priority)

    async def run(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Take a place, and call `function(*arguments, progress)` in the child when it is free."""
        with self.place():
            return await self.worker.run(function, *arguments)


class FileQueue(Places):
    """Work on whole files. Each job has a process of its own, which gives its memory back."""

    def __init__(self, most: int) -> None:
        super().__init__("uploads, imports and exports", most, "GMMFB_MAX_QUEUED_JOBS")
        self._running = asyncio.Semaphore(_PARALLEL_FILES)

    async def in_turn(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Call `function(*arguments, progress)` in a new process. The caller holds a `place`."""
        async with self._running:
            return await in_background(function, *arguments)


class Queues:
    """A base station's queues, but for that of fits. No kind of work waits behind another.

    Attributes:
        slots: what takes milliseconds: a slot, or one terminal's precoder.
        crowds: the slots of cells with many terminals.
        designs: joint precoders, which may take many seconds.
        files: uploads, imports and exports.
    """

    def __init__(self, settings: Settings) -> None:
        slots = settings.max_queued_slots, "GMMFB_MAX_QUEUED_SLOTS"
        jobs = settings.max_queued_jobs, "GMMFB_MAX_QUEUED_JOBS"
        self.slots = WorkerQueue("slots and precoders", *slots, low_priority=False)
        self.crowds = WorkerQueue("slots of crowded cells", *slots, low_priority=True)
        self.designs = WorkerQueue("joint precoders", *jobs, low_priority=True)
        self.files = FileQueue(settings.max_queued_jobs)

    async def stop(self) -> None:
        """End the child processes that stay."""
        await asyncio.gather(
            *(one.worker.stop() for one in (self.slots, self.crowds, self.designs))
        )
