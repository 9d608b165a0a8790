"""A hexagonal network with wrap-around: where its sites and terminals are, and what lies between.

A position is a complex number, in metres. Cell `3 * site + sector` is one of a site's three.
"""

from dataclasses import dataclass

import numpy as np

from common.channels.uma.coefficients import SubArray
from common.channels.uma.large_scale import USUAL_VERSION
from common.channels.uma.layout import (
    DEEPEST_INDOORS,
    INDOOR_SHARE,
    NEAREST_DISTANCE,
    Drop,
    draw_heights,
    los_probability,
)
from common.channels.uma.losses import building_loss_db, path_loss_db, shadowing_deviation_db
from common.errors import InvalidInputError
from common.types import Complex, Real

BORESIGHTS = np.array([30.0, 150.0, 270.0])
"""Those of a site's sectors, in degrees. They point between the neighbouring sites."""
_SIXTH_TURNS = np.exp(1j * np.pi / 3 * np.arange(6))
_RINGS = {1: 0, 7: 1, 19: 2}  # Around the middle site, by the number of sites.


@dataclass(frozen=True)
class Deployment:
    """A network's set-up.

    Attributes:
        sites: 1, 7 or 19.
        site_distance: in metres.
        carrier_ghz: the downlink's.
        snr_db: a sector's whole power over a terminal's noise, before any loss.
        sub_array: the elements behind each port.
        high_loss_share: of the buildings, those with coated glass and concrete.
        tr38901: the version of the standard.
    """

    sites: int
    site_distance: float
    carrier_ghz: float
    snr_db: float
    sub_array: SubArray
    high_loss_share: float
    tr38901: str = USUAL_VERSION

    def __post_init__(self) -> None:
        if self.sites not in _RINGS:
            raise InvalidInputError(f"sites is {self.sites}; give 1, 7 or 19, which fill hexagons")

    @property
    def site_positions(self) -> Complex:
        """(sites,), the middle one first."""
        rings = _RINGS[self.sites]
        steps = range(-rings, rings + 1)
        grid = [a + b * _SIXTH_TURNS[1] for a in steps for b in steps if abs(a + b) <= rings]
        return self.site_distance * np.array(sorted(grid, key=lambda site: round(abs(site), 6)))

    def offsets(self, positions: Complex) -> Complex:
        """Return where terminals are from each site's nearest copy, (terminals, sites)."""
        rings = _RINGS[self.sites]
        # The network tiles the plane with six copies of itself around it.
        shifts = self.site_distance * (rings + 1 + rings * _SIXTH_TURNS[1]) * _SIXTH_TURNS
        copies = self.site_positions[:, None] + np.append(0, shifts)
        offsets = positions[:, None, None] - copies
        return np.take_along_axis(offsets, np.abs(offsets).argmin(axis=2)[..., None], 2)[..., 0]


def dense_urban(sites: int, tr38901: str = USUAL_VERSION) -> Deployment:
    """Return the macro layer of TR 38.843's studies: 41 dBm against a noise of -95.3 dBm."""
    return Deployment(
        sites, 200, 2.0, 41 + 95.3, SubArray(4, 0.8, 102), high_loss_share=0.2, tr38901=tr38901
    )


@dataclass(frozen=True, eq=False)
class Placement:
    """Some terminals, and their links to every site.

    Attributes:
        positions: (terminals,).
        links: a value for each terminal and site, the site running fastest.
        loss_db: (terminals, sites): path loss, building and shadowing.
        shadowing: each link's gain by shadow fading, in standard deviations.
    """

    positions: Complex
    links: Drop
    loss_db: Real
    shadowing: Real


def _positions(deployment: Deployment, count: int, rng: np.random.Generator) -> Complex:
    """Draw positions that are uniform over the sites' hexagons, but not too near a mast."""
    distance = deployment.site_distance
    inside = np.zeros(0, complex)
    while len(inside) < count:
        tries = distance / 3**0.5 * (rng.uniform(-1, 1, (count, 2)) @ [1, 1j])
        towards_neighbours = (tries[:, None] * _SIXTH_TURNS).real.max(axis=1)
        is_inside = (towards_neighbours <= distance / 2) & (np.abs(tries) >= NEAREST_DISTANCE)
        inside = np.append(inside, tries[is_inside])
    return inside[:count] + rng.choice(deployment.site_positions, count)


def place_terminals(deployment: Deployment, count: int, rng: np.random.Generator) -> Placement:
    """Draw independent terminals. A site's sectors share all that is drawn for it."""
    positions = _positions(deployment, count, rng)
    offsets = deployment.offsets(positions)
    indoor = rng.random(count) < INDOOR_SHARE
    height = draw_heights(indoor, rng)
    # A terminal is as deep in its building towards every site.
    depth = np.where(indoor, rng.uniform(0, DEEPEST_INDOORS, (2, count)).min(axis=0), 0)
    in_building = building_loss_db(depth, deployment.carrier_ghz, deployment.high_loss_share, rng)

    def by_link(of_terminals: Real) -> Real:
        return np.repeat(of_terminals, deployment.sites)

    distance = np.abs(offsets).ravel()
    los = rng.random(len(distance)) < los_probability(distance - by_link(depth), by_link(height))
    heading = by_link(rng.uniform(0, 360, count))
    azimuth = np.angle(offsets, deg=True).ravel()
    links = Drop(distance, azimuth, by_link(height), heading, by_link(indoor), los)
    loss_db = path_loss_db(links, deployment.carrier_ghz, rng)
    shadowing = -rng.standard_normal(len(distance))
    loss_db -= shadowing * shadowing_deviation_db(links)
    loss_db += by_link(np.where(indoor, in_building, 0))
    return Placement(positions, links, loss_db.reshape(count, -1), shadowing)
