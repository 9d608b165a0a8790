"""The air: from a schedule to each terminal's SINRs, its block's fate, and its rates."""

from dataclasses import dataclass, fields

import numpy as np

from bs_server.design.scheduling.reports import Schedule
from common.link.coding import block_errors
from common.link.mcs import EFFICIENCIES
from common.link.receiver import shared_sinrs
from common.mimo.rates import terminal_rates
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


def transmit(schedule: Schedule, channels: Complex) -> Rates:
    """Send a slot over the served terminals' channels, which are scaled to noise of variance 1."""
    served = len(channels)
    precoders = schedule.precoders.astype(np.complex64)  # As a base station hands them out.
    rates = Rates.zeros(served)
    by_subband = terminal_rates(channels.swapaxes(0, 1), precoders.swapaxes(0, 1), np.ones(served))
    rates.shannon[:] = by_subband.mean(axis=0)
    rates.expected[:] = schedule.expected_rates
    if schedule.mcs is not None:
        layers = np.array(schedule.layers)
        errors = block_errors(shared_sinrs(channels, precoders, 1.0), layers)
        throughputs = layers[:, None] * EFFICIENCIES * (1 - errors)  # (served, every MCS)
        chosen = (np.arange(served), schedule.mcs)
        rates.throughput[:] = throughputs[chosen]
        rates.ideal[:] = throughputs.max(axis=1)
        rates.blocks[:] = 1
        rates.lost_blocks[:] = errors[chosen]
        rates.top_blocks[:] = np.equal(schedule.mcs, len(EFFICIENCIES) - 1)
    return rates
