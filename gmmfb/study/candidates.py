"""List the settings that fill a point's budgets of bits and pilots."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

from common.errors import InvalidInputError
from common.protocol.index import MOST_REPORT_BYTES
from gmmfb.channels.dataset import Dataset
from gmmfb.config.settings import DENSITIES, SETTINGS, Point
from gmmfb.experiments.kinds import experiment_of
from gmmfb.experiments.rows import Request
from gmmfb.experiments.slot_experiment import Size
from gmmfb.parts.part import defines
from gmmfb.schemes.catalogue import find_method
from gmmfb.study.checks import obstacle

LONGEST_PERIOD = 32
_PERIODS = (1, 2, 3, 4, 6, 8, 12, 16, 24, LONGEST_PERIOD)  # For a report of any size.
_PILOT_PERIODS = (1, 2, 4, 8, 16, LONGEST_PERIOD)  # Those that NR has.
_USUAL_BYTES = range(6, 49)  # The best size lies well within these, so others are a last resort.
_RANKS = (1, 2, 4)
_FIRST_INTERVALS = 4
_OTHER_INTERVALS = (2, 8)  # With one, a Doppler report is one of eType II.
_FEWEST_BEAMS = 1 / 8  # Of the ports. Fewer are a last resort.
_THRIFTY_SHARES = (1, 1 / 2, 1 / 4, 1 / 8, 1 / 16)  # Of a budget, where pilots cost throughput.


def _keys_of(method: str) -> set[str]:
    found = find_method(method)
    return {*found.keys, *found.arguments, *found.uses}


def sized_as(candidate: Point) -> Point:
    """Return the setting on which the size of a candidate's reports is measured."""
    usual_bytes = candidate.report_bytes and SETTINGS["report_bytes"].default
    timing: dict[str, Any] = {"report_period": 1, "pilot_period": 1, "pilot_density": 1.0}
    return replace(
        candidate, report_bytes=usual_bytes, combining=candidate.combining and False, **timing
    )


def variants(point: Point, data: Dataset) -> list[Point]:
    """List the kinds of report that a point leaves open, each at its usual size and period."""
    ranks = sorted({min(rank, *data.train.shape[3:]) for rank in _RANKS})
    choices = {"max_rank": ranks, "combination": range(1, 10), "intervals": [_FIRST_INTERVALS]}
    found: dict[Point, None] = {}
    for name in find_method(point.method).members or [point.method]:
        method = find_method(name)
        if name != point.method and method.remembers and not point.predict:
            continue  # Doppler would be the only one to predict.
        has = _keys_of(name)
        blank: dict[str, Any] = {key: None for key in (*choices, "combining") if key not in has}
        plain = replace(point, method=name, budget=None, pilot_budget=None, free=(), **blank)
        for key in {"report_bytes", "combining"} & has & set(point.free):
            plain = replace(plain, **{key: SETTINGS[key].default})
        if "report_period" in point.free:
            plain = replace(plain, report_period=point.pilot_period)
        free = [key for key in choices if key in has and key in point.free]
        for values in itertools.product(*(choices[key] for key in free)):
            variant = replace(plain, **dict(zip(free, values, strict=True)))  # type: ignore[arg-type]
            if variant.max_rank and method.most_layers:  # Name the rank that it really has.
                variant = replace(
                    variant, max_rank=min(variant.max_rank, method.most_layers(variant))
                )
            found[variant] = None
    runnable = [variant for variant in found if obstacle(variant, data) is None]
    if not runnable:
        raise InvalidInputError(str(obstacle(next(iter(found)), data)))
    return runnable


def pilots_per_slot(point: Point, size: Size) -> float:
    """Return what a setting's pilots cost a cell."""
    per_burst = size.pilots * point.pilot_density
    if find_method(point.method).has_own_pilots:
        terminals = point.terminals if point.in_loop else 1
        return per_burst * terminals / point.report_period
    return per_burst / point.pilot_period


