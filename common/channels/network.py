"""Terminals of a generated network, each with its paths to the cells that it hears best."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

from common.channels.generator import KMH_PER_METRE_PER_SECOND, checked_speeds, subband_offsets
from common.channels.uma.coefficients import Link, Paths, Sectors, link_paths, port_gains
from common.channels.uma.deployment import BORESIGHTS, Deployment, Placement, place_terminals
from common.channels.uma.large_scale import draw_large_scale
from common.channels.uma.layout import by_state
from common.channels.uma.rays import Rays, draw_rays
from common.channels.uma.taps import TappedDelayLine
from common.mimo.antennas import Panel, Sizes
from common.types import Integers, Real

_UPLINK_SHARE = 0.925  # Of the downlink's carrier, as in the single cell.


@dataclass(frozen=True, eq=False)
class NetworkTerminal:
    """A terminal's links, scaled so that its noise has variance 1.

    Attributes:
        position: in metres, as a complex number.
        cell: the one that it hears best.
        powers: (cells,): the long-term mean |h|^2 from each.
        downlinks: by cell: from its own, and from its strongest neighbours.
        uplink: to its own cell, in the downlink's orientation and at its scale.
    """

    position: complex
    cell: int
    powers: Real
    downlinks: dict[int, TappedDelayLine]
    uplink: TappedDelayLine


def rays_by_state(
    placement: Placement, rng: np.random.Generator, version: str
) -> Iterator[tuple[str, Integers, Rays]]:
    """Draw the rays of all links. Yield each state, its links' numbers, and their rays."""
    for state, members in by_state(placement.links).items():
        if len(members):
            drop = placement.links[members]
            large_scale = draw_large_scale(drop, state, rng, version, placement.shadowing[members])
            yield state, members, draw_rays(drop, large_scale, state, rng, wideband=True)


def _some_rays(rays: Rays, rows: Integers) -> Rays:
    return Rays(*(getattr(rays, field.name)[rows] for field in fields(Rays)))


def draw_network_terminals(
    deployment: Deployment,
    count: int,
    rng: np.random.Generator,
    *,
    array: Sizes,
    n_rx: int,
    subbands: int,
    speeds: float | Sequence[float],
    neighbours: int,
) -> list[NetworkTerminal]:
    """Draw independent terminals, each with paths to its own cell and to so many `neighbours`."""
    carrier = deployment.carrier_ghz
    link = Link(Panel.of(array), n_rx, subband_offsets(subbands), carrier, deployment.sub_array)
    placement = place_terminals(deployment, count, rng)
    gains = 10 ** ((deployment.snr_db - placement.loss_db.ravel()) / 10)
    indoor_kmh, outdoor_kmh = checked_speeds(speeds)
    speed = np.where(placement.links.indoor, indoor_kmh, outdoor_kmh) / KMH_PER_METRE_PER_SECOND
    travel = np.repeat(rng.uniform(0, 360, count), deployment.sites)

    # Each sector's power is that of the site's rays under its own antenna pattern.
    drawn = []
    powers = np.empty((len(gains), len(BORESIGHTS)))
    for state, members, rays in rays_by_state(placement, rng, deployment.tr38901):
        rays = replace(rays, power=rays.power * gains[members, None])
        patterns = port_gains(rays.zod, rays.aod - BORESIGHTS[:, None, None], link.sub_array)
        powers[members] = (rays.power * patterns).sum(axis=2).T
        drawn.append((state, members, rays))
    powers = powers.reshape(count, -1)
    heard = np.argsort(-powers, axis=1)[:, : neighbours + 1]

    # Work out the paths of the cells that are heard best. A site's sectors share their rays.
    cells = powers.shape[1]
    link_of, sector_of = np.divmod((heard + cells * np.arange(count)[:, None]).ravel(), 3)
    uplinks: dict[int, Paths] = {}
    downlinks: dict[int, Paths] = {}
    for state, members, rays in drawn:
        wanted = np.flatnonzero(np.isin(link_of, members))
        links, owners = np.unique(link_of[wanted], return_inverse=True)
        if not len(links):
            continue
        up, down = link_paths(
            _some_rays(rays, np.searchsorted(members, links)),
            state,
            placement.links.heading[links],
            speed[links],
            link,
            (_UPLINK_SHARE * carrier, carrier),
            rng,
            Sectors(owners, BORESIGHTS[sector_of[wanted]], travel[links]),
        )
        uplinks |= zip(wanted.tolist(), up, strict=True)
        downlinks |= zip(wanted.tolist(), down, strict=True)

    terminals = []
    for number, its_cells in enumerate(heard.tolist()):
        first = number * len(its_cells)
        lines = {cell: TappedDelayLine(downlinks[first + at]) for at, cell in enumerate(its_cells)}
        own = its_cells[0]
        # The polarisations let through about the same share of every link's power.
        its_powers = powers[number] * downlinks[first].power / powers[number, own]
        uplink = TappedDelayLine(uplinks[first])
        terminals.append(
            NetworkTerminal(placement.positions[number], own, its_powers, lines, uplink)
        )
    return terminals
