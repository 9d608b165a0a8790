"""Run points under the settings that a search chooses, and keep each within its budget."""

import json
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from common.errors import InvalidInputError
from common.types import Progress, part_of
from gmmfb.config.settings import CHOSEN, Point
from gmmfb.fitting.disk_cache import Arrays, keep_result, read_kept
from gmmfb.schemes.catalogue import find_method
from gmmfb.study.budget import LONGEST_PERIOD, BudgetSearch
from gmmfb.study.checks import obstacle
from gmmfb.study.runner import Runner

_SEARCH_SHARE = 0.5  # Of the time, if there are settings to choose.


class Chooser:
    """Runs points on a runner, after choosing the settings that they leave `free`."""

    def __init__(self, runner: Runner) -> None:
        self.runner = runner
        # By the point at its first seed: the settings to run, and those to fall back on.
        self._rankings: dict[Point, list[Point]] = {}
        self._first_seeds: dict[Point, Point] = {}

    def _first_seed(self, point: Point) -> Point:
        point = point.without_traffic()
        return self._first_seeds.setdefault(replace(point, seed=0), point)

    def _with_choices(self, point: Point) -> Point:
        if not point.free:
            return replace(point, budget=None)
        best = self._rankings[self._first_seed(point)][0]
        return replace(best, seed=point.seed, **point.traffic_settings())

    def chosen(self, point: Point, beside: Sequence[Point] = ()) -> Point:
        """Return the point that is run for one that is asked for, `beside` some others."""
        chosen = self._with_choices(point)
        if point.load_set_by is None:
            return chosen
        setter = replace(self._with_choices(point.load_set_by), load=point.load)
        rate = self.runner.arrival_rate(setter, list(map(self._with_choices, beside)))
        return replace(chosen, load=None, load_set_by=None, files_per_second=rate)

    def _search(self, points: list[Point], progress: Progress) -> None:
        """Rank the settings of some points, unless that was done in an earlier run."""
        paths = {point: self.runner.path("choice", point) for point in points}
        for point, path in paths.items():
            if stored := read_kept(path):
                plain = replace(point, budget=None, free=())
                ranking = json.loads(str(stored["ranking"]))
                self._rankings[point] = [replace(plain, **settings) for settings in ranking]
        new = [point for point in points if point not in self._rankings]
        search = BudgetSearch(self.runner)
        for point, ranking in zip(new, search.ranked(new, progress), strict=True):
            self._rankings[point] = ranking
            if path := paths[point]:
                keys = [*CHOSEN, "method"] if find_method(point.method).members else CHOSEN
                settings = [{key: getattr(one, key) for key in keys} for one in ranking]
                keep_result(path, {"ranking": np.array(json.dumps(settings))})

    def _falls_back(self, point: Point, values: Arrays) -> bool:
        """Move on to the next setting if the scored terminals have sent more than the budget."""
        bits = float(values.get("mean_bits", np.zeros(1))[0])
        if bits <= (point.budget or math.inf) + 1e-9:
            return False
        ranking = self._rankings[self._first_seed(point)] if point.free else []
        if len(ranking) > 1:
            del ranking[0]
            return True
        if ranking and "report_period" in point.free:
            period = ranking[0].report_period + (point.pilot_period or 1)
            slower = replace(ranking[0], report_period=period)
            if slower.report_period <= LONGEST_PERIOD and not obstacle(slower, self.runner.data):
                ranking[0] = slower
                return True
        raise InvalidInputError(
            f"{point.method} sends {bits:.4g} bits a slot, over the budget of {point.budget:g}; "
            "raise the budget to that, or leave the size and the period open"
        )

    def run(self, points: Sequence[Point], progress: Progress) -> list[Arrays]:
        """Return what is measured at each point, under its chosen settings."""
        setters = [point.load_set_by for point in points if point.load_set_by]
        firsts = dict.fromkeys(self._first_seed(one) for one in (*points, *setters) if one.free)
        searched = 0.0
        if unranked := [point for point in firsts if point not in self._rankings]:
            searched = _SEARCH_SHARE
            self._search(unranked, part_of(progress, 0, searched))
        while True:
            chosen = [self.chosen(point, points) for point in points]
            results = self.runner.run(chosen, part_of(progress, searched, 1))
            if not any(map(self._falls_back, points, results)):
                return results
