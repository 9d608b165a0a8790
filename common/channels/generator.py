"""Paired uplink and downlink channels for an urban macro cell."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from common.channels.uma.coefficients import Link, Paths, link_paths
from common.channels.uma.large_scale import USUAL_VERSION, draw_large_scale
from common.channels.uma.layout import Drop, by_state, drop_terminals
from common.channels.uma.rays import draw_rays
from common.channels.uma.taps import SLOT_SECONDS, TappedDelayLine
from common.errors import InvalidInputError, unknown_name
from common.memory import check_memory
from common.mimo.antennas import Panel, Sizes
from common.parallel import blocks, parallel_map
from common.types import Booleans, Complex, Integers, Real

UPLINK_GHZ = 2.53
DOWNLINK_GHZ = 2.73
SUBBAND_HZ = 720e3
SPEEDS_KMH = (3.0, 30.0)
"""Indoors and outdoors."""
_HIGHEST_SPEED_KMH = 1000
KMH_PER_METRE_PER_SECOND = 3.6
_SECTOR = (-60.0, 60.0)
_BLOCK = 200  # Terminals that are generated together, from one random stream.
_BYTES_PER_TERMINAL = 200  # Its position and states.
_RAY_BYTES_PER_ANTENNA = 10_000  # For up to 401 rays, with their working copies.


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
    """Return the scenario of that name, or the paper's for None."""
    if name and name not in SCENARIOS:
        raise InvalidInputError(unknown_name("scenario", name, SCENARIOS))
    return SCENARIOS[name or "paper"]


@dataclass(frozen=True, eq=False)
class ChannelPairs:
    """Both links of some terminals. Path gain and shadowing are removed; antenna gain is not.

    Attributes:
        uplink: (samples, n_rx, n_tx), already transposed into the downlink orientation. With
            subbands it is (samples, subbands, n_rx, n_tx), and with slots a whole grid.
        downlink: the same shape, at the downlink's carrier.
        los: (samples,): whether the outdoor part of the link is line-of-sight.
        indoor: (samples,): whether the terminal is indoors.
        position: (samples, 3), in metres from the foot of the mast; x is the boresight.
    """

    uplink: Complex
    downlink: Complex
    los: Booleans
    indoor: Booleans
    position: Real


def checked_speeds(speeds: float | Sequence[float]) -> tuple[float, float]:
    """Return the speeds indoors and outdoors, in km/h."""
    values = np.atleast_1d(speeds)
    in_range = ((values >= 0) & (values <= _HIGHEST_SPEED_KMH)).all()
    if values.shape not in ((1,), (2,)) or not in_range:
        raise InvalidInputError(
            f"speeds is {speeds}; give one speed for all terminals, or one indoors and one "
            f"outdoors, from 0 to {_HIGHEST_SPEED_KMH} km/h"
        )
    return values[0], values[-1]


def _check_memory(shape: tuple[int, ...]) -> None:
    """Refuse a grid whose two links, with the work on two blocks, do not fit in memory."""
    samples, slots, subbands, n_rx, n_tx = shape
    link_bytes = 2 * slots * subbands * n_rx * n_tx * np.dtype(np.complex64).itemsize
    ray_bytes = _RAY_BYTES_PER_ANTENNA * (n_tx + 2 * n_rx)
    in_work = min(samples, 2 * _BLOCK)
    needed = samples * (link_bytes + _BYTES_PER_TERMINAL) + in_work * (link_bytes + ray_bytes)
    check_memory(needed, f"generating {samples:,} terminals", "use fewer terminals or antennas")


def _blocks_by_state(drop: Drop) -> list[tuple[str, Integers]]:
    """Cut the terminals into blocks that share a state, since each state has its own tables."""
    work = []
    for state, members in by_state(drop).items():
        work += [(state, members[block]) for block in blocks(len(members), _BLOCK)]
    return work


def subband_offsets(subbands: int) -> Real:
    """Return each subband's distance from the carrier, in Hz."""
    return (np.arange(subbands) - (subbands - 1) / 2) * SUBBAND_HZ


def _draw(
    samples: int,
    rng: np.random.Generator,
    link: Link,
    sector: tuple[float, float],
    speeds: float | Sequence[float],
    take: Callable[..., None],
    wanted: range,
    tr38901: str | float,
    with_downlink: bool = True,
) -> Drop:
    """Draw terminals, and hand each `wanted` one's number, uplink and downlink to `take`."""
    indoor_kmh, outdoor_kmh = checked_speeds(speeds)
    if not -180 <= sector[0] <= sector[1] <= 180:
        raise InvalidInputError(f"sector is {sector}; give rising azimuths within +-180 degrees")
    carriers_ghz = (UPLINK_GHZ, DOWNLINK_GHZ) if with_downlink else (UPLINK_GHZ,)
    everyone = drop_terminals(samples, sector, rng)
    work = _blocks_by_state(everyone)
    # Each block has a random stream of its own, so the result does not depend on the threads.
    generators = rng.spawn(len(work))

    def draw_block(number: int) -> None:
        state, members = work[number]
        if members[-1] < wanted.start or members[0] >= wanted.stop:
            return
        block_rng = generators[number]
        drop = everyone[members]
        large_scale = draw_large_scale(drop, state, block_rng, str(tr38901))
        rays = draw_rays(drop, large_scale, state, block_rng, wideband=len(link.frequencies) > 1)
        speed = np.where(drop.indoor, indoor_kmh, outdoor_kmh) / KMH_PER_METRE_PER_SECOND
        by_carrier = link_paths(rays, state, drop.heading, speed, link, carriers_ghz, block_rng)
        for terminal, *links in zip(members.tolist(), *by_carrier, strict=True):
            if terminal in wanted:
                take(terminal, *links)

    parallel_map(draw_block, range(len(work)))
    return everyone


