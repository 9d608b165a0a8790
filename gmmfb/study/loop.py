"""The closed loop, slot by slot: report, delay, schedule, true rate."""

import itertools
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import TypeAlias

import numpy as np

from bs_server.design.scheduling.beliefs import Belief, belief_from_precoders, belief_from_report
from bs_server.design.scheduling.reports import Schedule
from bs_server.design.scheduling.scheduler import FairShares, alone
from common.channels.grids import evenly_spaced
from common.errors import InvalidInputError
from common.mimo.rates import terminal_rates
from common.protocol.index import GAIN_BITS, gain_level, gain_power
from common.types import Integers, Real
from gmmfb.study.case import Arrays, Case, Feedback
from gmmfb.study.live import live_cells
from gmmfb.study.outputs import costs, feedback_of
from gmmfb.study.registry import Method

Decide: TypeAlias = Callable[[Integers], Schedule]
"""From the samples that each terminal has just reported on, to a slot, with positions for names."""
Cells: TypeAlias = Callable[[], AbstractContextManager[Decide]]
"""Opens a cell of new terminals."""

_SLOTS_PER_TERMINAL, _FEWEST_SLOTS = 4, 40
_TUNING_TERMINALS, _CAUTIONS = 100, 2.0 ** np.arange(-3, 6)


def _beliefs(case: Case, feedback: Feedback) -> tuple[list[Belief], float]:
    """What the base station makes of each sample's report, and the mean bits spent on gains."""
    if sent := feedback.sent:
        reports = zip(sent.bodies, sent.gains.tolist(), strict=True)
        return [
            belief_from_report(sent.model, body, case.point.snr_db, gain) for body, gain in reports
        ], GAIN_BITS
    beliefs, known = [], case.bands if feedback.estimates is None else feedback.estimates
    for band, padded in zip(known, feedback.precoders, strict=True):
        precoders, size = padded[..., padded.any(axis=(0, 1))], band[0].size
        beams = precoders / np.maximum(np.linalg.norm(precoders, axis=1, keepdims=True), 1e-30)
        levels = [*map(gain_level, (np.abs(band @ beams) ** 2).sum(axis=1).mean(axis=0) / size)]
        beliefs.append(
            belief_from_precoders(
                precoders, gain_power(np.array(levels)) * size / case.noise_variance
            )
        )
    return beliefs, GAIN_BITS * float(np.mean([one.alone.shape[2] for one in beliefs]))


def _local_cells(case: Case, beliefs: list[Belief], delay: int, caution: float | None) -> Cells:
    """Without a `caution`, the terminals take turns."""

    @contextmanager
    def cell() -> Iterator[Decide]:
        subbands, turns = case.bands.shape[1], itertools.cycle(range(case.point.terminals))
        shares = FairShares(subbands, caution or 1)

        def decide(samples: Integers) -> Schedule:
            if caution is None:
                return alone(turn := next(turns), beliefs[samples[turn]], subbands)
            known = {at: beliefs[sample] for at, sample in enumerate(samples)}
            return shares.serve(known, dict.fromkeys(known, delay))

        yield decide

    return cell


def _run(case: Case, cells: Cells, delay: int) -> tuple[Real, Real]:
    """(groups, terminals): each terminal's mean true rate, and what the scheduler expected.

    Fairness needs more slots than a track has, so the tracks are played several times.
    """
    (tracks, length), count = case.grid.shape[:2], case.point.terminals
    slots = count * max(_SLOTS_PER_TERMINAL, -(-max(_FEWEST_SLOTS, length - delay) // count))
    true, expected = np.zeros((2, tracks // count, count))
    for group, members in enumerate(np.arange(true.size).reshape(true.shape)):
        with cells() as decide:
            for moment in np.arange(slots) % (length - delay):
                slot = decide(members * length + moment)
                channels = case.grid[members[slot.terminals], moment + delay].swapaxes(0, 1)
                noise = np.full(len(slot.terminals), case.noise_variance)
                rates = terminal_rates(channels, slot.precoders.swapaxes(0, 1), noise)
                true[group, slot.terminals] += rates.mean(axis=0) / slots
                expected[group, slot.terminals] += np.array(slot.expected_rates) / slots
    return true, expected


def _tuned_caution(case: Case, method: Method) -> float:
    """The factor that is proportionally fairest on uplink channels, found by climbing from 1."""
    grid, count, delay = case.uplink_tracks(), case.point.terminals, case.point.delay or 0
    delay *= grid.shape[1] > delay
    wanted = min(max(_TUNING_TERMINALS, count), len(grid)) // count * count
    if not wanted or grid.shape[2] != case.grid.shape[2]:
        return 1.0
    uplink = case.on(grid[evenly_spaced(len(grid), wanted), : delay + 1])
    beliefs, merits = _beliefs(uplink, feedback_of(uplink, method))[0], dict[int, float]()
    best = int(np.searchsorted(_CAUTIONS, 1))
    while untried := {best - 1, best, best + 1} & set(range(len(_CAUTIONS))) - set(merits):
        for at in untried:
            rates = _run(uplink, _local_cells(uplink, beliefs, delay, _CAUTIONS[at]), delay)[0]
            merits[at] = np.log(rates + 1e-3).mean()
        best = max(sorted(merits), key=merits.__getitem__)
    return float(_CAUTIONS[best])


def measure_loop(case: Case, method: Method) -> Arrays:
    """Each group's cell rate and each terminal's rate, with what they cost."""
    delay, url = case.point.delay or 0, case.url
    caution = None if method.takes_turns else _tuned_caution(case, method)
    feedback = feedback_of(case, method)
    beliefs, gain_bits = _beliefs(case, feedback)
    if url and caution:
        if feedback.sent is None:
            raise InvalidInputError(
                f"a base station does not take the reports of {case.point.method}; drop --url, or "
                "use the methods gmm, tuned and refined-y or refined-h"
            )
        with live_cells(url, feedback.sent, case.point, caution) as cells:
            true, expected = _run(case, cells, delay)
    else:
        true, expected = _run(case, _local_cells(case, beliefs, delay, caution), delay)
    arrays = costs(feedback) | {"cell_rate": true.sum(axis=1), "terminal_rate": true.ravel()}
    if caution and "mean_bits" in arrays:
        arrays["mean_bits"] = arrays["mean_bits"] + gain_bits
    arrays["expected_rate"] = expected.sum(axis=1)
    return arrays | ({"caution": np.array([caution])} if caution else {})
