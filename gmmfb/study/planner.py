"""From sweeps to outcomes: list their points, check them all, then compute them."""

import json
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bs_server.design.settings import DEFAULT_PILOTS
from common.errors import InvalidInputError
from common.types import Progress, no_progress, part_of
from gmmfb.config.settings import CHOSEN, OPTIONAL, Point
from gmmfb.config.sweep import Sweep
from gmmfb.fitting.disk_cache import Arrays, keep_result, read_kept
from gmmfb.reporting.baselines import Baselines
from gmmfb.schemes.catalogue import find_method
from gmmfb.study.budget import LONGEST_PERIOD, BudgetSearch
from gmmfb.study.checks import check_point, for_eigenvectors, kind_of, obstacle
from gmmfb.study.outcome import Outcome
from gmmfb.study.runner import Engine
from gmmfb.study.unused import warn_of_unused_settings

_SEARCH_SHARE = 0.5  # Of the time, if there are settings to choose.
_PROBING_SHARE = 0.2  # Of the time, for the first values of the settings that a method may read.
# A scheduler's terminals all measure their gains on all ports, so they all predict.
_ALWAYS_USED = {
    "compare": (),
    "groups": ("terminals",),
    "simulate": ("terminals", "predict"),
    "network": ("terminals", "predict"),
}


class Chooser:
    """Runs points on an engine, after choosing the settings that they leave `free`."""

    def __init__(self, engine: Engine) -> None:
        self.engine = engine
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
        pacer = replace(self._with_choices(point.load_set_by), load=point.load)
        pace = self.engine.pace(pacer, list(map(self._with_choices, beside)))
        return replace(chosen, load=None, load_set_by=None, files_per_second=pace)

    def _search(self, points: list[Point], progress: Progress) -> None:
        """Rank the settings of some points, unless that was done in an earlier run."""
        paths = {point: self.engine.path("choice", point) for point in points}
        for point, path in paths.items():
            if stored := read_kept(path):
                plain = replace(point, budget=None, free=())
                ranking = json.loads(str(stored["ranking"]))
                self._rankings[point] = [replace(plain, **settings) for settings in ranking]
        new = [point for point in points if point not in self._rankings]
        search = BudgetSearch(self.engine.data, self.engine.workers)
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
            if slower.report_period <= LONGEST_PERIOD and not obstacle(slower, self.engine.data):
                ranking[0] = slower
                return True
        raise InvalidInputError(
            f"{point.method} sends {bits:.4g} bits a slot, over the budget of {point.budget:g}; "
            "raise the budget to that, or leave the size and the period open"
        )

    def run(self, points: Sequence[Point], progress: Progress) -> list[Arrays]:
        """Return what is measured at each point, under its chosen settings."""
        pacers = [point.load_set_by for point in points if point.load_set_by]
        firsts = dict.fromkeys(self._first_seed(one) for one in (*points, *pacers) if one.free)
        searched = 0.0
        if unranked := [point for point in firsts if point not in self._rankings]:
            searched = _SEARCH_SHARE
            self._search(unranked, part_of(progress, 0, searched))
        while True:
            chosen = [self.chosen(point, points) for point in points]
            results = self.engine.run(chosen, part_of(progress, searched, 1))
            if not any(map(self._falls_back, points, results)):
                return results


