"""Choose each method's pilots and reports within its budgets, by successive halving.

Every method gets the same search. A few typical reports choose the pilots. Each kind of report then
gets the shortest period that the budget allows. All of those are tried on a few other terminals,
and the better ones on more and more, in the end under the conditions that are scored.
"""

import contextlib
import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace

from common.errors import InvalidInputError
from common.parallel import blocks
from common.types import Progress, no_progress, part_of
from gmmfb.config.settings import Point
from gmmfb.experiments.kinds import experiment_of
from gmmfb.experiments.rows import Request, Row
from gmmfb.experiments.slot_experiment import Round, Size, SlotExperiment, TrialResult
from gmmfb.study import candidates
from gmmfb.study.candidates import sized_as
from gmmfb.study.checks import obstacle
from gmmfb.study.runner import Runner
from gmmfb.study.workers import Task

Rankings = dict[Point, list[Point]]
"""By the point that was asked for: its settings, the best first."""
_SIZING_SLOTS = 300  # Measuring a report's size takes about as long as so many of a terminal.
_SIZED_ROWS = 9  # So many are measured on one set of estimates.
_TYPICAL_PERIOD = 5
_TYPICAL_REPORTS = 2
_KEPT_PILOTS = 2
_PILOT_MARGIN = 0.04  # The second best pilots go on if they are within this share of the best.
_LEADERS = 3  # So many settings are also tried with other intervals, and with combining.
_SHORTER_PERIOD = 2 / 3  # Of the leader's. A network also tries the best setting up to this.
# The shares of a search's time that have passed, roughly, when its rounds start.
_SIZED = 0.15
_PILOTS_CHOSEN = 0.3


def _experiment(point: Point) -> SlotExperiment:
    experiment = experiment_of(point)
    assert isinstance(experiment, SlotExperiment)
    return experiment


def _shared_by(point: Point) -> Hashable:
    """Return what settings must have in common to be tried side by side."""
    request = Request.of(point)
    return experiment_of(point).shared_by(point), request.method.has_own_pilots, request.is_portable


