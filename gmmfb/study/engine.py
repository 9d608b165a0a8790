"""Run points on an executor. Results and fits are kept in a folder as soon as they exist.

A method does not declare the fits that it needs; it asks for them as it goes. If one is missing
the task ends, the fit runs as a task of its own, and the first task starts again with it. Fits
travel as arguments and results, so workers need no disk.
"""

from collections import deque
from collections.abc import Callable, Iterable
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, wait
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from bs_server.executors import Executor
from common.errors import ClusterError
from common.parallel import single_threaded_blas
from common.types import Complex
from gmmfb.study.case import Case, FitRequest, Fits, MissingFit, Training, fit_name
from gmmfb.study.data import StudyData, digest_of
from gmmfb.study.fingerprints import fingerprint, key_of, release_fingerprint
from gmmfb.study.kept import Arrays, is_kept, read_kept, write_kept
from gmmfb.study.metrics import setting_of
from gmmfb.study.registry import Method, find_method
from gmmfb.study.spec import Point
from gmmfb.study.watch import Watch

_QUIET_SECONDS = 0.3  # What ends sooner is not announced.


def _in_words(work: tuple[Point, Method] | FitRequest) -> str:
    if isinstance(work, FitRequest):
        name = fit_name(work.function).rpartition(".")[2].strip("_").removeprefix("fit_")
        return f"the fit of {work.settings.get('scheme', name)}".replace("_", " ")
    return f"method {work[0].method}"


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
            return work.function(
                Training(data(), work.seed, work.downlink, Fits(fits)), **work.settings
            )
        point, method = work
        setting = setting_of(point, method)
        grid = setting.channels(data(), point)
        case = Case(data(), point, method.downlink, Fits(fits), grid, learned_pilots, url)
        return setting.measure(case, method)
    except MissingFit as missing:
        return missing.request
    except Exception as error:
        error.add_note(f"It happened in {_in_words(work)}.")
        raise


@dataclass
class _Task:
    """A point or a fit, the file for its result, and the fits that it is known to need."""

    path: Path
    work: tuple[Point, Method] | FitRequest
    needs: dict[str, Path] = field(default_factory=dict)


class Engine:
    """Computes the points of one set of channels.

    Args:
        data: the channels.
        folder: where results are kept.
        lasting_folder: where fits and the built-in methods' results are kept: the same, or one that
            exists.
        learned_pilots: gives the pilots that `pilot_set = "learned"` stands for.
        url: a base station for closed loops to run through.
    """

    def __init__(
        self,
        data: StudyData,
        folder: Path,
        lasting_folder: Path,
        learned_pilots: Callable[[Case], Complex],
        url: str | None = None,
    ) -> None:
        self.data = data
        self._folder = folder
        self._lasting_folder = lasting_folder
        self._learned_pilots = learned_pilots
        self._url = url
        self._downlink_digest = (
            "" if data.train_downlink is None else digest_of(data.train_downlink)
        )

    def _key(self, downlink: bool, *parts: object) -> str:
        """Hash all that a result depends on: its `parts`, the training set and our code."""
        trained_on = (self.data.training_fingerprint, self._downlink_digest if downlink else "")
        return key_of(*parts, trained_on, release_fingerprint())

    def _fit_task(self, fit: FitRequest) -> _Task:
        return _Task(self._lasting_folder / f"fit-{self._key(fit.downlink, fit.name)}.npz", fit)

    def _point_tasks(self, points: Iterable[Point]) -> list[_Task]:
        evaluated_on = self.data.fingerprint()
        tasks = []
        for point in points:
            method = find_method(point.method)
            key = self._key(method.downlink, point, fingerprint(method.function), evaluated_on)
            # A user's method, or a base station, may depend on what no hash can see.
            folder = self._lasting_folder if method.is_built_in and not self._url else self._folder
            tasks.append(_Task(folder / f"point-{key}.npz", (point, method)))
        return tasks

    def run(self, points: Iterable[Point], executor: Executor, watch: Watch) -> list[Arrays]:
        """Return what is measured at each point. Those that are kept are not computed again."""
        self._folder.mkdir(parents=True, exist_ok=True)
        tasks = self._point_tasks(points)
        distinct = list({task.path: task for task in tasks}.values())
        if missing := [task for task in distinct if not is_kept(task.path)]:
            self._compute(deque(missing), len(distinct), executor, watch)
        return [read_kept(task.path) for task in tasks]

    def _compute(
        self, ready: deque[_Task], point_count: int, executor: Executor, watch: Watch
    ) -> None:
        points_left = len(ready)
        slots = executor.slots
        data = executor.share(self.data)
        running: dict[Future[Any], _Task] = {}
        waiting_for: dict[Path, list[_Task]] = {}  # By the file of the fit that they wait for.

        while ready or running:
            watch.progress(1 - points_left / point_count)
            while ready and len(running) < slots:
                task = ready.popleft()
                fits = {name: read_kept(path) for name, path in task.needs.items()}
                future = executor.submit(
                    _attempt, data, task.work, fits, self._learned_pilots, self._url
                )
                running[future] = task
            if not wait(running, _QUIET_SECONDS, FIRST_COMPLETED).done:
                watch.announce(
                    "Running "
                    + ", ".join(dict.fromkeys(_in_words(task.work) for task in running.values()))
                )

            for future in wait(running, return_when=FIRST_COMPLETED).done:
                task = running.pop(future)
                try:
                    result = future.result()
                except CancelledError as error:
                    raise ClusterError("the cluster went away; run again to resume") from error

                if not isinstance(result, FitRequest):  # It is done, and frees those that waited.
                    write_kept(task.path, result)
                    ready.extendleft(waiting_for.pop(task.path, []))
                    if not isinstance(task.work, FitRequest):
                        points_left -= 1
                    continue

                # It needs a fit, which is under way, kept from before, or still to be started.
                fit = self._fit_task(result)
                task.needs[result.name] = fit.path
                if fit.path in waiting_for:
                    waiting_for[fit.path].append(task)
                elif is_kept(fit.path):
                    ready.appendleft(task)
                else:
                    waiting_for[fit.path] = [task]
                    ready.appendleft(fit)
        watch.progress(1)
