"""From sweeps to outcomes: list their points, check them all, then compute them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from common.errors import InvalidInputError
from common.types import Progress, part_of
from gmmfb.methods.catalogue import find_method
from gmmfb.methods.kept import Arrays
from gmmfb.methods.point import Point
from gmmfb.study.checks import check_point, for_eigenvectors, kind_of
from gmmfb.study.engine import Engine
from gmmfb.study.results import Baselines, Outcome
from gmmfb.study.spec import Sweep

_PROBING_SHARE = 0.2  # Of the time, for the first values of the settings that a method may read.


class Plan:
    """A sweep's points.

    Nobody can tell beforehand which settings a user's code reads. So it gets every one that the
    sweep states, at its first value. Those that it has read are then swept, until there are no
    more. Its rows have only the settings that it has read.
    """

    def __init__(self, sweep: Sweep, engine: Engine) -> None:
        self.sweep = for_eigenvectors(sweep) if engine.data.eigenvectors else sweep
        self._engine = engine
        self._kind = kind_of(self.sweep)
        self._swept = {}
        for name in sweep.methods:
            method = find_method(name)
            self._swept[name] = {*method.keys, *filter(sweep.states, method.arguments)}

        unmeasured = []
        for name in sweep.methods:
            for seeds in self._curves(name):
                check_point(seeds[0], engine.data, is_live=engine.url is not None)
                unmeasured.append(Outcome(self._as_shown(seeds[0]), {}))
        # A mistyped baseline or parameter should not show only when all is done.
        if not any(map(self._unread, sweep.methods)):
            self._check_parameters()
        if not any(self._unread(name) for name in sweep.methods if name in (sweep.baseline or "")):
            Baselines(self.sweep, unmeasured, sweep.baseline)

    def _unread(self, name: str) -> list[str]:
        """Return the settings that a user's method is given, but has not been seen to read."""
        if find_method(name).is_built_in:
            return []
        return [key for key in self.sweep.own_keys if key not in self._swept[name]]

    def _curves(self, name: str) -> list[list[Point]]:
        return list(self.sweep.curves(name, self._kind, self._swept[name], self._unread(name)))

    def _as_shown(self, point: Point) -> Point:
        unread = self._unread(point.method)
        parameters = tuple(pair for pair in point.parameters if pair[0] not in unread)
        settings: dict[str, Any] = dict.fromkeys(set(unread) - set(self.sweep.parameters))
        return replace(point, parameters=parameters, **settings)

    def _check_parameters(self) -> None:
        for name in self.sweep.parameters.keys() - set().union(*self._swept.values()):
            raise InvalidInputError(
                f"no method of {self.sweep.name} takes the parameter {name!r}; make it an argument "
                f"of a scheme's constructor, or read case.point.{name} in a method"
            )

    def points(self, names: Sequence[str]) -> list[Point]:
        """Return the points of some of the methods."""
        return [point for name in names for seeds in self._curves(name) for point in seeds]

    @property
    def open_methods(self) -> list[str]:
        """The methods that may turn out to read more settings."""
        return [name for name in self.sweep.methods if self._unread(name)]

    def settle(self, progress: Progress) -> None:
        """Run the `open_methods` until it is known which settings they read."""
        names = self.open_methods
        while names:
            points = self.points(names)
            names = []
            for point, values in zip(points, self._engine.run(points, progress), strict=True):
                if read := set(self._unread(point.method)).intersection(values["settings_read"]):
                    self._swept[point.method] |= read
                    names.append(point.method)
        self._check_parameters()

    def outcomes(self) -> list[Outcome]:
        """Return an outcome for each method and operating point, once all have been computed."""
        return [
            _outcome(self._as_shown(seeds[0]), self._engine.run(seeds, lambda share: None))
            for name in self.sweep.methods
            for seeds in self._curves(name)
        ]


def _outcome(point: Point, by_seed: list[Arrays]) -> Outcome:
    names = set.intersection(*map(set, by_seed)) - {"settings_read"}
    return Outcome(point, {name: np.array([one[name] for one in by_seed]) for name in names})


def compute(
    sweeps: Sequence[tuple[Sweep, Engine]], progress: Progress
) -> list[tuple[Sweep, list[Outcome]]]:
    """Check all sweeps, then run each on its engine. Return each with its outcomes."""
    plans = [(Plan(sweep, engine), engine) for sweep, engine in sweeps]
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
        engine.run(points, part_of(progress, start, end))
        start = end
    return [(plan.sweep, plan.outcomes()) for plan, _ in plans]
