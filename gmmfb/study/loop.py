"""The closed loop, slot by slot: report, delay, schedule, send, acknowledge."""

import itertools
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, fields, replace
from functools import cache

import numpy as np

from bs_server.design.scheduling.beliefs import Belief
from bs_server.design.scheduling.reports import Schedule
from bs_server.design.scheduling.scheduler import FairShares
from common.channels.grids import evenly_spaced
from common.errors import InvalidInputError
from common.link.coding import block_errors
from common.link.mcs import EFFICIENCIES
from common.link.receiver import shared_sinrs
from common.mimo.rates import terminal_rates
from common.types import Complex, Integers, Real
from gmmfb.study.case import Case, Feedback
from gmmfb.study.data import digest_of
from gmmfb.study.fingerprints import fingerprint
from gmmfb.study.kept import Arrays
from gmmfb.study.knowledge import USUAL_ERRORS, Errors, beliefs_of, learn_errors
from gmmfb.study.live import Acks, Cells, Decide, live_cells
from gmmfb.study.outputs import costs, feedback_of
from gmmfb.study.registry import TURNS_SUFFIX, Method

# Fairness takes time to settle, and the outer loop longer, so a cell runs for at least this long.
_SLOTS_PER_TERMINAL = {"shannon": 4, "nr": 8}
_FEWEST_SLOTS = 40
_ACK_STREAM = 6  # Beside the seed.

_TUNING_TERMINALS = 100
_CAUTIONS = 2.0 ** np.arange(-3, 6)
# A change of caution must raise the mean log rate by this much. Lost blocks make that noisy.
_LEAST_GAINS = {"shannon": 0.0, "nr": 0.03}
_RATE_FLOOR = 1e-3  # In bit/s/Hz, so that a terminal that got nothing has a finite logarithm.
_THROUGHPUT_FLOOR = 1e-2  # The same under NR's link, where one out of coverage gets nothing.


@dataclass(frozen=True, eq=False)
class _Totals:
    """Each terminal's means over the slots, (cells, terminals). Rates are in bit/s/Hz.

    Attributes:
        rate: Shannon's.
        expected: what the scheduler expected.
        throughput: NR's, under the MCS that the scheduler chose.
        ideal: NR's, under the best MCS.
        blocks: those sent.
        lost_blocks: those expected to be lost.
    """

    rate: Real
    expected: Real
    throughput: Real
    ideal: Real
    blocks: Real
    lost_blocks: Real


def _local_cells(case: Case, beliefs: dict[int, Belief], caution: float | None) -> Cells:
    """Return what opens cells in this process. Without a `caution`, the terminals take turns."""
    held = case.timing.held
    delay = case.point.delay or 0

    @contextmanager
    def cell(first_samples: Integers) -> Iterator[Decide]:
        turns = itertools.cycle(range(len(first_samples)))
        scheduler = FairShares(case.bands.shape[1], case.panel.n_tx, caution or 1, case.point.link)

        def decide(samples: Integers, acks: Acks) -> Schedule:
            scheduler.state.acknowledge(acks)
            if caution is None:
                terminal = next(turns)
                return scheduler.serve_alone(terminal, beliefs[held[samples[terminal]]])
            reported = {terminal: beliefs[sample] for terminal, sample in enumerate(held[samples])}
            return scheduler.serve(reported, ages=dict(enumerate(delay + samples - held[samples])))

        yield decide

    return cell


def _send(
    schedule: Schedule,
    bands: Complex,
    noise_variance: float,
    totals: _Totals,
    cell: int,
    rng: np.random.Generator,
) -> Acks:
    """Send a slot over the served terminals' `bands`, add it to `totals`, and return the acks."""
    served = (cell, schedule.terminals)
    noise_variances = np.full(len(bands), noise_variance)
    rates = terminal_rates(bands.swapaxes(0, 1), schedule.precoders.swapaxes(0, 1), noise_variances)
    totals.rate[served] += rates.mean(axis=0)
    totals.expected[served] += schedule.expected_rates
    if schedule.mcs is None:
        return {}

    layers = np.array(schedule.layers)
    errors = block_errors(shared_sinrs(bands, schedule.precoders, noise_variance), layers)
    throughputs = layers[:, None] * EFFICIENCIES * (1 - errors)  # (served, every MCS)
    chosen = (np.arange(len(layers)), schedule.mcs)
    totals.throughput[served] += throughputs[chosen]
    totals.ideal[served] += throughputs.max(axis=1)
    totals.blocks[served] += 1
    totals.lost_blocks[served] += errors[chosen]
    is_received = rng.random(len(layers)) >= errors[chosen]
    return dict(zip(schedule.terminals, is_received.tolist(), strict=True))


