"""Paired uplink and downlink channels for an urban macro cell."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from common.channels.uma.coefficients import Link, channel_grids
from common.channels.uma.large_scale import draw_large_scale
from common.channels.uma.layout import drop_terminals
from common.channels.uma.rays import draw_rays
from common.errors import InvalidInputError, unknown_name
from common.memory import check_memory
from common.mimo.antennas import Panel, Sizes
from common.parallel import blocks, parallel_map
from common.types import Booleans, Complex, Real

UPLINK_GHZ, DOWNLINK_GHZ = 2.53, 2.73
SUBBAND_HZ, SLOT_SECONDS = 720e3, 5e-3
SPEEDS_KMH = (3.0, 30.0)
_BLOCK = 200


class Scenario(NamedTuple):
    """A cell's layout, and how many terminals the commands generate to train and evaluate on."""

    array: tuple[int, ...]
    n_rx: int
    subbands: int | None
    train_samples: int
    eval_samples: int


SCENARIOS = {
    "paper": Scenario((8, 4), 16, None, 20_000, 10_000),
    "nr": Scenario((8, 2, 2), 4, 13, 8000, 1000),
}


def find_scenario(name: str | None) -> Scenario:
    """By default the paper's."""
    if name and name not in SCENARIOS:
        raise InvalidInputError(unknown_name("scenario", name, SCENARIOS))
    return SCENARIOS[name or "paper"]


@dataclass(frozen=True, eq=False)
class ChannelPairs:
    """Both links of some terminals. Path gain and shadowing are removed; antenna gain is not.

    Attributes:
        uplink: (samples, n_rx, n_tx), already transposed into the downlink orientation. With
            subbands it is (samples, subbands, n_rx, n_tx), and with slots a whole grid.
        downlink: the same shape.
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
    array: Sizes = (8, 4),
    n_rx: int = 16,
    sector: tuple[float, float] = (-60.0, 60.0),
    subbands: int | None = None,
    slots: int | None = None,
    speeds: float | Sequence[float] = SPEEDS_KMH,
) -> ChannelPairs:
    """Draw independent terminals from TR 38.901 v16.1 UMa, at 2.53 and 2.73 GHz.

    Args:
        array: the base station's (n_h, n_v), or (n_h, n_v, 2) for elements slanted by +-45 degrees.
        n_rx: elements of each terminal's horizontal line. Facing two polarisations, a vertical and
            a horizontal one share each position.
        sector: the range of the terminals' azimuths, in degrees from the boresight.
        subbands: how many, 720 kHz apart.
        slots: how many, 5 ms apart.
        speeds: in km/h: one for all terminals, or that indoors and that outdoors.
    """
    panel, sizes = Panel.of(array), [1 if size is None else size for size in (slots, subbands)]
    if min(samples, n_rx, *sizes) < 1:
        raise InvalidInputError(
            f"cannot generate {samples} channels of {n_rx} terminal antennas, {sizes[1]} subbands "
            f"and {sizes[0]} slots; every size must be at least 1"
        )
    pace = np.atleast_1d(speeds)
    if pace.shape not in ((1,), (2,)) or not ((pace >= 0) & (pace <= 1000)).all():
        raise InvalidInputError(
            f"speeds is {speeds}; give 0 to 1000 km/h, for all or for indoors and outdoors"
        )
    # The links, a block's copy of them, and what a block's 401 rays take at both ends.
    each, working = sizes[0] * sizes[1] * n_rx * panel.n_tx * 16, min(samples, 2 * _BLOCK)
    needed = samples * (each + 200) + working * (each + 10_000 * (panel.n_tx + 2 * n_rx))
    check_memory(needed, f"generating {samples:,} terminals", "use fewer, or fewer antennas")
    if not -180 <= sector[0] <= sector[1] <= 180:
        raise InvalidInputError(f"sector is {sector}; give rising azimuths within +-180 degrees")
    everyone = drop_terminals(samples, sector, rng)
    offsets = (np.arange(sizes[1]) - (sizes[1] - 1) / 2) * SUBBAND_HZ
    link = Link(panel, n_rx, offsets, np.arange(sizes[0]) * SLOT_SECONDS)
    links = [np.empty((samples, *sizes, n_rx, panel.n_tx), np.complex64) for _ in range(2)]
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
        rays = draw_rays(drop, draw_large_scale(drop, state, own), state, own, sizes[1] > 1)
        speed = np.where(drop.indoor, pace[0], pace[-1]) / 3.6
        pair = channel_grids(
            rays, state, drop.heading, speed, link, (UPLINK_GHZ, DOWNLINK_GHZ), own
        )
        links[0][members], links[1][members] = pair

    parallel_map(fill, range(len(work)))
    unasked = () if slots else (1,) if subbands else (1, 2)
    uplink, downlink = (grid.squeeze(unasked) for grid in links)
    return ChannelPairs(uplink, downlink, everyone.los, everyone.indoor, everyone.position)
