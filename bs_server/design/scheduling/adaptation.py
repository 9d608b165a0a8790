"""Link adaptation: from the SINRs that are expected to each terminal's MCS.

`outer_loop.py` corrects those expectations. Shannon's link has no MCS, and needs neither.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from bs_server.design.scheduling.beliefs import Belief
from bs_server.design.scheduling.reports import Schedule
from common.link.coding import choose_mcs, smooth_throughput
from common.link.mcs import EFFICIENCIES, TARGET_ERRORS
from common.link.names import Link
from common.types import Real

_LEAST_ALONE_RATE = 0.8 * EFFICIENCIES[0]  # In bit/s/Hz.


def _by_shape(function: Callable[[Real, int], Real], sinrs: Sequence[Real]) -> Real:
    """Apply a function of codewords to each terminal's SINRs, in one call for each shape."""
    results = np.zeros(len(sinrs))
    for shape in {of_terminal.shape for of_terminal in sinrs}:
        places = [place for place, of_terminal in enumerate(sinrs) if of_terminal.shape == shape]
        results[places] = function(np.array([sinrs[place] for place in places]), shape[1])
    return results


def rates_alone(beliefs: Sequence[Belief], factors: Sequence[float], link: Link) -> Real:
    """Return what terminals would get in slots of their own, with `factors` on their SINRs."""
    if link == "shannon":
        return np.array([belief.alone.rate for belief in beliefs])
    sinrs = [belief.alone.sinrs * factor for belief, factor in zip(beliefs, factors, strict=True)]
    rates = _by_shape(smooth_throughput, sinrs)
    # A terminal that would lose most blocks even at the lowest MCS is out of coverage.
    return np.where(rates > _LEAST_ALONE_RATE, rates, 0.0)


def with_mcs(slot: Schedule, sinrs: Sequence[Real], link: Link) -> Schedule:
    """Give each served terminal the MCS that its expected SINRs, (subbands, layers), allow."""
    if link == "shannon":
        return slot
    mcs = _by_shape(choose_mcs, sinrs).astype(int).tolist()
    rates = (1 - TARGET_ERRORS) * EFFICIENCIES[mcs] * slot.layers
    return replace(slot, mcs=mcs, expected_rates=rates.tolist())
