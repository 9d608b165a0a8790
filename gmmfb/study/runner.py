"""Compute points: fit, calibrate, measure in parts, and join. A result is kept once it exists."""

from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from common.parallel import blocks
from common.types import Progress, no_progress, part_of
from gmmfb.channels.dataset import Dataset
from gmmfb.config.settings import Point
from gmmfb.experiments.kinds import experiment_of
from gmmfb.experiments.load import arrival_rate_for
from gmmfb.experiments.rows import Request
from gmmfb.fitting.disk_cache import Arrays, keep_result, kept_path, read_kept
from gmmfb.study.workers import Task, Workers

_BATCH_POINTS = 24  # So many are fitted and then run together, which bounds the memory.
_READY = 0.4  # The share of a batch's time that passes until its rows are ready, roughly,
_FITTED = 0.6  # and the share of that which their fits take.


class Runner:
    """Computes the points of one set of channels, for any kind of experiment.

    Args:
        data: the channels.
        workers: they have those channels.
        folder: where results last between runs, if anywhere.
        url: a base station for scheduled cells to run on.
    """

    def __init__(
        self, data: Dataset, workers: Workers, folder: Path | None, url: str | None = None
    ) -> None:
        self.data = data
        self.workers = workers
        self.folder = folder
        self.url = url
        self._results: dict[Point, Arrays] = {}
        self._arrival_rates: dict[Point, float] = {}
        self._rows_for_any_traffic: dict[Point, Any] = {}

    def path(self, kind: str, point: Point, *more: object) -> Path | None:
        """Name the file for what follows from a point. A part without a version has none."""
        _, method, estimator = Request.of(point)
        if self.folder is None or None in (method.version, estimator.version):
            return None
        on_downlink = self.data.on_downlink if method.downlink else None
        trained_on = on_downlink and on_downlink.fingerprint
        parts = point, method.version, estimator.version, self.data.fingerprint, trained_on, *more
        return kept_path(self.folder, kind, *parts)

    def _result_path(self, point: Point, part: Hashable = None) -> Path | None:
        """Name the file for a point's result, or for that of one part of its run."""
        if self.url or experiment_of(point).keeps_parts != (part is not None):
            return None
        if part is None:
            return self.path("point", point)
        return self.path("drop", replace(point, drops=None), part)

    def run(self, points: Sequence[Point], progress: Progress) -> list[Arrays]:
        """Return what is measured at each point. Those that are kept are not computed again."""
        by_scene = defaultdict(list)
        for point in dict.fromkeys(points):
            if point in self._results:
                continue
            if values := read_kept(self._result_path(point)):
                self._results[point] = values
            else:
                by_scene[experiment_of(point).shared_by(point)].append(point)

        missing = [point for of_scene in by_scene.values() for point in of_scene]
        if missing and self.folder:
            self.folder.mkdir(parents=True, exist_ok=True)
        batch_size = max(_BATCH_POINTS, self.workers.slots) if missing else 1
        for batch in blocks(len(missing), batch_size):
            of_batch = part_of(progress, batch.start / len(missing), batch.stop / len(missing))
            rows = self._ready(missing[batch], part_of(of_batch, 0, _READY))
            self._measure(missing[batch], rows, part_of(of_batch, _READY, 1))
        progress(1)
        return [self._results[point] for point in points]

    def fitted(self, points: Sequence[Point], progress: Progress) -> list[Any]:
        """Fit the points' methods, and return their rows."""
        tasks = [
            Task(f"the fit of {point.method}", experiment_of(point).fit, (Request.of(point),))
            for point in points
        ]
        return self.workers.results(tasks, progress)

    def _ready(self, points: Sequence[Point], progress: Progress) -> list[Any]:
        """Fit and calibrate rows. Points that differ only in their traffic share that work."""
        rows = self._rows_for_any_traffic.copy()
        new = list(
            dict.fromkeys(one for one in map(Point.without_traffic, points) if one not in rows)
        )
        tasks = []
        for point, row in zip(new, self.fitted(new, part_of(progress, 0, _FITTED)), strict=True):
            experiment = experiment_of(point)
            work = Request.of(point).is_portable * experiment.work(row)
            tasks.append(
                Task(f"the calibration of {point.method}", experiment.calibrate, (row,), work)
            )
        rows |= zip(new, self.workers.results(tasks, part_of(progress, _FITTED, 1)), strict=True)
        for point in points:
            if (plain := point.without_traffic()) != point:
                self._rows_for_any_traffic[plain] = rows[plain]
                rows[point] = rows[plain].at(point)
        return [rows[point] for point in points]

    def _task(self, rows: Sequence[Any], part: Hashable) -> Task:
        point = rows[0].point
        experiment = experiment_of(point)
        words = f"the slots of {', '.join(dict.fromkeys(row.point.method for row in rows))}"
        work = Request.of(point).is_portable * sum(experiment.work(row, part) for row in rows)
        return Task(words, experiment.measure, (rows, part), work)

    def _as_done(self, tasks: list[Task], progress: Progress) -> Iterator[tuple[int, Any]]:
        if not self.url:
            yield from self.workers.as_done(tasks, progress)
            return
        # In the caller's thread, Ctrl-C unwinds all that a task has opened on the base station.
        for position, task in enumerate(tasks):
            yield position, task.function(self.data, *task.arguments, self.url)
            progress((position + 1) / len(tasks))

    def _measure(self, points: Sequence[Point], rows: Sequence[Any], progress: Progress) -> None:
        """Measure all parts that are not kept. Rows that can share a part run side by side."""
        done: dict[Point, dict[Hashable, Arrays | None]] = {}
        together: dict[tuple[Hashable, Hashable], list[Any]] = defaultdict(list)
        for point, row in zip(points, rows, strict=True):
            experiment = experiment_of(point)
            done[point] = {}
            for part in experiment.parts(self.data, row):
                done[point][part] = read_kept(self._result_path(point, part))
                if not done[point][part]:
                    shared = experiment.shared_by(point), Request.of(point).is_portable
                    together[shared, part].append(row)
            self._join_if_whole(row, done[point])

        groups = [(group, part) for (_, part), group in together.items()]
        for position, results in self._as_done([self._task(*one) for one in groups], progress):
            group, part = groups[position]
            for row, values in zip(group, results, strict=True):
                done[row.point][part] = values
                keep_result(self._result_path(row.point, part), values)
                self._join_if_whole(row, done[row.point])

    def _join_if_whole(self, row: Any, by_part: dict[Hashable, Any]) -> None:
        if all(by_part.values()):
            values = experiment_of(row.point).join(self.data, row, list(by_part.values()))
            self._results[row.point] = values
            keep_result(self._result_path(row.point), values)

    def arrival_rate(self, point: Point, beside: Sequence[Point] = ()) -> float:
        """Return the files a second at which a point's method uses its `load` of the resources.

        If that has to be found, the idle cores get the points `beside` it ready meanwhile.
        """

        def play(all_traffic: Sequence[Hashable]) -> list[Arrays]:
            row, *_ = self._ready([point, *beside], no_progress)
            tasks = [self._task([row], traffic) for traffic in all_traffic]
            words = f"{point.method} on other drops, to find the load"
            results = self.workers.results(
                [one._replace(words=words) for one in tasks], no_progress
            )
            return [values for [values] in results]

        if point not in self._arrival_rates:
            assert self.data.network is not None
            path = self.path("rate", point)
            values = read_kept(path)
            values = values or {"rate": np.array(arrival_rate_for(point, self.data.network, play))}
            keep_result(path, values)
            self._arrival_rates[point] = float(values["rate"])
        return self._arrival_rates[point]
