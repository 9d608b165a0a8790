"""Run a study's tasks in threads, in processes or on a cluster, and tell what is running."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, CancelledError, Future, wait
from contextlib import ExitStack
from typing import Any, NamedTuple

from bs_server.executors import open_executor
from common.errors import ClusterError, GmmFeedbackError
from common.parallel import single_threaded_blas, thread_count
from common.types import Progress
from gmmfb.parts.checked import WeightsWrittenError
from gmmfb.study.processes import Processes

_QUIET_SECONDS = 0.3  # What ends sooner is not announced.
_WORTH_PROCESSES = 15_000  # Slots of single terminals. Fewer are done before a process has started.


class Task(NamedTuple):
    """A call `function(data, *arguments)`.

    Attributes:
        words: such as `method tuned`.
        slots: those of single terminals that it plays, if it may run in another process. A user's
            code does not, since it may rely on sharing this one.
    """

    words: str
    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    slots: int = 0


@single_threaded_blas()
def _attempt(data: Callable[[], Any], task: Task) -> Any:
    while True:
        try:
            return task.function(data(), *task.arguments)
        except WeightsWrittenError:
            continue
        except Exception as error:
            error.add_note(f"It happened in {task.words}.")
            raise


class _StaysHere:
    """Stands for a result that cannot leave a cluster's worker."""


def _can_travel(value: Any) -> bool:
    import cloudpickle  # Dask brings it.

    try:
        cloudpickle.dumps(value)
    except Exception:  # Each library refuses in its own way.
        return False
    return True


def _attempt_on_cluster(data: Callable[[], Any], task: Task) -> Any:
    result = _attempt(data, task)
    return result if _can_travel(result) else _StaysHere()


class Workers(ExitStack):
    """Runs tasks that all get the same data, which is sent once. Use it in a `with` block.

    Args:
        scheduler: the address of a Dask scheduler; None to work locally.
        data: the first argument of every task.
        announce: called with a line on what is running.
    """

    def __init__(self, scheduler: str | None, data: Any, announce: Callable[[str], None]) -> None:
        super().__init__()
        self.announce = announce
        self._executor = self.enter_context(open_executor(scheduler))
        self._here = self.enter_context(open_executor(None)) if scheduler else self._executor
        self._may_fork = scheduler is None and thread_count() > 1
        self._data = data
        self._shared: Callable[[], Any] | None = None
        self._processes: Processes | None = None

    @property
    def slots(self) -> int:
        """How many tasks keep them busy."""
        return self._executor.slots

    def _submit(self, task: Task, stays_here: bool = False) -> Future[Any]:
        if self._processes and task.slots:
            return self._processes.submit(_attempt, self._processes.data, task)
        # What holds a session of ONNX Runtime, say, cannot be sent to a cluster.
        if stays_here or self._executor is self._here or not _can_travel(task):
            return self._here.submit(_attempt, self._here.share(self._data), task)
        self._shared = self._shared or self._executor.share(self._data)
        return self._executor.submit(_attempt_on_cluster, self._shared, task)

    def _result(self, future: Future[Any], task: Task) -> Any:
        try:
            result = future.result()
        except CancelledError as error:
            raise ClusterError("the cluster went away; run again to resume") from error
        except BrokenExecutor as error:
            raise GmmFeedbackError(
                f"the process that ran {task.words} was ended, perhaps for lack of memory; use "
                "fewer terminals, or set GMMFB_THREADS=1"
            ) from error
        if isinstance(result, _StaysHere):
            return self._submit(task, stays_here=True).result()
        if not (self._processes and task.slots):
            return result
        result, raised = result
        for warning in raised:
            warnings.warn(warning, stacklevel=1)
        return result

    def as_done(self, tasks: Sequence[Task], progress: Progress) -> Iterator[tuple[int, Any]]:
        """Run tasks in their order. Yield each one's position and result as soon as it ends."""
        is_long = len(tasks) > 1 and sum(task.slots for task in tasks) > _WORTH_PROCESSES
        if is_long and self._may_fork and not self._processes:
            self._processes = Processes(self._data)
            self.callback(self._processes.close)
        slots = self.slots if tasks else 0
        running: dict[Future[Any], int] = {}
        started = 0
        while running or started < len(tasks):
            while started < len(tasks) and len(running) < slots:
                running[self._submit(tasks[started])] = started
                started += 1
            if not wait(running, _QUIET_SECONDS, FIRST_COMPLETED).done:
                words = dict.fromkeys(tasks[position].words for position in running.values())
                self.announce(f"Running {', '.join(words)}")
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                position = running.pop(future)
                yield position, self._result(future, tasks[position])
                progress((started - len(running)) / len(tasks))

    def results(self, tasks: Sequence[Task], progress: Progress) -> list[Any]:
        """Run tasks, and return their results in their order."""
        by_position = dict(self.as_done(tasks, progress))
        return [by_position[position] for position in range(len(tasks))]
