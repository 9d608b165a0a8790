"""Compute a network's points: find the rate of files for a load, then play independent drops."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from common.errors import InvalidInputError
from common.types import Progress, no_progress, part_of
from gmmfb.channels.dataset import Dataset
from gmmfb.config.settings import Point
from gmmfb.experiments.network import joined_drops, measure_drop, traffic_of
from gmmfb.experiments.rows import Row, is_portable
from gmmfb.fitting.disk_cache import keep_result, read_kept
from gmmfb.simulator.traffic import Traffic
from gmmfb.study.runner import Engine
from gmmfb.study.workers import Task, Workers

_READY = 0.15  # The share of the time that fits and calibration_runs take, roughly.
_LONG_TASK = 10**6  # As `Task.slots`: a drop is always worth a process of its own.
# The use of resources grows a little faster than the rate of files, since they interfere.
_USE_EXPONENT = 1.15
_FIRST_GUESS = 1.45  # Files a second for each subband, at which a cell would be always busy.
_PACING_DROPS = 2
_PACING_CELL_SECONDS = 16  # Of each of those, summed over the cells.
_PACING_ROUNDS = 6
_NEAR_ENOUGH = 0.2  # From a use that is off by this share, the exponent gives the rest.
_SATURATED = 0.95


class NetworkEngine(Engine):
    """An `Engine` for a network. Each drop is kept as soon as it has been played."""

    def __init__(
        self, data: Dataset, workers: Workers, folder: Path | None, url: str | None = None
    ) -> None:
        super().__init__(data, workers, folder, url)
        self._rows: dict[Point, Row] = {}
        self._paces: dict[Point, float] = {}

    def _rows_of(self, points: list[Point], progress: Progress) -> list[Row]:
        """Get rows ready, once for all their traffic."""
        plain = [point.without_traffic() for point in points]
        new = [point for point in dict.fromkeys(plain) if point not in self._rows]
        self._rows |= zip(new, self._ready(new, progress), strict=True)
        return [replace(self._rows[key], point=one) for key, one in zip(plain, points, strict=True)]

    def _task(self, words: str, row: Row, traffic: Traffic) -> Task:
        return Task(words, measure_drop, (row, traffic), is_portable(row.point) * _LONG_TASK)

    def _found_pace(self, point: Point, beside: Sequence[Point]) -> float:
        """Play short drops of other terminals, until their use of resources is near the load."""
        network = self.data.network
        assert network is not None and point.load is not None
        row, *_ = self._rows_of([point, *beside], no_progress)
        seconds = _PACING_CELL_SECONDS / network.cells
        rate = _FIRST_GUESS * network.band_shape[0] * point.load ** (1 / _USE_EXPONENT)
        for _ in range(_PACING_ROUNDS):
            words = f"{point.method} at {rate:.3g} files a second, to find the load"
            traffics = [
                Traffic(seconds, rate, drop=one, use="pace") for one in range(_PACING_DROPS)
            ]
            tasks = [self._task(words, row, traffic) for traffic in traffics]
            drops = self.workers.results(tasks, no_progress)
            use = np.mean([drop["used_slots"] / drop["offered_slots"] for drop in drops])
            # Going by the files that really came takes their chance out of the result.
            came = np.mean([len(drop["throughputs"]) for drop in drops]) / _PACING_CELL_SECONDS
            if use > max(_SATURATED, point.load) or not (use and came):
                rate *= 0.4 if use > _SATURATED else 4
                continue
            rate = float(came * (point.load / use) ** (1 / _USE_EXPONENT))
            if abs(use / point.load - 1) < _NEAR_ENOUGH:
                return float(f"{rate:.3g}")
        raise InvalidInputError(
            f"no rate of files made {point.method} use {point.load:.0%} of the resources, and the "
            f"last gave {use:.0%}; give another load, or files_per_second in its place"
        )

    def pace(self, point: Point, beside: Sequence[Point] = ()) -> float:
        """Return the files a second at which a point's method uses its `load` of the resources.

        If that has to be found, the idle cores get the points `beside` it ready meanwhile.
        """
        if point not in self._paces:
            path = self.path("pace", point)
            values = read_kept(path) or {"rate": np.array(self._found_pace(point, beside))}
            keep_result(path, values)
            self._paces[point] = float(values["rate"])
        return self._paces[point]

    def _drop_path(self, point: Point, drop: int) -> Path | None:
        return None if self.url else self.path("drop", replace(point, drops=None), drop)

    def _compute(self, points: list[Point], progress: Progress) -> None:
        rows = self._rows_of(points, part_of(progress, 0, _READY))
        wanted = [(row, drop) for row in rows for drop in range(row.point.drops or 1)]
        done = {(row, drop): read_kept(self._drop_path(row.point, drop)) for row, drop in wanted}
        missing = [key for key in wanted if not done[key]]
        progress = part_of(progress, _READY, 1)
        if self.url:  # In the caller's thread, where Ctrl-C unwinds all that a drop has opened.
            for number, (row, drop) in enumerate(missing, 1):
                done[row, drop] = measure_drop(
                    self.data, row, traffic_of(row.point, drop), self.url
                )
                progress(number / len(missing))
        else:
            tasks = [
                self._task(
                    f"drop {drop + 1} of {row.point.method}", row, traffic_of(row.point, drop)
                )
                for row, drop in missing
            ]
            for position, values in self.workers.as_done(tasks, progress):
                row, drop = missing[position]
                done[row, drop] = values
                keep_result(self._drop_path(row.point, drop), values)
        for row in rows:
            drops = [values for (its, _), values in done.items() if its is row and values]
            # Joining warns of an overload, which a result that was kept whole would not repeat.
            self._results[row.point] = joined_drops(self.data, row, drops)


def engine_for(
    data: Dataset, workers: Workers, folder: Path | None, url: str | None = None
) -> Engine:
    """Make the engine that suits some channels."""
    return (NetworkEngine if data.network else Engine)(data, workers, folder, url)
