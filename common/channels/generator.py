"""Paired uplink and downlink channels for the paper's urban macro cell."""

from dataclasses import dataclass

import numpy as np

from common.channels.uma.coefficients import channel_matrices
from common.channels.uma.large_scale import draw_large_scale
from common.channels.uma.layout import drop_terminals
from common.channels.uma.rays import draw_rays
from common.errors import InvalidInputError
from common.parallel import blocks, parallel_map
from common.types import Booleans, Complex, Real

UPLINK_GHZ, DOWNLINK_GHZ = 2.53, 2.73
_BLOCK = 200


@dataclass(frozen=True, eq=False)
class ChannelPairs:
    """Both links of some terminals. Path gain and shadowing are removed; antenna gain is not.

    Attributes:
        uplink: (samples, n_rx, n_tx), already transposed into the downlink orientation.
        downlink: (samples, n_rx, n_tx).
        los: (samples,): whether the outdoor part of the link is line-of-sight.
        indoor: (samples,).
        position: (samples, 3), in metres from the foot of the mast; x is the boresight.
    """

    uplink: Complex
    downlink: Complex
    los: Booleans
    indoor: Booleans
    position: Real


def generate_channels(
    samples: int,
    rng: np.random.Generator,
    *,
    array: tuple[int, int] = (8, 4),
    n_rx: int = 16,
    sector: tuple[float, float] = (-60.0, 60.0),
) -> ChannelPairs:
    """Draw independent terminals from TR 38.901 v16.1 UMa, at 2.53 and 2.73 GHz.

    Args:
        array: the base station's (n_h, n_v).
        n_rx: elements of each terminal's horizontal line.
        sector: the range of the terminals' azimuths, in degrees from the boresight.
    """
    if min(samples, n_rx, *array) < 1:
        raise InvalidInputError(
            f"cannot generate {samples} channels for array {array} and {n_rx} terminal antennas; "
            "every size must be at least 1"
        )
    if not -180 <= sector[0] <= sector[1] <= 180:
        raise InvalidInputError(f"sector is {sector}; give rising azimuths within +-180 degrees")
    everyone = drop_terminals(samples, sector, rng)
    links = [np.empty((samples, n_rx, array[0] * array[1]), np.complex64) for _ in range(2)]
    outdoor = ~everyone.indoor
    states = {"o2i": ~outdoor, "los": outdoor & everyone.los, "nlos": outdoor & ~everyone.los}
    work = []
    for state, chosen in states.items():
        members = np.flatnonzero(chosen)
        work += [(state, members[block]) for block in blocks(len(members), _BLOCK)]
    generators = rng.spawn(len(work))

    def fill(number: int) -> None:
        (state, members), own = work[number], generators[number]
        drop = everyone[members]
        rays = draw_rays(drop, draw_large_scale(drop, state, own), state, own)
        pair = channel_matrices(rays, drop.heading, array, n_rx, (UPLINK_GHZ, DOWNLINK_GHZ), own)
        links[0][members], links[1][members] = pair

    parallel_map(fill, range(len(work)))
    return ChannelPairs(links[0], links[1], everyone.los, everyone.indoor, everyone.position)