def generate_paths(
    samples: int,
    rng: np.random.Generator,
    *,
    array: Sizes,
    n_rx: int,
    subbands: int | None,
    speeds: float | Sequence[float],
    sector: tuple[float, float] = _SECTOR,
    wanted: range | None = None,
    tr38901: str = USUAL_VERSION,
) -> list[tuple[TappedDelayLine, TappedDelayLine]]:
    """Draw the terminals of `generate_channels`, as each one's uplink and downlink at any time.

    If some are `wanted`, only those are returned.
    """
    link = Link(Panel.of(array), n_rx, subband_offsets(subbands or 1))
    wanted = wanted or range(samples)
    ray_bytes = _RAY_BYTES_PER_ANTENNA * (link.panel.n_tx + 2 * n_rx + len(link.frequencies))
    check_memory(len(wanted) * ray_bytes, f"generating {samples:,} tracks", "use fewer terminals")
    links = {}

    def keep(terminal: int, uplink: Paths, downlink: Paths) -> None:
        links[terminal] = TappedDelayLine(uplink), TappedDelayLine(downlink)

    _draw(samples, rng, link, sector, speeds, keep, wanted, tr38901)
    return [links[terminal] for terminal in wanted]


def generate_bands(
    samples: int,
    rng: np.random.Generator,
    wanted: range,
    is_uplink: bool,
    *,
    array: Sizes,
    n_rx: int,
    subbands: int | None,
    tr38901: str = USUAL_VERSION,
) -> Complex:
    """Return one link of the `wanted` terminals of `generate_channels`, and skip all other work."""
    link = Link(Panel.of(array), n_rx, subband_offsets(subbands or 1))
    shape = (len(wanted), 1, len(link.frequencies), n_rx, link.panel.n_tx)
    _check_memory(shape)
    bands = np.empty(shape, np.complex64)

    def fill(terminal: int, *links: Paths) -> None:
        bands[terminal - wanted.start] = links[-1].at(np.zeros(1))

    _draw(
        samples, rng, link, _SECTOR, SPEEDS_KMH, fill, wanted, tr38901, with_downlink=not is_uplink
    )
    return bands[:, 0]


def generate_channels(
    samples: int,
    rng: np.random.Generator,
    *,
    array: Sizes = (8, 4),
    n_rx: int = 16,
    sector: tuple[float, float] = _SECTOR,
    subbands: int | None = None,
    slots: int | None = None,
    speeds: float | Sequence[float] = SPEEDS_KMH,
    tr38901: str | float = USUAL_VERSION,
) -> ChannelPairs:
    """Draw independent terminals from the urban macro cell of TR 38.901.

    The uplink is at 2.53 GHz and the downlink at 2.73 GHz. They share their rays, not their phases.

    Args:
        samples: the number of terminals.
        rng: the source of all randomness.
        array: the base station's (n_h, n_v), or (n_h, n_v, 2) for elements slanted by +-45 degrees.
        n_rx: the elements of each terminal's horizontal line. Facing two polarisations, a vertical
            and a horizontal one share each position.
        sector: the range of the terminals' azimuths, in degrees from the boresight.
        subbands: how many, 720 kHz apart. None gives narrowband channels.
        slots: how many, 5 ms apart. None gives one snapshot.
        speeds: in km/h: one for all terminals, or one indoors and one outdoors.
        tr38901: the version of the standard: `16.1`, or `19.2` with its far narrower spreads.

    Returns:
        Both links of every terminal, and where it is.

    Example:
        >>> import numpy as np
        >>> from common import generate_channels
        >>> rng = np.random.default_rng(0)
        >>> generate_channels(10, rng, array="8x2x2", n_rx=4, subbands=13).downlink.shape
        (10, 13, 4, 32)
    """
    panel = Panel.of(array)
    n_slots = 1 if slots is None else slots
    n_subbands = 1 if subbands is None else subbands
    shape = (samples, n_slots, n_subbands, n_rx, panel.n_tx)
    if min(shape) < 1:
        raise InvalidInputError(
            f"cannot generate {samples} channels of {n_rx} terminal antennas, {n_subbands} "
            f"subbands and {n_slots} slots; every size must be at least 1"
        )
    _check_memory(shape)
    times = np.arange(n_slots) * SLOT_SECONDS
    uplink = np.empty(shape, np.complex64)
    downlink = np.empty(shape, np.complex64)

    def fill(terminal: int, uplink_paths: Paths, downlink_paths: Paths) -> None:
        uplink[terminal] = uplink_paths.at(times)
        downlink[terminal] = downlink_paths.at(times)

    link = Link(panel, n_rx, subband_offsets(n_subbands))
    everyone = _draw(samples, rng, link, sector, speeds, fill, range(samples), tr38901)

    # Leave out the axes that were not asked for.
    if not slots:
        unasked = (1,) if subbands else (1, 2)
        uplink = uplink.squeeze(unasked)
        downlink = downlink.squeeze(unasked)
    return ChannelPairs(uplink, downlink, everyone.los, everyone.indoor, everyone.position)
