"""From sweeps to outcomes: list their points, check them all, then compute them."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bs_server.design.settings import DEFAULT_PILOTS
from common.errors import InvalidInputError
from common.types import Progress, no_progress, part_of
from gmmfb.config.settings import DEFAULT_ESTIMATOR, OPTIONAL, SETTINGS, Point
from gmmfb.config.sweep import Sweep
from gmmfb.experiments.kinds import experiment_of, for_eigenvectors, resolved
from gmmfb.experiments.outcome import Outcome
from gmmfb.reporting.baselines import Baselines
from gmmfb.reporting.records import ResultTable
from gmmfb.schemes.catalogue import find_method
from gmmfb.study.checks import check_point, warn_of_outcome
from gmmfb.study.chooser import Chooser
from gmmfb.study.runner import Runner
from gmmfb.study.unused import warn_of_unused_settings
from gmmfb.terminal.estimators import ESTIMATORS

_PROBING_SHARE = 0.2  # Of the time, for the first values of the settings that a method may read.


class SweepPlan:
    """A sweep's points.

    A method runs once for all values of a setting that it has no use for, and its rows leave that
    setting empty. Nobody can tell beforehand which settings a user's code reads. So it gets every
    one at its first value. Those that it has read are then swept, until there are no more.

    Attributes:
        sweep: with its kind and all defaults.
        swept: by method, the optional settings and the parameters that it is known to read.
    """

    def __init__(self, sweep: Sweep, chooser: Chooser) -> None:
        data = chooser.runner.data
        sweep = resolved(sweep).with_default("pilots", min(DEFAULT_PILOTS, data.panel.n_tx))
        self.sweep = sweep = for_eigenvectors(sweep) if data.eigenvectors else sweep
        self._chooser = chooser
        self._experiment = experiment_of(sweep)
        self._estimator_arguments = {
            name: sweep.parameters.keys() & ESTIMATORS.find(name).arguments
            for name in sweep.estimator
        }
        self.swept: dict[str, set[str]] = {}
        for name in sweep.methods:
            method = find_method(name)
            arguments = set(sweep.own_keys).intersection(method.arguments)
            uses = {*method.uses, *self._experiment.always_used} - sweep.parameters.keys()
            self.swept[name] = {*method.keys, *uses, *arguments}

        unmeasured = []
        for name in sweep.methods:
            for seeds in self._curves(name):
                check_point(seeds[0], data, is_live=chooser.runner.url is not None)
                unmeasured.append(Outcome(sweep, self._as_shown(seeds[0], name), {}))
        # A mistyped baseline or parameter should not show only when all is done.
        if not self.open_methods:
            self._check_parameters()
        if not any(name in (sweep.baseline or "") for name in self.open_methods):
            Baselines(unmeasured, sweep.baseline)

    def _unread(self, name: str) -> list[str]:
        """Return the settings that a method is given, but is not known to read."""
        given = OPTIONAL if find_method(name).is_built_in else (*OPTIONAL, *self.sweep.own_keys)
        return [key for key in given if key not in self.swept[name]]

    @property
    def used_keys(self) -> set[str]:
        """The optional settings and the parameters that some method is known to read."""
        used = set().union(*self.swept.values())
        return used.union(*self._estimator_arguments.values()) if "estimator" in used else used

    def _curves(self, name: str) -> list[list[Point]]:
        """Return a method's points, in lists that differ in their seed alone."""
        curves = list(self._own_curves(name))
        if not curves[0][0].load:
            return curves
        # All methods get the files with which the sweep's first one has the load.
        first = next(self._own_curves(self.sweep.methods[0]))[0].without_traffic()
        return [[replace(point, load_set_by=first) for point in seeds] for seeds in curves]

    def _own_curves(self, name: str) -> Iterator[list[Point]]:
        method = find_method(name)
        estimators = self.sweep.estimator
        if "estimator" not in self.swept[name]:
            estimators = [DEFAULT_ESTIMATOR] if method.is_built_in else estimators[:1]
        unused_pilots = {
            key: [SETTINGS[key].default]
            for key in ("pilot_beams", "pilot_density")
            if method.is_built_in and key not in self.swept[name]
        }
        # The best of several codebooks has a choice to make even without a budget.
        open_keys = tuple(key for key in method.keys if not self.sweep.states(key))
        free = (open_keys or ("method",)) if method.members else ()
        for estimator in estimators:
            sweep = self.sweep.model_copy(update=unused_pilots | {"estimator": [estimator]})
            swept = self.swept[name] | self._arguments_of(estimator, name)
            fixed = set(self._unread(name)) - swept
            instances = id(method.part), id(ESTIMATORS.find(estimator).part)
            for seeds in sweep.curves(name, self._experiment.setting_groups, swept, fixed):
                points = (
                    self._experiment.point_of(one, self._chooser.runner.data) for one in seeds
                )
                yield [
                    replace(one, free=tuple(dict.fromkeys((*one.free, *free))), instances=instances)
                    for one in points
                ]

    def _arguments_of(self, estimator: str, name: str) -> set[str]:
        """Return the parameters that reach a method through an estimator's constructor."""
        return self._estimator_arguments[estimator] if "estimator" in self.swept[name] else set()

    def _as_shown(self, point: Point, name: str) -> Point:
        unread = set(self._unread(name)) - self._arguments_of(point.estimator, name)
        parameters = tuple(pair for pair in point.parameters if pair[0] not in unread)
        settings: dict[str, Any] = dict.fromkeys(unread - set(self.sweep.parameters))
        return replace(point, parameters=parameters, **settings)

    def _check_parameters(self) -> None:
        for name in self.sweep.parameters.keys() - self.used_keys:
            raise InvalidInputError(
                f"no method of {self.sweep.name} takes the parameter {name!r}; make it an argument "
                f"of a scheme's or estimator's constructor, or read case.point.{name} in a method"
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
                self.swept[point.method] |= read
                readers.append(point.method)
        return readers

    def settle(self, progress: Progress) -> None:
        """Run the `open_methods` until it is known which settings they read."""
        names = self.open_methods
        while names:
            names = self._run(names, progress)
        self._check_parameters()

    def _outcome(self, name: str, seeds: list[Point]) -> Outcome:
        by_seed = self._chooser.run(seeds, no_progress)
        measured = set.intersection(*map(set, by_seed)) - {"settings_read"}
        values = {key: np.array([one[key] for one in by_seed]) for key in measured}
        chosen = self._as_shown(self._chooser.chosen(seeds[0]), name) if seeds[0].free else None
        outcome = Outcome(self.sweep, self._as_shown(seeds[0], name), values, chosen)
        warn_of_outcome(outcome)
        return outcome

    def results(self) -> ResultTable:
        """Return the table of all methods and operating points, once those have been computed."""
        methods = self.sweep.methods
        self._run(methods, no_progress)
        return ResultTable(
            [self._outcome(name, one) for name in methods for one in self._curves(name)]
        )


def compute(sweeps: Sequence[tuple[Sweep, Runner]], progress: Progress) -> list[ResultTable]:
    """Check all sweeps, then run each on its runner. Return each one's table."""
    choosers = {runner: Chooser(runner) for _, runner in sweeps}
    plans = [(SweepPlan(sweep, choosers[runner]), runner) for sweep, runner in sweeps]
    are_built_in = all(
        find_method(name).is_built_in for sweep, _ in sweeps for name in sweep.methods
    )
    if are_built_in:  # What a user's code reads is known only in the end.
        warn_of_unused_settings([(plan.sweep, plan.used_keys) for plan, _ in plans])
    start = _PROBING_SHARE if any(plan.open_methods for plan, _ in plans) else 0
    for plan, _ in plans:
        plan.settle(part_of(progress, 0, start))

    # Sweeps on the same channels run together, so that they share their estimates.
    by_runner: dict[Runner, list[Point]] = {}
    for plan, runner in plans:
        by_runner.setdefault(runner, []).extend(plan.points(plan.sweep.methods))
    share = (1 - start) / sum(map(len, by_runner.values()))
    for runner, points in by_runner.items():
        end = start + share * len(points)
        choosers[runner].run(points, part_of(progress, start, end))
        start = end
    results = [plan.results() for plan, _ in plans]
    if not are_built_in:
        warn_of_unused_settings([(plan.sweep, plan.used_keys) for plan, _ in plans])
    return results
