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

_RESULTS = 2  # What a kept point holds. Those of another number are computed again.


@single_threaded_blas()
def _attempt(
    data: Callable[[], StudyData],
    work: tuple[Point, Method] | FitRequest,
    fits: dict[str, Arrays],
    learned_pilots: Callable[[Case], Complex],
    url: str | None,
) -> Arrays | FitRequest:
    try:
        if isinstance(work, FitRequest):
            return work.function(Training(data(), work.seed, work.downlink, fits), **work.settings)
        point, method = work
        setting = setting_of(point, method)
        grid = setting.channels(data(), point)
        return setting.measure(
            Case(data(), point, method.downlink, fits, grid, learned_pilots, url), method
        )
    except MissingFit as missing:
        return missing.request


@dataclass
class _Task:
    path: Path
    work: tuple[Point, Method] | FitRequest
    needs: dict[str, Path] = field(default_factory=dict)


def _read(path: Path) -> Arrays:
    with np.load(path, allow_pickle=False) as stored:
        return dict(stored)


def _is_kept(path: Path) -> bool:
    """A damaged file counts as missing, and is computed again."""
    try:
        with zipfile.ZipFile(path) as archive:
            return archive.testzip() is None
    except (OSError, zipfile.BadZipFile):
        return False


class Engine:
    """The points of one set of channels.

    Args:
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
        self._data, self._folder, self._given = data, folder, (learned_pilots, url)
        self.fingerprint = data.fingerprint()
        downlink = "" if data.train_downlink is None else digest_of(data.train_downlink)
        self._salts = {False: self.fingerprint, True: self.fingerprint + downlink}
        self._version = version("gmm-feedback"), _RESULTS
        folder.mkdir(parents=True, exist_ok=True)

    def _task(self, work: tuple[Point, Method] | FitRequest) -> _Task:
        kind, name, owner = (
            ("fit", work.name, work) if isinstance(work, FitRequest) else ("point", *work)
        )
        key = key_of(name, identity(owner.function), self._salts[owner.downlink], self._version)
        return _Task(self._folder / f"{kind}-{key}.npz", work)

    def _point_task(self, point: Point) -> _Task:
        return self._task((point, find_method(point.method)))

    def values(self, point: Point) -> Arrays:
        """What was measured at a finished point."""
        return _read(self._point_task(point).path)

    def run(self, points: Iterable[Point], executor: Executor, progress: Progress) -> None:
        """Compute the points that are not kept yet."""
        tasks = [self._point_task(point) for point in dict.fromkeys(points)]
        ready = deque(task for task in tasks if not _is_kept(task.path))
        left = len(ready)
        if not left:
            return
        slots, data = executor.slots, executor.share(self._data)
        waiting: dict[Path, list[_Task]] = {}
        running: dict[Future[Any], _Task] = {}
        while ready or running:
            progress(1 - left / len(tasks))
            while ready and len(running) < slots:
                task = ready.popleft()
                fits = {name: _read(path) for name, path in task.needs.items()}
                running[executor.submit(_attempt, data, task.work, fits, *self._given)] = task
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                task = running.pop(future)
                try:
                    result = future.result()
                except CancelledError as error:
                    raise ClusterError("the cluster went away; run again to resume") from error
                if not isinstance(result, FitRequest):
                    with atomic_write(task.path) as file:
                        np.savez(file, allow_pickle=False, **result)
                    ready.extendleft(waiting.pop(task.path, []))
                    left -= not isinstance(task.work, FitRequest)
                    continue
                fit = self._task(result)
                task.needs[result.name] = fit.path
                if fit.path in waiting:
                    waiting[fit.path].append(task)
                elif _is_kept(fit.path):
                    ready.appendleft(task)
                else:
                    waiting[fit.path] = [task]
                    ready.appendleft(fit)
        progress(1)