class BudgetSearch:
    """The choices of several points, which share the settings that they try.

    Args:
        runner: fits the settings. None is tried on its scored terminals.
        rate_for: gives the files a second for a point's trials, from the `rankings` so far.

    Attributes:
        rankings: those of the points that are searched.
    """

    def __init__(self, runner: Runner, rate_for: Callable[[Point], float | None]) -> None:
        self.rankings: Rankings = {}
        self._runner = runner
        self._rate_for = rate_for
        self._data = runner.data
        self._rows: dict[Point, Row] = {}
        self._sizes: dict[Point, Size] = {}
        self._results: dict[Point, dict[Hashable, TrialResult]] = defaultdict(dict)

    def _fit(self, points: Sequence[Point], progress: Progress) -> None:
        new = [point for point in dict.fromkeys(points) if point not in self._rows]
        self._rows |= zip(new, self._runner.fitted(new, progress), strict=True)

    def _measure_sizes(self, variants: Sequence[Point], progress: Progress = no_progress) -> None:
        new = [one for one in dict.fromkeys(map(sized_as, variants)) if one not in self._sizes]
        self._fit(new, progress)
        together: dict[Hashable, list[Point]] = defaultdict(list)
        for one in new:
            together[one.method, _shared_by(one)].append(one)
        groups = [
            group[block] for group in together.values() for block in blocks(len(group), _SIZED_ROWS)
        ]
        tasks = [
            Task(
                f"the sizes of {group[0].method}",
                _experiment(group[0]).sizes,
                ([self._rows[one] for one in group],),
                Request.of(group[0]).is_portable * _SIZING_SLOTS * len(group),
            )
            for group in groups
        ]
        sizes = self._runner.workers.results(tasks, no_progress)
        self._sizes |= zip(itertools.chain(*groups), itertools.chain(*sizes), strict=True)

    def _within_budget(self, point: Point, variants: Sequence[Point]) -> list[Point]:
        self._measure_sizes(variants)
        return candidates.within_budget(point, variants, self._sizes, self._data)

    def _try(self, trials: Sequence[tuple[Point, Hashable]], progress: Progress) -> None:
        """Try settings, each on one part of a round, unless that has been done."""
        new = [(one, part) for one, part in dict.fromkeys(trials) if part not in self._results[one]]
        self._fit([one for one, _ in new], no_progress)
        together: dict[tuple[Hashable, Hashable], list[Point]] = defaultdict(list)
        for one, part in new:
            together[_shared_by(one), part].append(one)
        tasks = []
        for (_, part), group in together.items():
            experiment = _experiment(group[0])
            rows = [self._rows[one] for one in group]
            work = rows[0].request.is_portable * sum(
                experiment.trial_work(row, part) for row in rows
            )
            words = f"the search among {len({one for one, _ in new})} settings"
            tasks.append(Task(words, experiment.trials, (rows, part), work))
        done = self._runner.workers.results(tasks, progress)
        for ((_, part), group), results in zip(together.items(), done, strict=True):
            for one, result in zip(group, results, strict=True):
                self._results[one][part] = result

    def _merit(self, candidate: Point, rounds: Sequence[Round]) -> float:
        """Return a setting's merit in some rounds. Those as scored overrule the others."""
        weighted = [one for one in rounds if one.is_as_scored] or rounds
        return sum(self._results[candidate][part].merit for one in weighted for part in one.parts)

    def _rank(
        self, rankings: Rankings, rounds: dict[Point, list[Round]], progress: Progress
    ) -> None:
        """Try each point's settings in its rounds, and sort them."""
        contested = {point: ranking for point, ranking in rankings.items() if len(ranking) > 1}
        trials = [
            (one, part)
            for point, ranking in contested.items()
            for round_ in [one for one in rounds[point] if one.is_as_scored] or rounds[point]
            for part in round_.parts
            for one in ranking
        ]
        self._try(trials, progress)
        for point, ranking in contested.items():
            ranking.sort(key=lambda one, point=point: -self._merit(one, rounds[point]))  # type: ignore[misc]

    def _typical(self, point: Point) -> list[Point]:
        """Return a few reports that fill a point's budget at a usual rank and period."""
        variants = candidates.variants(point, self._data)
        usual = [
            one for one in variants if one.method == variants[0].method and (one.max_rank or 2) == 2
        ]
        for tried in (usual, variants):
            try:
                fitting = self._within_budget(point, tried)
            except InvalidInputError:
                continue
            fitting.sort(
                key=lambda one: (
                    abs(math.log(one.report_period / _TYPICAL_PERIOD)),
                    -self._bits(one),
                )
            )
            return fitting[:_TYPICAL_REPORTS]
        return []

    def _bits(self, candidate: Point) -> float:
        """Return the bits of a setting's report: from all its trials, or else from its sizing."""
        results = list(self._results[candidate].values())
        results = [one for one in results if one.is_as_scored] or results
        if turns := sum(one.turns for one in results):
            return sum(one.bits for one in results) / turns
        more_bytes = (candidate.report_bytes or 0) - (sized_as(candidate).report_bytes or 0)
        return self._sizes[sized_as(candidate)].bits + 8 * more_bytes

    def _with_pilots(self, points: Sequence[Point], progress: Progress) -> dict[Point, list[Point]]:
        """Return each point under its best one or two choices of pilots."""
        firsts = {
            point: candidates.variants(point, self._data)[0]
            for point in points
            if point.pilot_budget
        }
        self._measure_sizes(list(firsts.values()))
        options = {point: [point] for point in points}
        for point, first in firsts.items():
            options[point] = candidates.pilot_settings(
                point, self._data, self._sizes[sized_as(first)]
            )
        open_points = [point for point in points if len(options[point]) > 1]
        self._fit(
            [
                sized_as(one)
                for point in open_points
                for option in options[point]
                for one in candidates.variants(option, self._data)
                if (one.max_rank or 2) == 2
            ],
            part_of(progress, 0, 0.4),
        )
        owners = {
            point: {one: option for option in options[point] for one in self._typical(option)}
            for point in open_points
        }
        rankings = {point: list(typical) for point, typical in owners.items() if typical}
        rounds = {
            point: _experiment(point).rounds(self._data, point, None)[:2] for point in rankings
        }
        self._rank(rankings, rounds, part_of(progress, 0.4, 1))
        for point, ranking in rankings.items():
            near = self._near(ranking, rounds[point], _PILOT_MARGIN)
            options[point] = list(dict.fromkeys(owners[point][one] for one in near))[:_KEPT_PILOTS]
        return options

    def _near(self, ranking: list[Point], rounds: Sequence[Round], margin: float) -> list[Point]:
        """Return the settings whose merit is within a share of the best one's."""
        if len(ranking) < 2:
            return ranking
        least = (1 - margin) * self._merit(ranking[0], rounds)
        return [one for one in ranking if self._merit(one, rounds) >= least]

    def _finalists(self, point: Point, played: Sequence[Round], coming: Round) -> list[Point]:
        """Return the settings that go into a round."""
        ranking = self.rankings[point]
        kept = self._near(ranking, played, coming.margin)[: coming.most]
        if not played[-1].is_as_scored:  # A stand-in may misjudge what layers are worth.
            by_rank = {one.max_rank: one for one in reversed(ranking)}
            kept += [one for one in by_rank.values() if one not in kept]
            if coming.needs_rate:  # It overrates long periods, as it has no changing interference.
                longest = _SHORTER_PERIOD * ranking[0].report_period
                kept += [one for one in ranking if one.report_period <= longest][:1]
        if len(played) == 1:
            others = [
                variant
                for one in kept[:_LEADERS]
                for variant in candidates.with_other_intervals(point, one, self._data)
            ]
            with contextlib.suppress(InvalidInputError):  # None of those fits the budget.
                kept += self._within_budget(point, others) if others else []
        if len(played) == 2:
            for one in kept[:_LEADERS]:
                kept += candidates.with_combining(point, one, self._data)
        return list(dict.fromkeys(kept))

    def _refitted(self, point: Point, candidate: Point) -> Point:
        """Give a setting of a fixed size the period that its trials' bits need."""
        bits = self._bits(candidate)
        has_any_size = "report_bytes" in point.free and candidate.report_bytes
        if not (point.budget and "report_period" in point.free and bits > 0) or has_any_size:
            return candidate
        step = candidate.pilot_period
        refitted = replace(candidate, report_period=step * math.ceil(bits / point.budget / step))
        is_longer = refitted.report_period > candidate.report_period
        can_change = is_longer or not Request.of(candidate).method.has_own_pilots
        if (
            not can_change
            or refitted.report_period > candidates.LONGEST_PERIOD
            or obstacle(refitted, self._data)
        ):
            return candidate
        self._results[refitted] = self._results[candidate] | self._results[refitted]
        return refitted

    def search(self, points: Sequence[Point], progress: Progress) -> None:
        """Fill `rankings` with the settings within each point's budgets."""
        start = _PILOTS_CHOSEN if any(point.pilot_budget for point in points) else 0
        with_pilots = self._with_pilots(points, part_of(progress, 0, start))
        variants = {
            point: [one for option in options for one in candidates.variants(option, self._data)]
            for point, options in with_pilots.items()
        }
        self._measure_sizes(
            list(itertools.chain(*variants.values())), part_of(progress, start, start + _SIZED)
        )
        self.rankings |= {point: self._within_budget(point, variants[point]) for point in points}

        played: dict[Point, list[Round]] = {point: [] for point in points}
        # Those that drop out stay behind the others, to fall back on.
        dropped: Rankings = {point: [] for point in points}
        plans = {point: _experiment(point).rounds(self._data, point, None) for point in points}
        count = max(map(len, plans.values()), default=0)
        for number in range(count):
            going_on = [point for point in points if number < len(plans[point])]
            for point in going_on:
                if plans[point][number].needs_rate:
                    plans[point] = _experiment(point).rounds(
                        self._data, point, self._rate_for(point)
                    )
            for point in going_on:
                if number:
                    kept = self._finalists(point, played[point], plans[point][number])
                    dropped[point][:0] = [one for one in self.rankings[point] if one not in kept]
                    self.rankings[point] = kept
                played[point].append(plans[point][number])
            shares = (
                start + _SIZED + (1 - start - _SIZED) * done / count
                for done in (number, number + 1)
            )
            self._rank(
                {point: self.rankings[point] for point in going_on},
                played,
                part_of(progress, *shares),
            )
            for point in going_on:
                refitted = (self._refitted(point, one) for one in self.rankings[point])
                self.rankings[point] = list(dict.fromkeys(refitted))
        for point in points:
            self.rankings[point] += dropped[point]
