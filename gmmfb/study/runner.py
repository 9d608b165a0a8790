"""Compute points: first fit, then evaluate. A result is kept as soon as it exists."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from pathlib import Path

from common.parallel import blocks
from common.types import Progress, part_of
from gmmfb.channels.dataset import Dataset
from gmmfb.config.settings import Point
from gmmfb.experiments.cell import (
    Part,
    blocks_of,
    joined,
    measure_block,
    measure_groups,
    measure_live,
)
from gmmfb.experiments.rows import (
    Row,
    calibration_slots,
    fitted_row,
    is_portable,
    ready_row,
    scene_key,
)
from gmmfb.fitting.disk_cache import Arrays, keep_result, kept_path, read_kept
from gmmfb.schemes.catalogue import find_method
from gmmfb.study.workers import Task, Workers

_BATCH_POINTS = 24  # So many are fitted and then run together, which bounds the memory.
_READY = 0.5  # The share of a batch's time that passes until its rows are ready, roughly,
_FITTED = 0.6  # and the share of that which their fits take.


class Engine:
    """Computes the points of one set of channels.

    Args:
        data: the channels.
        workers: which have them.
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

    def path(self, kind: str, point: Point, *more: object) -> Path | None:
        """Name the file for what follows from a point. A method without a version has none."""
        method = find_method(point.method)
        if self.folder is None or method.version is None:
            return None
        on_downlink = self.data.on_downlink if method.downlink else None
        trained_on = on_downlink and on_downlink.fingerprint
        parts = point, method.version, self.data.fingerprint, trained_on, *more
        return kept_path(self.folder, kind, *parts)

    def _keep(self, point: Point, values: Arrays) -> None:
        self._results[point] = values
        if not self.url:
            keep_result(self.path("point", point), values)

    def run(self, points: Sequence[Point], progress: Progress) -> list[Arrays]:
        """Return what is measured at each point. Those that are kept are not computed again."""
        by_scene = defaultdict(list)
        for point in dict.fromkeys(points):
            if point in self._results:
                continue
            if not self.url and (values := read_kept(self.path("point", point))):
                self._results[point] = values
            else:
                by_scene[scene_key(point)].append(point)

        missing = [point for of_scene in by_scene.values() for point in of_scene]
        if missing and self.folder:
            self.folder.mkdir(parents=True, exist_ok=True)
        batch_size = max(_BATCH_POINTS, self.workers.slots) if missing else 1
        for batch in blocks(len(missing), batch_size):
            shares = batch.start / len(missing), batch.stop / len(missing)
            self._compute(missing[batch], part_of(progress, *shares))
        progress(1)
        return [self._results[point] for point in points]

    def pace(self, point: Point, beside: Sequence[Point] = ()) -> float:
        """Return the rate of files for a point's load. Only a network has one."""
        raise NotImplementedError

    def _compute(self, points: list[Point], progress: Progress) -> None:
        rows = self._ready(points, part_of(progress, 0, _READY))
        evaluate = self._evaluate_live if self.url else self._evaluate
        evaluate(rows, part_of(progress, _READY, 1))

    def _ready(self, points: list[Point], progress: Progress) -> list[Row]:
        """Fit the points' methods, and let the base station learn about them."""
        # A multi-user method has nothing to run slot by slot, so its first task is its only one.
        tasks = [
            Task(
                f"method {point.method}",
                measure_groups if point.kind == "groups" else fitted_row,
                (point, find_method(point.method)),
            )
            for point in points
        ]
        rows = {}
        for position, result in self.workers.as_done(tasks, part_of(progress, 0, _FITTED)):
            if isinstance(result, Row):
                rows[position] = result
            else:
                self._keep(points[position], result)

        tasks = [
            Task(
                f"method {row.point.method}",
                ready_row,
                (row,),
                is_portable(row.point) * calibration_slots(row),
            )
            for _, row in sorted(rows.items())
        ]
        return self.workers.results(tasks, part_of(progress, _FITTED, 1))

    def _evaluate(self, rows: list[Row], progress: Progress) -> None:
        together: dict[tuple[Hashable, tuple[range, ...]], list[Row]] = defaultdict(list)
        for row in rows:
            together[
                (scene_key(row.point), is_portable(row.point)), tuple(blocks_of(self.data, row))
            ].append(row)

        tasks = []
        places = []  # For each task: its rows, all their blocks' results, and its own among those.
        for (_, all_blocks), group in together.items():
            words = f"the slots of {', '.join(dict.fromkeys(row.point.method for row in group))}"
            slots = is_portable(group[0].point) * sum(
                row.timing.slots * row.timing.laps for row in group
            )
            by_block: list[list[Part]] = [[] for _ in all_blocks]
            for number, block in enumerate(all_blocks):
                tasks.append(Task(words, measure_block, (group, block), slots * len(block)))
                places.append((group, by_block, number))

        for position, parts in self.workers.as_done(tasks, progress):
            group, by_block, number = places[position]
            by_block[number] = parts
            if all(by_block):
                for row, of_row in zip(group, zip(*by_block, strict=True), strict=True):
                    self._keep(row.point, joined(self.data, row, of_row))

    def _evaluate_live(self, rows: list[Row], progress: Progress) -> None:
        """Run rows in the caller's thread, where Ctrl-C unwinds all that they have opened."""
        assert self.url is not None
        for number, row in enumerate(rows):
            of_row = part_of(progress, number / len(rows), (number + 1) / len(rows))
            parts = measure_live(self.data, row, self.url, of_row)
            self._keep(row.point, joined(self.data, row, parts))
