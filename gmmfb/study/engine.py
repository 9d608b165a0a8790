"""Run points on an executor. Results and fits are kept in a folder as soon as they exist.

A method does not declare the fits that it needs; it asks for them as it goes. If one is missing
the task ends, the fit runs as a task of its own, and the first task starts again with it. Fits
travel as arguments and results, so workers need no disk.
"""

import zipfile
from collections import deque
from collections.abc import Callable, Iterable
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, wait
from dataclasses import dataclass, field
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from bs_server.executors import Executor
from common.atomic import atomic_write
from common.errors import ClusterError
from common.parallel import single_threaded_blas
from common.types import Complex, Progress
from gmmfb.study.case import Arrays, Case, FitRequest, MissingFit, Training, identity, key_of
from gmmfb.study.data import StudyData, digest_of
from gmmfb.study.metrics import setting_of
from gmmfb.study.registry import Method, find_method
from gmmfb.study.spec import Point

_RESULTS_FORMAT = 3  # What a kept point holds. Those of another number are computed again.


@single_threaded_blas()
def _attempt(
    data: Callable[[], StudyData],
    work: tuple[Point, Method] | FitRequest,
    fits: dict[str, Arrays],
    learned_pilots: Callable[[Case], Complex],
    url: str | None,
) -> Arrays | FitRequest:
    """Run a point or a fit. Return its arrays, or the request for a fit that it needs first."""
    try:
        if isinstance(work, FitRequest):
            return work.function(Training(data(), work.seed, work.downlink, fits), **work.settings)
        point, method = work
        setting = setting_of(point, method)
        grid = setting.channels(data(), point)
        case = Case(data(), point, method.downlink, fits, grid, learned_pilots, url)
        return setting.measure(case, method)
    except MissingFit as missing:
        return missing.request


@dataclass
class _Task:
    """A point or a fit, the file for its result, and the fits that it is known to need."""

    path: Path
    work: tuple[Point, Method] | FitRequest
    needs: dict[str, Path] = field(default_factory=dict)


def _read(path: Path) -> Arrays:
    with np.load(path, allow_pickle=False) as stored:
        return dict(stored)


def _is_kept(path: Path) -> bool:
    """Tell whether a result is on disk. A damaged one is not, and is computed again."""
    try:
        with zipfile.ZipFile(path) as archive:
            return archive.testzip() is None
    except (OSError, zipfile.BadZipFile):
        return False


class Engine:
    """Computes the points of one set of channels.

    Args:
        data: the channels.
        folder: where results and fits are kept.
        learned_pilots: gives the pilots that `pilot_set = "learned"` stands for.
        url: a base station for closed loops to run through.
    """

    def __init__(
        self,
        data: StudyData,
        folder: Path,
        learned_pilots: Callable[[Case], Complex],
        url: str | None = None,
    ) -> None:
        self._data = data
        self._folder = folder
        self._learned_pilots = learned_pilots
        self._url = url
        self.fingerprint = data.fingerprint()
        self._downlink_digest = (
            "" if data.train_downlink is None else digest_of(data.train_downlink)
        )
        self._version = (version("gmm-feedback"), _RESULTS_FORMAT)
        folder.mkdir(parents=True, exist_ok=True)

    def _task(self, work: tuple[Point, Method] | FitRequest) -> _Task:
        """Name a task's file by all that its result depends on."""
        owner: FitRequest | Method
        name: str | Point
        if isinstance(work, FitRequest):
            kind = "fit"
            name = work.name
            owner = work
        else:
            kind = "point"
            name, owner = work
        channels = self.fingerprint + self._downlink_digest if owner.downlink else self.fingerprint
        key = key_of(name, identity(owner.function), channels, self._version)
        return _Task(self._folder / f"{kind}-{key}.npz", work)

    def _point_task(self, point: Point) -> _Task:
        return self._task((point, find_method(point.method)))

    def values(self, point: Point) -> Arrays:
        """Return what was measured at a finished point."""
        return _read(self._point_task(point).path)

    def run(self, points: Iterable[Point], executor: Executor, progress: Progress) -> None:
        """Compute the points that are not kept yet."""
        tasks = [self._point_task(point) for point in dict.fromkeys(points)]
        ready = deque(task for task in tasks if not _is_kept(task.path))
        points_left = len(ready)
        if not points_left:
            return
        slots = executor.slots
        data = executor.share(self._data)
        running: dict[Future[Any], _Task] = {}
        waiting_for: dict[Path, list[_Task]] = {}  # By the file of the fit that they wait for.

        while ready or running:
            progress(1 - points_left / len(tasks))
            while ready and len(running) < slots:
                task = ready.popleft()
                fits = {name: _read(path) for name, path in task.needs.items()}
                future = executor.submit(
                    _attempt, data, task.work, fits, self._learned_pilots, self._url
                )
                running[future] = task

            for future in wait(running, return_when=FIRST_COMPLETED).done:
                task = running.pop(future)
                try:
                    result = future.result()
                except CancelledError as error:
                    raise ClusterError("the cluster went away; run again to resume") from error

                if not isinstance(result, FitRequest):  # It is done, and frees those that waited.
                    with atomic_write(task.path) as file:
                        np.savez(file, allow_pickle=False, **result)
                    ready.extendleft(waiting_for.pop(task.path, []))
                    if not isinstance(task.work, FitRequest):
                        points_left -= 1
                    continue

                # It needs a fit, which is under way, kept from before, or still to be started.
                fit = self._task(result)
                task.needs[result.name] = fit.path
                if fit.path in waiting_for:
                    waiting_for[fit.path].append(task)
                elif _is_kept(fit.path):
                    ready.appendleft(task)
                else:
                    waiting_for[fit.path] = [task]
                    ready.appendleft(fit)
        progress(1)
