"""The closed loop, slot by slot: report, delay, schedule, true rate."""

import itertools
import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import cache
from typing import NamedTuple, TypeAlias

import numpy as np

from bs_server.design.scheduling.beliefs import Belief, belief_from_precoders, belief_from_report
from bs_server.design.scheduling.reports import Schedule
from bs_server.design.scheduling.scheduler import FairShares, alone
from common.channels.grids import evenly_spaced
from common.errors import InvalidInputError
from common.mimo.rates import terminal_rates
from common.protocol.index import GAIN_BITS, gain_level, gain_power
from common.types import Complex, Integers, Real
from gmmfb.study.case import Arrays, Case, Feedback
from gmmfb.study.live import live_cells
from gmmfb.study.outputs import costs, feedback_of
from gmmfb.study.registry import Method

Decide: TypeAlias = Callable[[Integers], Schedule]
"""From the samples that each terminal has just reported on, to a slot, with positions for names."""
Cells: TypeAlias = Callable[[], AbstractContextManager[Decide]]
"""Opens a cell of new terminals."""

# Fairness takes time to settle, so a cell runs for at least this long.
_SLOTS_PER_TERMINAL = 4
_FEWEST_SLOTS = 40

_TUNING_TERMINALS = 100
_CAUTIONS = 2.0 ** np.arange(-3, 6)
_RATE_FLOOR = 1e-3  # In bit/s/Hz, so that a terminal that got nothing has a finite logarithm.


class _Rates(NamedTuple):
    """Each terminal's mean rate in bit/s/Hz, (cells, terminals): true, and as was expected."""

    true: Real
    expected: Real


def _belief_from_precoders(band: Complex, padded: Complex, noise_variance: float) -> Belief:
    """Read a terminal's precoders, with a gain level for each layer that it measures on `band`."""
    precoders = padded[..., padded.any(axis=(0, 1))]
    beams = precoders / np.maximum(np.linalg.norm(precoders, axis=1, keepdims=True), 1e-30)
    # A level stands for a layer's |H v|^2 as a share of the energy of a channel of mean power.
    mean_energy = band[0].size
    layer_gains = (np.abs(band @ beams) ** 2).sum(axis=1).mean(axis=0) / mean_energy
    levels = np.array([gain_level(gain) for gain in layer_gains])
    return belief_from_precoders(precoders, gain_power(levels) * mean_energy / noise_variance)


def _beliefs(case: Case, feedback: Feedback) -> tuple[list[Belief], float]:
    """Return what the base station makes of each sample's report, and the mean bits for gains."""
    if sent := feedback.sent:
        beliefs = [
            belief_from_report(sent.model, body, case.point.snr_db, gain)
            for body, gain in zip(sent.bodies, sent.gains.tolist(), strict=True)
        ]
        return beliefs, GAIN_BITS

    known_bands = case.bands if feedback.estimates is None else feedback.estimates
    beliefs = [
        _belief_from_precoders(band, precoders, case.noise_variance)
        for band, precoders in zip(known_bands, feedback.precoders, strict=True)
    ]
    mean_rank = float(np.mean([belief.alone.shape[2] for belief in beliefs]))
    return beliefs, GAIN_BITS * mean_rank


def _local_cells(case: Case, beliefs: list[Belief], delay: int, caution: float | None) -> Cells:
    """Return what opens cells in this process. Without a `caution`, the terminals take turns."""
    subbands = case.bands.shape[1]

    @contextmanager
    def cell() -> Iterator[Decide]:
        turns = itertools.cycle(range(case.point.terminals))
        scheduler = FairShares(subbands, caution or 1)

        def decide(samples: Integers) -> Schedule:
            if caution is None:
                terminal = next(turns)
                return alone(terminal, beliefs[samples[terminal]], subbands)
            reported = {terminal: beliefs[sample] for terminal, sample in enumerate(samples)}
            return scheduler.serve(reported, ages=dict.fromkeys(reported, delay))

        yield decide

    return cell


