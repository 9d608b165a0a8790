"""Find the rate of files at which a method uses a given share of a network's resources."""

from collections.abc import Callable
from functools import partial

import numpy as np

from common.errors import InvalidInputError
from gmmfb.channels.users import Network
from gmmfb.config.settings import Point
from gmmfb.fitting.disk_cache import Arrays
from gmmfb.simulator.traffic import Traffic

# The use of resources grows a little faster than the rate of files, since they interfere.
_USE_EXPONENT = 1.15
_FIRST_GUESS = 1.45 / 720  # Files a second for each kHz, at which a cell would be always busy.
_DROPS = 2
_CELL_SECONDS = 16  # Of each of those, summed over the cells.
_ROUNDS = 6
_NEAR_ENOUGH = 0.2  # From a use that is off by this share, the exponent gives the rest.
_SATURATED = 0.95


def guessed_rate(load: float, network: Network) -> float:
    """Return about the files a second that give a load."""
    bandwidth_khz = network.band_shape[0] * network.units.subband_khz
    return _FIRST_GUESS * bandwidth_khz * load ** (1 / _USE_EXPONENT)


def arrival_rate_for(
    point: Point, network: Network, play: Callable[[list[Traffic]], list[Arrays]]
) -> float:
    """Let `play` run short drops of other terminals, until they have about the point's load."""
    assert point.load is not None
    seconds = _CELL_SECONDS / network.cells
    rate = guessed_rate(point.load, network)
    traffic = partial(Traffic, seconds, use="pace", slot_seconds=network.units.slot_seconds)
    for _ in range(_ROUNDS):
        drops = play([traffic(rate, drop=drop) for drop in range(_DROPS)])
        use = np.mean([drop["used_slots"] / drop["offered_slots"] for drop in drops])
        # Going by the files that really came takes their chance out of the result.
        came = np.mean([len(drop["throughputs"]) for drop in drops]) / _CELL_SECONDS
        if use > max(_SATURATED, point.load) or not (use and came):
            rate *= 0.4 if use > _SATURATED else 4
            continue
        rate = float(came * (point.load / use) ** (1 / _USE_EXPONENT))
        if abs(use / point.load - 1) < _NEAR_ENOUGH:
            return float(f"{rate:.3g}")
    raise InvalidInputError(
        f"no rate of files made {point.method} use {100 * point.load:.3g}% of the resources, and "
        f"the last gave {100 * use:.3g}%; give another load, or files_per_second in its place"
    )
