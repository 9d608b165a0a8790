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
from gmmfb.study.budget import BudgetSearch
from gmmfb.study.candidates import LONGEST_PERIOD
from gmmfb.study.checks import obstacle
from gmmfb.study.runner import Runner

_SEARCH_SHARE = 0.8  # Of the time, if there are settings to choose.
_SMALL_STEPS = 5  # From a period of so many bursts on, one more costs less than another setting.


def _without_seeds(point: Point) -> Point:
    return replace(
        point, seed=0, load_set_by=point.load_set_by and _without_seeds(point.load_set_by)
    )


class Chooser:
    """Runs points on a runner, after choosing the settings that they leave `free`."""

    def __init__(self, runner: Runner) -> None:
        self.runner = runner
        # By the point at its first seed: the settings to run, and those to fall back on.
        self._rankings: dict[Point, list[Point]] = {}
        self._first_seeds: dict[Point, Point] = {}
        self._trial_rates: dict[Point, float | None] = {}

    def _first_seed(self, point: Point) -> Point:
        """Return the point that chooses for all that differ only in their seed and their length."""
        point = replace(point, seconds=None, drops=None)
        return self._first_seeds.setdefault(_without_seeds(point), point)

    def _with_choices(self, point: Point) -> Point:
        if not point.free:
            return replace(point, budget=None, pilot_budget=None)
        best = self._rankings[self._first_seed(point)][0]
        return replace(best, seed=point.seed, **point.traffic_settings())

    def _setter_of(self, point: Point) -> Point:
        """Return the point whose method has the load, with the same traffic as another."""
        assert point.load_set_by is not None
        return replace(point.load_set_by, **point.traffic_settings())

    def _rate_of(self, setter: Point, beside: Sequence[Point] = ()) -> float:
        return self.runner.arrival_rate(replace(setter.without_traffic(), load=setter.load), beside)

    def chosen(self, point: Point, beside: Sequence[Point] = ()) -> Point:
        """Return the point that is run for one that is asked for, `beside` some others."""
        chosen = self._with_choices(point)
        if point.load_set_by is None:
            return chosen
        setter = self._with_choices(self._setter_of(point))
        rate = self._rate_of(setter, list(map(self._with_choices, beside)))
        return replace(chosen, load=None, load_set_by=None, files_per_second=rate)

    def _search(self, points: list[Point], progress: Progress) -> None:
        """Rank the settings of some points, unless that was done in an earlier run."""

        def rate_for(point: Point) -> float | None:
            """Return the rate at which the load's setter, as it leads so far, has that load."""
            if point.load_set_by is None:
                return point.files_per_second
            setter = self._first_seed(self._setter_of(point))
            if setter not in self._trial_rates:
                leader = search.rankings[setter][0] if setter.free else self._with_choices(setter)
                self._trial_rates[setter] = self._rate_of(leader)
            return self._trial_rates[setter]

        paths = {point: self.runner.path("choice", point) for point in points}
        for point, path in paths.items():
            if stored := read_kept(path):
                plain = replace(point, budget=None, pilot_budget=None, free=())
                ranking, self._trial_rates[point] = json.loads(str(stored["ranking"]))
                self._rankings[point] = [replace(plain, **settings) for settings in ranking]
        new = [point for point in points if point not in self._rankings]
        search = BudgetSearch(self.runner, rate_for)
        search.search(new, progress)
        self._rankings |= search.rankings
        for point, ranking in search.rankings.items():
            keys = [*CHOSEN, "method"] if find_method(point.method).members else CHOSEN
            settings = [{key: getattr(one, key) for key in keys} for one in ranking]
            stored = {"ranking": np.array(json.dumps([settings, self._trial_rates.get(point)]))}
            keep_result(paths[point], stored)

    def _falls_back(self, point: Point, values: Arrays) -> bool:
        """Move on to another setting if the scored terminals have taken more than a budget."""
        budgets = {"mean_bits": point.budget, "pilots_per_slot": point.pilot_budget}
        used = {name: float(values.get(name, np.zeros(1))[0]) for name in budgets}
        over = [name for name, most in budgets.items() if used[name] > (most or math.inf) + 1e-9]
        if not over:
            return False
        ranking = self._rankings[self._first_seed(point)] if point.free else []
        if ranking and "report_period" in point.free and over == ["mean_bits"]:
            best = ranking[0]
            slower = replace(best, report_period=best.report_period + best.pilot_period)
            is_small_step = best.report_period >= _SMALL_STEPS * best.pilot_period
            can_run = slower.report_period <= LONGEST_PERIOD and not obstacle(
                slower, self.runner.data
            )
            if can_run and (is_small_step or len(ranking) == 1):
                ranking[0] = slower
                return True
        if len(ranking) > 1:
            del ranking[0]
            return True
        unit = "bits" if over[0] == "mean_bits" else "pilots"
        raise InvalidInputError(
            f"{point.method} sends {used[over[0]]:.4g} {unit} a slot, over the budget of "
            f"{budgets[over[0]]:g}; raise the budget to that, or leave the size and the period open"
        )

    def run(self, points: Sequence[Point], progress: Progress) -> list[Arrays]:
        """Return what is measured at each point, under its chosen settings."""
        setters = [self._setter_of(point) for point in points if point.load_set_by]
        firsts = dict.fromkeys(self._first_seed(one) for one in (*points, *setters) if one.free)
        searched = 0.0
        if unranked := [point for point in firsts if point not in self._rankings]:
            searched = _SEARCH_SHARE
            self._search(unranked, part_of(progress, 0, searched))
        while True:
            chosen = [self.chosen(point, points) for point in points]
            results = self.runner.run(chosen, part_of(progress, searched, 1))
            # All are looked at, but points that share their choice move it on only once.
            moved: set[Point] = set()
            for point, values in zip(points, results, strict=True):
                if self._first_seed(point) not in moved and self._falls_back(point, values):
                    moved.add(self._first_seed(point))
            if not moved:
                return results
