"""The executor on Dask distributed. Workers need this package, and no shared disk."""

import contextlib
import secrets
import time
import warnings
from collections.abc import Callable
from concurrent.futures import Future
from functools import partial
from typing import Any, Self

from distributed import Client, SchedulerPlugin, WorkerPlugin, get_worker

from common.errors import ClusterError
from common.types import Progress

_CONNECT_SECONDS = 4
_FIRST_WORKER_SECONDS = 30
_PROGRESS_SECONDS = 0.2  # Between messages from a worker on its progress.


class _Shared(WorkerPlugin):
    """Data as a plugin: the scheduler gives it to every worker once, also to one that joins later.

    Scattered data would be lost with its worker, and its copies are pruned and sent again.
    """

    def __init__(self, value: Any) -> None:
        self.value = value


class _Sweeper(SchedulerPlugin):
    """Drops a client's shared data when it goes, as one that is killed cannot do itself."""

    name = "gmmfb-sweeper"
    idempotent = True

    def remove_client(self, scheduler: Any, client: str) -> None:
        for name in list(scheduler.worker_plugins):
            if name.startswith(f"gmmfb-{client}"):
                scheduler.loop.add_callback(scheduler.unregister_worker_plugin, None, name)


def _shared_value(name: str) -> Any:
    plugin: Any = get_worker().plugins[name]
    return plugin.value


def _with_progress(topic: str, function: Callable[[Progress], Any]) -> Any:
    worker = get_worker()
    last = 0.0
    task = worker.state.tasks[worker.get_current_task()]

    def progress(share: float) -> None:
        nonlocal last
        # Dask cannot stop a running task, so the task looks whether anybody still waits for it.
        if task.state == "cancelled":
            raise ClusterError("the fit was cancelled")
        if time.monotonic() - last > _PROGRESS_SECONDS:
            last = time.monotonic()
            worker.log_event(topic, share)

    return function(progress)


class DaskExecutor:
    """An `Executor` on the cluster of a running scheduler."""

    def __init__(self, scheduler: str) -> None:
        try:
            self._client = Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError, TypeError) as error:
            raise ClusterError(
                f"cannot reach a Dask scheduler at {scheduler} ({error}); start one with "
                "`dask scheduler`, or leave out --scheduler to work locally"
            ) from error
        self._scheduler = scheduler
        self._executor = self._client.get_executor(pure=False)
        self._plugins: list[str] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        with contextlib.suppress(OSError), self._client:
            if self._client.status == "running":
                for name in self._plugins:
                    self._client.unregister_worker_plugin(name)

    def _await_worker(self) -> None:
        try:
            self._client.wait_for_workers(1, timeout=_FIRST_WORKER_SECONDS)
        except TimeoutError as error:
            raise ClusterError(
                f"the Dask scheduler has no workers; start one with `dask worker {self._scheduler}`"
            ) from error

    @property
    def slots(self) -> int:
        """How many tasks keep the cluster busy."""
        self._await_worker()
        # Twice the threads, so that no worker waits while a result travels.
        return 2 * sum(self._client.nthreads().values())

    def submit(self, function: Callable[..., Any], /, *arguments: Any) -> Future[Any]:
        """Run `function(*arguments)` on a worker."""
        # Bound into one opaque callable, so that Dask does not search the arguments for keys.
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            return self._executor.submit(partial(function, *arguments))

    def share(self, value: Any) -> Callable[[], Any]:
        """Send `value` to every worker once. Tasks call the returned handle to get it."""
        name = f"gmmfb-{self._client.id}-{secrets.token_hex(8)}"
        self._client.register_plugin(_Sweeper())
        self._client.register_plugin(_Shared(value), name=name)
        self._plugins.append(name)
        return partial(_shared_value, name)

    def run(self, function: Callable[[Progress], Any], progress: Progress) -> Any:
        """Run `function(progress)` on a worker. It stops there if this process goes away."""
        self._await_worker()
        topic = f"gmmfb-{secrets.token_hex(8)}"
        self._client.subscribe_topic(topic, lambda event: progress(event[1]))
        future = self.submit(_with_progress, topic, function)
        while self._client.status == "running":
            with contextlib.suppress(TimeoutError):
                return future.result(timeout=1)
        raise ClusterError(
            f"lost the Dask scheduler at {self._scheduler}; restart it and fit again"
        )
