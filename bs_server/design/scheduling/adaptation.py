"""Link adaptation: from the SINRs that are expected to each terminal's MCS.

`outer_loop.py` corrects those expectations. Shannon's link has no MCS, and needs neither.
"""

from collections.abc import Sequence
from dataclasses import replace

from bs_server.design.scheduling.beliefs import Belief
from bs_server.design.scheduling.reports import Schedule
from common.link.coding import choose_mcs, smooth_throughput
from common.link.mcs import EFFICIENCIES, TARGET_ERRORS
from common.link.names import Link
from common.types import Real

_LEAST_ALONE_RATE = 0.8 * EFFICIENCIES[0]  # In bit/s/Hz.


def rate_alone(belief: Belief, factor: float, link: Link) -> float:
    """Return what a terminal would get in a slot of its own, with `factor` on its SINRs."""
    if link == "shannon":
        return belief.alone.rate
    sinrs = belief.alone.sinrs * factor
    rate = float(smooth_throughput(sinrs, sinrs.shape[1]))
    # A terminal that would lose most blocks even at the lowest MCS is out of coverage.
    return rate if rate > _LEAST_ALONE_RATE else 0.0


def with_mcs(slot: Schedule, sinrs: Sequence[Real], link: Link) -> Schedule:
    """Give each served terminal the MCS that its expected SINRs, (subbands, layers), allow."""
    if link == "shannon":
        return slot
    mcs = [int(choose_mcs(of_terminal, of_terminal.shape[1])) for of_terminal in sinrs]
    rates = (1 - TARGET_ERRORS) * EFFICIENCIES[mcs] * slot.layers
    return replace(slot, mcs=mcs, expected_rates=rates.tolist())
