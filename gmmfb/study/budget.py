"""Choose each method's size, period and rank within a budget of bits.

Every method gets the same search. Each of its reports gets the shortest period that the budget
allows. All of those are tried on a few uplink terminals, and the better ones on more and more.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import replace

from common.errors import InvalidInputError
from common.parallel import blocks
from common.protocol.index import MOST_REPORT_BYTES
from common.types import Progress, no_progress, part_of
from gmmfb.channels.dataset import Dataset
from gmmfb.config.settings import SETTINGS, Point
from gmmfb.experiments.kinds import experiment_of
from gmmfb.experiments.rows import Request, Row
from gmmfb.experiments.slot_experiment import TRIAL_TERMINALS, SlotExperiment
from gmmfb.schemes.catalogue import find_method
from gmmfb.study.checks import obstacle
from gmmfb.study.runner import Runner
from gmmfb.study.workers import Task

LONGEST_PERIOD = 32
_PERIODS = (1, 2, 3, 4, 6, 8, 12, 16, 24, LONGEST_PERIOD)  # For a report of any size.
_USUAL_BYTES = range(6, 49)  # The best size lies well within these, so others are a last resort.
_INTERVALS = (2, 4, 8)  # With one, a Doppler report is one of eType II.
# Each round's further terminals, and how many settings of a method go into it.
_ROUNDS = ((20, None), (40, 6), (TRIAL_TERMINALS - 60, 2))
_BLOCK_TERMINALS = 20
_SIZING_SLOTS = 300  # Measuring a report's size takes about as long as so many of a terminal.
_SIZED_ROWS = 9  # So many are measured on one set of estimates.
_SIZED = 0.25  # The share of the search's time for its fits, roughly.


def _experiment(point: Point) -> SlotExperiment:
    experiment = experiment_of(point)
    assert isinstance(experiment, SlotExperiment)
    return experiment


def _variants(point: Point, data: Dataset) -> list[Point]:
    """List the kinds of report that a point leaves open, each at its usual size and period."""
    variants = []
    ranks = sorted({min(rank, *data.train.shape[3:]) for rank in _experiment(point).searched_ranks})
    choices = {"max_rank": ranks, "combination": range(1, 10), "intervals": _INTERVALS}
    for name in find_method(point.method).members or [point.method]:
        method = find_method(name)
        if name != point.method and method.remembers and not point.predict:
            continue  # Doppler would be the only one to predict.
        has = {*method.keys, *method.arguments}
        blank = dict.fromkeys(key for key in choices if key not in has)
        plain = replace(point, method=name, budget=None, free=(), **blank)  # type: ignore[arg-type]
        if "report_bytes" in has and "report_bytes" in point.free:
            plain = replace(plain, report_bytes=SETTINGS["report_bytes"].default)
        if "report_period" in point.free:
            plain = replace(plain, report_period=point.pilot_period or 1)
        free = [key for key in choices if key in has and key in point.free]
        for values in itertools.product(*(choices[key] for key in free)):
            variants.append(replace(plain, **dict(zip(free, values, strict=True))))  # type: ignore[arg-type]
    runnable = [variant for variant in variants if obstacle(variant, data) is None]
    if not runnable:
        raise InvalidInputError(str(obstacle(variants[0], data)))
    return runnable


def _sizes_and_periods(point: Point, variant: Point, bits: float) -> list[tuple[Point, float]]:
    """List a variant's sizes and periods, each with its bits a slot. `bits` are of its report."""
    periods: Sequence[int] = [variant.report_period]
    if "report_bytes" not in point.free or variant.report_bytes is None:
        if "report_period" in point.free:
            periods = range(1, LONGEST_PERIOD + 1)
        return [(replace(variant, report_period=period), bits / period) for period in periods]
    beside = bits - 8 * variant.report_bytes  # The gains.
    return [
        (replace(variant, report_period=period, report_bytes=size), (8 * size + beside) / period)
        for period in (_PERIODS if "report_period" in point.free else periods)
        for size in range(MOST_REPORT_BYTES, 0, -1)
    ]