class SweepPlan:
    """A sweep's points.

    A method runs once for all values of a setting that it has no use for, and its rows leave that
    setting empty. Nobody can tell beforehand which settings a user's code reads. So it gets every
    one at its first value. Those that it has read are then swept, until there are no more.
    """

    def __init__(self, sweep: Sweep, chooser: Chooser) -> None:
        engine = chooser.engine
        sweep = sweep.with_default("pilots", min(DEFAULT_PILOTS, engine.data.panel.n_tx))
        self.sweep = for_eigenvectors(sweep) if engine.data.eigenvectors else sweep
        self._chooser = chooser
        self._kind = kind_of(self.sweep)
        self._swept = {}
        for name in sweep.methods:
            method = find_method(name)
            arguments = set(sweep.own_keys).intersection(method.arguments)
            self._swept[name] = {*method.keys, *method.uses, *arguments, *_ALWAYS_USED[self._kind]}

        unmeasured = []
        for name in sweep.methods:
            for seeds in self._curves(name):
                check_point(seeds[0], engine.data, is_live=engine.url is not None)
                unmeasured.append(Outcome(self._as_shown(seeds[0], name), {}))
        # A mistyped baseline or parameter should not show only when all is done.
        if not self.open_methods:
            self._check_parameters()
        if not any(name in (sweep.baseline or "") for name in self.open_methods):
            Baselines(self.sweep, unmeasured, sweep.baseline)

    def _unread(self, name: str) -> list[str]:
        """Return the settings that a method is given, but is not known to read."""
        given = OPTIONAL if find_method(name).is_built_in else (*OPTIONAL, *self.sweep.own_keys)
        return [key for key in given if key not in self._swept[name]]

    @property
    def used_keys(self) -> set[str]:
        """The optional settings and the parameters that some method is known to read."""
        return set().union(*self._swept.values())

    def _curves(self, name: str) -> list[list[Point]]:
        curves = self._unpaced_curves(name)
        if not curves[0][0].load:
            return curves
        # All methods get the files with which the sweep's first one has the load.
        first = self._unpaced_curves(self.sweep.methods[0])[0][0].without_traffic()
        return [[replace(point, load_set_by=first) for point in seeds] for seeds in curves]

    def _unpaced_curves(self, name: str) -> list[list[Point]]:
        curves = list(self.sweep.curves(name, self._kind, self._swept[name], self._unread(name)))
        if not find_method(name).members:
            return curves
        # The best of several codebooks has a choice to make even without a budget.
        free = tuple(key for key in find_method(name).keys if not self.sweep.states(key))
        return [
            [replace(one, free=one.free or free or ("method",)) for one in seeds]
            for seeds in curves
        ]

    def _as_shown(self, point: Point, name: str) -> Point:
        unread = self._unread(name)
        parameters = tuple(pair for pair in point.parameters if pair[0] not in unread)
        settings: dict[str, Any] = dict.fromkeys(set(unread) - set(self.sweep.parameters))
        return replace(point, parameters=parameters, **settings)

    def _check_parameters(self) -> None:
        for name in self.sweep.parameters.keys() - self.used_keys:
            raise InvalidInputError(
                f"no method of {self.sweep.name} takes the parameter {name!r}; make it an argument "
                f"of a scheme's constructor, or read case.point.{name} in a method"
            )

    def points(self, names: Sequence[str]) -> list[Point]:
        """Return the points of some of the methods."""
        return [point for name in names for seeds in self._curves(name) for point in seeds]

    @property
    def open_methods(self) -> list[str]:
        """The methods that may turn out to have more points."""
        deciding = {*self.sweep.own_keys, *self.sweep.varying}
        return [
            name
            for name in self.sweep.methods
            if not find_method(name).is_built_in and deciding.intersection(self._unread(name))
        ]

    def _run(self, names: Sequence[str], progress: Progress) -> list[str]:
        """Run some methods, and return those of the user's that have read further settings."""
        points = self.points([name for name in names if not find_method(name).is_built_in])
        readers = []
        for point, values in zip(points, self._chooser.run(points, progress), strict=True):
            if read := set(self._unread(point.method)).intersection(values["settings_read"]):
                self._swept[point.method] |= read
                readers.append(point.method)
        return readers

    def settle(self, progress: Progress) -> None:
        """Run the `open_methods` until it is known which settings they read."""
        names = self.open_methods
        while names:
            names = self._run(names, progress)
        self._check_parameters()

    def outcomes(self) -> list[Outcome]:
        """Return an outcome for each method and operating point, once all have been computed."""
        self._run(self.sweep.methods, no_progress)
        return [
            _outcome(
                self._as_shown(seeds[0], name),
                self._chooser.run(seeds, no_progress),
                self._as_shown(self._chooser.chosen(seeds[0]), name) if seeds[0].free else None,
            )
            for name in self.sweep.methods
            for seeds in self._curves(name)
        ]


def _outcome(point: Point, by_seed: list[Arrays], chosen: Point | None) -> Outcome:
    names = set.intersection(*map(set, by_seed)) - {"settings_read"}
    values = {name: np.array([one[name] for one in by_seed]) for name in names}
    return Outcome(point, values, chosen)


def compute(
    sweeps: Sequence[tuple[Sweep, Engine]], progress: Progress
) -> list[tuple[Sweep, list[Outcome]]]:
    """Check all sweeps, then run each on its engine. Return each with its outcomes."""
    choosers = {engine: Chooser(engine) for _, engine in sweeps}
    plans = [(SweepPlan(sweep, choosers[engine]), engine) for sweep, engine in sweeps]
    are_built_in = all(
        find_method(name).is_built_in for sweep, _ in sweeps for name in sweep.methods
    )
    if are_built_in:  # What a user's code reads is known only in the end.
        warn_of_unused_settings([(plan.sweep, plan.used_keys) for plan, _ in plans])
    start = _PROBING_SHARE if any(plan.open_methods for plan, _ in plans) else 0
    for plan, _ in plans:
        plan.settle(part_of(progress, 0, start))

    # Sweeps on the same channels run together, so that they share their estimates.
    by_engine: dict[Engine, list[Point]] = {}
    for plan, engine in plans:
        by_engine.setdefault(engine, []).extend(plan.points(plan.sweep.methods))
    total = sum(map(len, by_engine.values()))
    share = (1 - start) / total
    for engine, points in by_engine.items():
        end = start + share * len(points)
        choosers[engine].run(points, part_of(progress, start, end))
        start = end
    results = [(plan.sweep, plan.outcomes()) for plan, _ in plans]
    if not are_built_in:
        warn_of_unused_settings([(plan.sweep, plan.used_keys) for plan, _ in plans])
    return results