def _run(case: Case, cells: Cells) -> _Totals:
    """Fill as many cells as the tracks allow, and run each.

    Fairness needs more slots than a track has, so their slots after the warm-up are played several
    times.
    """
    tracks, track_length = case.grid.shape[:2]
    terminals = case.point.terminals
    delay = case.point.delay or 0
    usable_slots = track_length - delay - case.point.warm_up
    # A whole number of rounds, so that terminals which take turns get equal shares.
    rounds = max(
        _SLOTS_PER_TERMINAL[case.point.link],
        math.ceil(max(_FEWEST_SLOTS, usable_slots) / terminals),
    )
    slots = rounds * terminals

    sums = np.zeros((len(fields(_Totals)), tracks // terminals, terminals))
    totals = _Totals(*sums)
    rng = np.random.default_rng([case.seed, _ACK_STREAM])
    for cell, members in enumerate(np.arange(sums[0].size).reshape(-1, terminals)):
        acks: Acks = {}
        with cells(members * track_length) as decide:
            for reported_slot in case.point.warm_up + np.arange(slots) % usable_slots:
                schedule = decide(members * track_length + reported_slot, acks)
                # The precoders meet the channel `delay` slots after it was reported.
                bands = case.grid[members[schedule.terminals], reported_slot + delay]
                acks = (
                    _send(schedule, bands, case.noise_variance, totals, cell, rng)
                    if len(bands)
                    else {}
                )
    return _Totals(*(sums / slots))


def _tuning_case(case: Case) -> Case | None:
    """Return uplink cells that are like the case's; None if there are none."""
    grid = case.uplink_tracks()
    point = case.point
    if point.fewest_slots > grid.shape[1]:  # The uplink has no tracks that are long enough.
        point = point.timeless()
    whole_cells = min(max(_TUNING_TERMINALS, point.terminals), len(grid)) // point.terminals
    if not whole_cells or grid.shape[2] != case.grid.shape[2]:
        return None
    members = evenly_spaced(len(grid), whole_cells * point.terminals)
    return case.on(grid[members, : point.fewest_slots], point)


def _tuned_caution(uplink: Case, beliefs: dict[int, Belief]) -> float:
    """Find the caution that is proportionally fairest on uplink channels, by climbing from 1."""

    @cache
    def fairness(step: int) -> float:
        totals = _run(uplink, _local_cells(uplink, beliefs, _CAUTIONS[step]))
        if uplink.point.link == "nr":
            return float(np.log(totals.throughput + _THROUGHPUT_FLOOR).mean())
        return float(np.log(totals.rate + _RATE_FLOOR).mean())

    step = int(np.searchsorted(_CAUTIONS, 1))
    while True:
        neighbours = range(max(step - 1, 0), min(step + 2, len(_CAUTIONS)))
        best = max(neighbours, key=fairness)
        if fairness(best) <= fairness(step) + _LEAST_GAINS[uplink.point.link]:
            return float(_CAUTIONS[step])
        step = best


def _shared_feedback(case: Case, method: Method) -> Feedback:
    """Run a method once for its scheduled terminals and for those that take turns."""
    point = replace(case.point, method=case.point.method.removesuffix(TURNS_SUFFIX))
    key = ("feedback", repr(point), fingerprint(method.function), digest_of(case.grid))
    return case.memo.once(key, lambda: feedback_of(case, method))


def _learned_on_uplink(case: Case, method: Method) -> tuple[Errors, float | None]:
    """Return a method's errors, and the scheduler's caution for it unless it takes turns."""
    uplink = _tuning_case(case)
    if uplink is None:
        return USUAL_ERRORS, None if method.takes_turns else 1.0
    feedback = _shared_feedback(uplink, method)
    errors = learn_errors(uplink, feedback)
    if method.takes_turns:
        return errors, None
    beliefs, _ = beliefs_of(uplink, feedback, errors)
    return errors, _tuned_caution(uplink, beliefs)


def measure_loop(case: Case, method: Method) -> Arrays:
    """Run the closed loop. Return each cell's rate and each terminal's, with what they cost."""
    errors, caution = _learned_on_uplink(case, method)
    feedback = _shared_feedback(case, method)
    beliefs, gain_bits = beliefs_of(case, feedback, errors)
    if case.url and caution:
        if feedback.sent is None:
            raise InvalidInputError(
                f"a base station does not take the reports of {case.point.method}; drop --url, or "
                "use the methods gmm, tuned, refined-y or differential-y"
            )
        with live_cells(case, feedback.sent, caution) as cells:
            totals = _run(case, cells)
    else:
        totals = _run(case, _local_cells(case, beliefs, caution))

    values = costs(case, feedback)
    values["cell_rate"] = totals.rate.sum(axis=1)
    values["terminal_rate"] = totals.rate.ravel()
    values["expected_rate"] = totals.expected.sum(axis=1)
    values["terminal_expected"] = totals.expected.ravel()
    if case.point.link == "nr":
        values["cell_throughput"] = totals.throughput.sum(axis=1)
        values["terminal_throughput"] = totals.throughput.ravel()
        values["ideal_throughput"] = totals.ideal.sum(axis=1)
        values["terminal_ideal"] = totals.ideal.ravel()
        values["terminal_block_errors"] = (
            totals.lost_blocks / np.maximum(totals.blocks, 1e-30)
        ).ravel()
        values["block_errors"] = totals.lost_blocks.sum(axis=1) / np.maximum(
            totals.blocks.sum(axis=1), 1e-30
        )
    if caution:
        values["caution"] = np.array([caution])
    # Only a scheduler and link adaptation need the gains.
    if "mean_bits" in values and (caution or case.point.link == "nr"):
        values["mean_bits"] = values["mean_bits"] + gain_bits
    return values