def _candidates(point: Point, sizes: dict[Point, float], data: Dataset) -> list[Point]:
    """List the settings that use a budget best: no more often and no larger would fit."""
    budget = point.budget or math.inf
    candidates: list[Point] = []
    least = math.inf
    for variant in _variants(point, data):
        if math.isnan(sizes[variant]):  # It has no bits to limit.
            return [variant]
        settings = _sizes_and_periods(point, variant, sizes[variant])
        by_size: dict[int | None, Point] = {}
        for _, of_period in itertools.groupby(settings, lambda pair: pair[0].report_period):
            fitting = (one for one, bits in of_period if bits <= budget)
            if (largest := next(fitting, None)) and obstacle(largest, data) is None:
                by_size.setdefault(largest.report_bytes, largest)
        usual = [one for size, one in by_size.items() if size in _USUAL_BYTES]
        candidates += usual or by_size.values()
        if not by_size:
            cheapest_first = sorted(settings, key=lambda pair: pair[1])
            runnable = (bits for one, bits in cheapest_first if obstacle(one, data) is None)
            least = min(least, next(runnable, math.inf))
    if not candidates:
        raise InvalidInputError(
            f"no setting of {point.method} fits a budget of {budget:g} bits a slot, and the least "
            f"is {math.ceil(100 * least) / 100:g}; raise the budget, or leave the size and the "
            "period open on tracks that are long enough"
        )
    # More intervals than slots would describe slots in which the next report is used.
    return [one for one in candidates if (one.intervals or 1) <= one.report_period] or candidates


def _shared_by(point: Point) -> Hashable:
    """Return what settings must have in common to be tried side by side."""
    request = Request.of(point)
    return experiment_of(point).shared_by(point), request.method.has_own_pilots, request.is_portable


class BudgetSearch:
    """The choices of several points, which share the settings that they try.

    Args:
        runner: fits the settings. Only its uplink is tried on.
    """

    def __init__(self, runner: Runner) -> None:
        self._runner = runner
        self._data = runner.data
        self._rows: dict[Point, Row] = {}

    def _fit(self, points: Sequence[Point], progress: Progress) -> None:
        new = [point for point in dict.fromkeys(points) if point not in self._rows]
        self._rows |= zip(new, self._runner.fitted(new, progress), strict=True)

    def _sizes(self, variants: list[Point], progress: Progress) -> dict[Point, float]:
        self._fit(variants, progress)
        together: dict[Hashable, list[Point]] = defaultdict(list)
        for one in variants:
            together[one.method, _shared_by(one)].append(one)
        groups = [
            group[block] for group in together.values() for block in blocks(len(group), _SIZED_ROWS)
        ]
        tasks = [
            Task(
                f"the sizes of {group[0].method}",
                _experiment(group[0]).report_bits,
                ([self._rows[one] for one in group],),
                Request.of(group[0]).is_portable * _SIZING_SLOTS * len(group),
            )
            for group in groups
        ]
        sizes = self._runner.workers.results(tasks, no_progress)
        return dict(zip(itertools.chain(*groups), itertools.chain(*sizes), strict=True))

    def _merits(
        self, points: list[Point], members: range, progress: Progress
    ) -> dict[Point, float]:
        """Try settings on some terminals, and return each one's summed main figure."""
        self._fit(points, no_progress)
        together: dict[Hashable, list[Point]] = defaultdict(list)
        for point in points:
            together[_shared_by(point)].append(point)
        words = f"the search among {len(points)} settings"
        tasks = []
        groups = []
        for group in together.values():
            experiment = _experiment(group[0])
            rows = [self._rows[point] for point in group]
            slots = rows[0].request.is_portable * sum(row.timing.slots for row in rows)
            cell = experiment.cell_size(group[0])
            cells = max(len(members) // cell, 1)
            # At least two blocks, so that two cores have work.
            for block in blocks(cells, min(max(_BLOCK_TERMINALS // cell, 1), -(-cells // 2))):
                part = range(members.start + block.start * cell, members.start + block.stop * cell)
                tasks.append(Task(words, experiment.merits, (rows, part), slots * len(part)))
                groups.append(group)
        sums: dict[Point, float] = defaultdict(float)
        for group, figures in zip(
            groups, self._runner.workers.results(tasks, progress), strict=True
        ):
            for point, figure in zip(group, figures, strict=True):
                sums[point] += figure
        return sums

    def ranked(self, points: Sequence[Point], progress: Progress) -> list[list[Point]]:
        """Return the settings within each point's budget, the best first."""
        variants = [variant for point in points for variant in _variants(point, self._data)]
        sizes = self._sizes(list(dict.fromkeys(variants)), part_of(progress, 0, _SIZED))
        rankings = [_candidates(point, sizes, self._data) for point in points]

        totals: dict[Point, float] = defaultdict(float)
        first = 0
        for number, (terminals, kept) in enumerate(_ROUNDS):
            contested = [ranking[:kept] for ranking in rankings if len(ranking) > 1]
            tried = list(dict.fromkeys(itertools.chain(*contested)))
            shares = (_SIZED + (1 - _SIZED) * done / len(_ROUNDS) for done in (number, number + 1))
            members = range(first, first + terminals)
            for point, figure in self._merits(tried, members, part_of(progress, *shares)).items():
                totals[point] += figure
            # Those that go on have all been tried on the same terminals.
            for ranking in rankings:
                ranking[:kept] = sorted(ranking[:kept], key=lambda point: -totals[point])
            first += terminals
        return rankings