def _run(case: Case, cells: Cells, delay: int) -> _Rates:
    """Fill as many cells as the tracks allow, and run each.

    Fairness needs more slots than a track has, so the tracks are played several times.
    """
    tracks, track_length = case.grid.shape[:2]
    terminals = case.point.terminals
    usable_slots = track_length - delay
    # A whole number of rounds, so that terminals which take turns get equal shares.
    rounds = max(_SLOTS_PER_TERMINAL, math.ceil(max(_FEWEST_SLOTS, usable_slots) / terminals))
    slots = rounds * terminals

    true, expected = np.zeros((2, tracks // terminals, terminals))
    for cell, members in enumerate(np.arange(true.size).reshape(true.shape)):
        with cells() as decide:
            for reported_slot in np.arange(slots) % usable_slots:
                schedule = decide(members * track_length + reported_slot)
                served = schedule.terminals
                # The precoders meet the channel `delay` slots later: (subbands, served, ...).
                channels = case.grid[members[served], reported_slot + delay].swapaxes(0, 1)
                precoders = schedule.precoders.swapaxes(0, 1)
                rates = terminal_rates(
                    channels, precoders, np.full(len(served), case.noise_variance)
                )
                true[cell, served] += rates.mean(axis=0) / slots
                expected[cell, served] += np.array(schedule.expected_rates) / slots
    return _Rates(true, expected)


def _tuned_caution(case: Case, method: Method) -> float:
    """Find the caution that is proportionally fairest on uplink channels, by climbing from 1."""
    grid = case.uplink_tracks()
    terminals = case.point.terminals
    delay = case.point.delay or 0
    if delay >= grid.shape[1]:  # The uplink has no tracks that are long enough.
        delay = 0
    whole_cells = min(max(_TUNING_TERMINALS, terminals), len(grid)) // terminals
    if not whole_cells or grid.shape[2] != case.grid.shape[2]:
        return 1.0
    uplink = case.on(grid[evenly_spaced(len(grid), whole_cells * terminals), : delay + 1])
    beliefs, _ = _beliefs(uplink, feedback_of(uplink, method))

    @cache
    def fairness(step: int) -> float:
        rates = _run(uplink, _local_cells(uplink, beliefs, delay, _CAUTIONS[step]), delay)
        return float(np.log(rates.true + _RATE_FLOOR).mean())

    step = int(np.searchsorted(_CAUTIONS, 1))
    while True:
        neighbours = range(max(step - 1, 0), min(step + 2, len(_CAUTIONS)))
        best = max(neighbours, key=fairness)
        if best == step:
            return float(_CAUTIONS[step])
        step = best


def measure_loop(case: Case, method: Method) -> Arrays:
    """Run the closed loop. Return each cell's rate and each terminal's, with what they cost."""
    delay = case.point.delay or 0
    caution = None if method.takes_turns else _tuned_caution(case, method)
    feedback = feedback_of(case, method)
    beliefs, gain_bits = _beliefs(case, feedback)
    if case.url and caution:
        if feedback.sent is None:
            raise InvalidInputError(
                f"a base station does not take the reports of {case.point.method}; drop --url, or "
                "use the methods gmm, tuned and refined-y or refined-h"
            )
        with live_cells(case.url, feedback.sent, case.point, caution) as cells:
            rates = _run(case, cells, delay)
    else:
        rates = _run(case, _local_cells(case, beliefs, delay, caution), delay)

    values = costs(feedback)
    values["cell_rate"] = rates.true.sum(axis=1)
    values["terminal_rate"] = rates.true.ravel()
    values["expected_rate"] = rates.expected.sum(axis=1)
    if caution:
        values["caution"] = np.array([caution])
        if "mean_bits" in values:  # Only a scheduler needs the gains.
            values["mean_bits"] = values["mean_bits"] + gain_bits
    return values
