"""The air: from a schedule to each terminal's SINRs, its block's fate, and its rates."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from bs_server.design.scheduling.reports import Schedule
from common.link.coding import block_errors
from common.link.mcs import EFFICIENCIES
from common.link.merit import expected_rates
from common.link.receiver import behind_interference, layer_sinrs
from common.types import Complex, Real


@dataclass(frozen=True, eq=False)
class Rates:
    """What some terminals get in a slot, or on the mean, (terminals,). Rates are in bit/s/Hz.

    Attributes:
        shannon: Shannon's.
        expected: what the scheduler expected.
        throughput: NR's, under the MCS that the scheduler chose.
        ideal: NR's, under the best MCS.
        blocks: those sent.
        lost_blocks: those expected to be lost.
        top_blocks: those sent at the highest MCS.
    """

    shannon: Real
    expected: Real
    throughput: Real
    ideal: Real
    blocks: Real
    lost_blocks: Real
    top_blocks: Real

    @classmethod
    def zeros(cls, terminals: int) -> "Rates":
        """Return the rates of terminals that have got nothing."""
        return cls(*np.zeros((len(fields(cls)), terminals)))

    def add(self, places: list[int], other: "Rates", weight: float) -> None:
        """Add the rates of the terminals at some places."""
        for name, values in vars(other).items():
            getattr(self, name)[places] += weight * values


def transmit(schedules: Sequence[Schedule], channels: Sequence[Complex]) -> list[Rates]:
    """Send a slot in several cells, each of which serves somebody.

    Args:
        schedules: each cell's.
        channels: for each cell, those of the terminals that it serves, in noise of variance 1.
    """
    if not schedules:
        return []
    # All cells' terminals in one batch: (served, subbands, n_rx, layers), padded with zeros.
    layers = np.array([count for schedule in schedules for count in schedule.layers])
    widest = max(schedule.precoders.shape[3] for schedule in schedules)
    effective = np.zeros((len(layers), *channels[0].shape[1:3], widest), complex)
    ends = itertools.accumulate((len(schedule.terminals) for schedule in schedules), initial=0)
    cells = list(itertools.starmap(slice, itertools.pairwise(ends)))
    for cell, schedule, of_cell in zip(cells, schedules, channels, strict=True):
        precoders = schedule.precoders.astype(np.complex64)  # As a base station hands them out.
        effective[cell, ..., : precoders.shape[3]] = behind_interference(of_cell, precoders)

    rates = Rates.zeros(len(layers))
    rates.shannon[:] = expected_rates(effective, "shannon")
    rates.expected[:] = [rate for schedule in schedules for rate in schedule.expected_rates]
    if mcs := [one for schedule in schedules for one in schedule.mcs or ()]:
        errors = block_errors(layer_sinrs(effective), layers)
        throughputs = layers[:, None] * EFFICIENCIES * (1 - errors)  # (served, every MCS)
        chosen = (np.arange(len(layers)), mcs)
        rates.throughput[:] = throughputs[chosen]
        rates.ideal[:] = throughputs.max(axis=1)
        rates.blocks[:] = 1
        rates.lost_blocks[:] = errors[chosen]
        rates.top_blocks[:] = np.equal(mcs, len(EFFICIENCIES) - 1)
    return [Rates(*(values[cell] for values in vars(rates).values())) for cell in cells]