def pilot_settings(point: Point, data: Dataset, size: Size) -> list[Point]:
    """List the point under each beams, period and density that fill its budget of pilots.

    `size` is that of its first variant.
    """
    request = Request.of(point)
    if not (point.pilot_budget and size.pilots):
        return [point]
    has = _keys_of(point.method)
    has_own = request.method.has_own_pilots
    if defines(request.estimator.part, "cell_pilots"):
        has.discard("pilot_beams")
    free = {key for key in point.free if key in has or (key == "pilot_period" and not has_own)}
    n_tx = data.panel.n_tx
    all_beams: Sequence[Any] = range(n_tx, 0, -1) if "pilot_beams" in free else [point.pilot_beams]
    first = variants(point, data)[0]

    # Each way to send pilots that can run, with its cost at the longest report period allowed.
    costs = {}
    for period, density, beams in itertools.product(
        _PILOT_PERIODS if "pilot_period" in free else [point.pilot_period],
        DENSITIES if "pilot_density" in free else [point.pilot_density],
        all_beams,
    ):
        settings = {"pilot_beams": beams, "pilot_period": period, "pilot_density": density}
        if "report_period" in point.free:
            settings["report_period"] = period
        one = replace(first, **settings)
        burst = size._replace(pilots=beams) if "pilot_beams" in free else size
        slowest = LONGEST_PERIOD if has_own and "report_period" in point.free else one.report_period
        costs[one] = pilots_per_slot(replace(one, report_period=slowest), burst)

    def fullest(budget: float) -> list[Point]:
        by_timing = itertools.groupby(costs, lambda one: (one.pilot_period, one.pilot_density))
        kept: list[Point] = []
        for _, group in by_timing:
            fitting = (one for one in group if costs[one] <= budget and not obstacle(one, data))
            best = next(fitting, None)
            # Shorter periods and higher densities come first, and win with as many beams.
            if best and not any(
                (one.pilot_beams or 0) >= (best.pilot_beams or 0)
                and one.pilot_density >= best.pilot_density
                for one in kept
            ):
                kept.append(best)
        return kept

    shares = _THRIFTY_SHARES if experiment_of(point).charges_pilots else [1]
    found = dict.fromkeys(one for share in shares for one in fullest(share * point.pilot_budget))
    if not found:
        least = next(
            costs[one] for one in sorted(costs, key=costs.__getitem__) if not obstacle(one, data)
        )
        raise InvalidInputError(
            f"no setting of {point.method} fits a pilot_budget of {point.pilot_budget:g} a slot, "
            f"and the least is {math.ceil(1000 * least) / 1000:g}; raise it, or leave the pilots' "
            "beams, period and density open on tracks that are long enough"
        )
    usual = [one for one in found if (one.pilot_beams or n_tx) >= _FEWEST_BEAMS * n_tx]
    keys = ("pilot_beams", "pilot_period", "pilot_density", "report_period")
    return [replace(point, **{key: getattr(one, key) for key in keys}) for one in usual or found]


def _sizes_and_periods(point: Point, variant: Point, size: Size) -> Iterator[tuple[Point, float]]:
    """List a variant's sizes and periods, each with its bits a slot, the largest first."""
    has_any_size = "report_bytes" in point.free and variant.report_bytes is not None
    periods: Sequence[int] = [variant.report_period]
    if "report_period" in point.free:
        periods = _PERIODS if has_any_size else range(1, LONGEST_PERIOD + 1)
    beside = size.bits - 8 * (sized_as(variant).report_bytes or 0)
    for period in (one for one in periods if not one % variant.pilot_period):
        timed = replace(variant, report_period=period)
        if pilots_per_slot(timed, size) > (point.pilot_budget or math.inf) + 1e-9:
            continue
        for count in range(MOST_REPORT_BYTES, 0, -1) if has_any_size else [variant.report_bytes]:
            # A bound has no bits to limit.
            bits = 0 if math.isnan(beside) else (8 * (count or 0) + beside) / period
            if (
                not has_any_size
                or bits <= (point.budget or math.inf)
                or (count or 0) <= _USUAL_BYTES[0]
            ):
                yield replace(timed, report_bytes=count), bits


def within_budget(
    point: Point, kinds: Sequence[Point], sizes: Mapping[Point, Size], data: Dataset
) -> list[Point]:
    """List the settings of some variants that use a budget best: no more often or larger fits."""
    budget = point.budget or math.inf
    candidates: list[Point] = []
    least = math.inf
    for variant in kinds:
        settings = list(_sizes_and_periods(point, variant, sizes[sized_as(variant)]))
        by_size: dict[int | None, Point] = {}
        for _, of_period in itertools.groupby(settings, lambda pair: pair[0].report_period):
            largest = next((one for one, bits in of_period if bits <= budget), None)
            if largest and largest.report_bytes not in by_size and not obstacle(largest, data):
                by_size[largest.report_bytes] = largest
        usual = [one for size, one in by_size.items() if size in _USUAL_BYTES]
        candidates += usual or by_size.values()
        if not by_size:
            cheapest_first = sorted(settings, key=lambda pair: pair[1])
            runnable = (bits for one, bits in cheapest_first if obstacle(one, data) is None)
            least = min(least, next(runnable, math.inf))
    if not candidates:
        raise InvalidInputError(
            f"no setting of {point.method} fits a budget of {budget:g} bits a slot, and the least "
            f"is {math.ceil(100 * min(least, 1e9)) / 100:g}; raise the budget, or leave the size "
            "and the period open on tracks that are long enough"
        )
    # More intervals than slots would describe slots in which the next report is used.
    return [one for one in candidates if (one.intervals or 1) <= one.report_period] or candidates


def with_other_intervals(point: Point, candidate: Point, data: Dataset) -> list[Point]:
    """List the variants that differ from a Doppler report's in their intervals."""
    if not (candidate.intervals and "intervals" in point.free):
        return []
    others = (replace(candidate, intervals=count) for count in _OTHER_INTERVALS)  # type: ignore[arg-type]
    return [one for one in others if not obstacle(one, data)]


def with_combining(point: Point, candidate: Point, data: Dataset) -> list[Point]:
    """List the candidate with combining, if that is open and can change its reports."""
    is_open = "combining" in point.free and candidate.combining is False and point.in_loop
    can_differ = (candidate.max_rank or 1) < data.train.shape[3]
    combined = replace(candidate, combining=True)
    return [combined] if is_open and can_differ and not obstacle(combined, data) else []
