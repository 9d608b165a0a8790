"""Where long computations run: in a local pool, or on a Dask cluster."""

from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, Protocol

from common.errors import ClusterError
from common.parallel import single_threaded_blas, thread_count


class Executor(Protocol):
    """The part of `concurrent.futures.Executor` that we use, and a way to send data once."""

    @property
    def slots(self) -> int:
        """How many tasks keep it busy."""

    def submit(self, function: Callable[..., Any], /, *arguments: Any) -> Future[Any]:
        """Run `function(*arguments)`."""

    def share(self, value: Any) -> Callable[[], Any]:
        """Return a small handle to pass to tasks, which call it to get `value`."""


class _LocalExecutor(ThreadPoolExecutor):
    """Threads, because the kernels release the GIL, and users' methods then need not pickle."""

    @property
    def slots(self) -> int:
        return thread_count()

    def share(self, value: Any) -> Callable[[], Any]:
        return lambda: value


def cluster_module() -> Any:
    """Import `bs_server.cluster`, or raise an error that says how to get Dask."""
    try:
        from bs_server import cluster
    except ModuleNotFoundError as error:
        raise ClusterError(
            "a scheduler needs Dask; install gmm-feedback with its `cluster` extra"
        ) from error
    return cluster


@contextmanager
def open_executor(scheduler: str | None) -> Iterator[Executor]:
    """Yield the Dask cluster at `scheduler`, or else the local pool."""
    if scheduler:
        with cluster_module().DaskExecutor(scheduler) as remote:
            yield remote
        return
    local = _LocalExecutor(thread_count(), thread_name_prefix="study")
    try:
        with single_threaded_blas():
            yield local
    finally:
        local.shutdown(wait=False, cancel_futures=True)
