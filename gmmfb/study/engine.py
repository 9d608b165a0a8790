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
from common.errors import ClusterError, InvalidInputError
from common.mimo.rates import normalized_se, sum_rate
from common.parallel import single_threaded_blas
from common.types import Complex, Progress, Real
from gmmfb.study.case import Arrays, Case, FitRequest, MissingFit, Training, identity, key_of
from gmmfb.study.data import StudyData, digest_of
from gmmfb.study.registry import Method, find_method
from gmmfb.study.spec import Point


def _score(case: Case, precoders: Complex, multi_user: bool) -> Real:
    """Each channel's nSE, or each group's sum rate."""
    samples, _, n_tx = case.channels.shape
    count = case.point.terminals
    lead = (samples // count, count, n_tx) if multi_user else (samples, n_tx)
    given = precoders.shape[:-1]
    if given != lead and (given[1:] != lead if multi_user else given != (n_tx,)):
        raise InvalidInputError(
            f"method {case.point.method} returned shape {precoders.shape}; return precoders "
            f"({', '.join(map(str, lead))}, rank)"
        )
    power = (np.abs(precoders) ** 2).sum(axis=(-3, -2, -1) if multi_user else (-2, -1)).max()
    if not power <= 1.001:
        raise InvalidInputError(
            f"method {case.point.method} uses transmit power {power:.4g}; scale it to at most 1"
        )
    if not multi_user:
        return normalized_se(case.channels, precoders, case.point.snr_db)
    groups = case.channels.reshape(-1, count, *case.channels.shape[1:])
    noise = np.full(count, case.noise_variance)
    slots = precoders.reshape(-1, *precoders.shape[-4:])
    return np.mean([sum_rate(groups, slot, noise) for slot in slots], axis=0)


@single_threaded_blas()
def _attempt(
    data: Callable[[], StudyData], work: tuple[Point, Method] | FitRequest, fits: dict[str, Arrays]
) -> Arrays | FitRequest:
    try:
        if isinstance(work, FitRequest):
            return work.function(Training(data(), work.seed, work.downlink, fits), **work.settings)
        point, method = work
        case = Case(data(), point, method.downlink, method.multi_user, fits)
        return {"values": _score(case, np.asarray(method.function(case)), method.multi_user)}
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
    """The points of one set of channels."""

    def __init__(self, data: StudyData, folder: Path) -> None:
        self._data, self._folder = data, folder
        self.fingerprint = data.fingerprint()
        downlink = "" if data.train_downlink is None else digest_of(data.train_downlink)
        self._salts = {False: self.fingerprint, True: self.fingerprint + downlink}
        self._version = version("gmm-feedback")
        folder.mkdir(parents=True, exist_ok=True)

    def _task(self, work: tuple[Point, Method] | FitRequest) -> _Task:
        kind, name, owner = (
            ("fit", work.name, work) if isinstance(work, FitRequest) else ("point", *work)
        )
        key = key_of(name, identity(owner.function), self._salts[owner.downlink], self._version)
        return _Task(self._folder / f"{kind}-{key}.npz", work)

    def _point_task(self, point: Point) -> _Task:
        return self._task((point, find_method(point.method)))

    def values(self, point: Point) -> Real:
        """A finished point's nSE per channel, or sum rate per group."""
        return _read(self._point_task(point).path)["values"]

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
                running[executor.submit(_attempt, data, task.work, fits)] = task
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
