"""Steps 1 and 2: where the terminals are, and whether they see the base station."""

from dataclasses import dataclass

import numpy as np

from common.types import Booleans, Integers, Real

# Lengths are in metres.
BS_HEIGHT = 25.0
STREET_HEIGHT = 1.5
"""That of a terminal outdoors or on the ground floor."""
_FLOOR_HEIGHT = 3
NEAREST_DISTANCE = 35.0
_FURTHEST_DISTANCE = 500.0
DEEPEST_INDOORS = 25
INDOOR_SHARE = 0.8


@dataclass(frozen=True, eq=False)
class Drop:
    """One value per terminal. Metres and degrees; `los` is the state of the link's outdoor part."""

    distance: Real
    azimuth: Real
    height: Real
    heading: Real
    indoor: Booleans
    los: Booleans

    def __getitem__(self, which: Booleans | Integers) -> "Drop":
        return Drop(**{name: values[which] for name, values in vars(self).items()})

    @property
    def zenith(self) -> Real:
        """The zenith angle of departure of the direct path."""
        return 90 + np.degrees(np.arctan2(BS_HEIGHT - self.height, self.distance))

    @property
    def position(self) -> Real:
        """(terminals, 3): x along the boresight, y to its left, z up."""
        ground = self.distance * np.exp(1j * np.radians(self.azimuth))
        return np.column_stack([ground.real, ground.imag, self.height])


def by_state(drop: Drop) -> dict[str, Integers]:
    """Sort links by their state, since each has its own tables."""
    states = {"o2i": drop.indoor, "los": ~drop.indoor & drop.los, "nlos": ~drop.indoor & ~drop.los}
    return {state: np.flatnonzero(is_in_state) for state, is_in_state in states.items()}


def high_floor_term(distance: Real, height: Real) -> Real:
    """Return the standard's C, by which a terminal above 13 m sees over more roofs."""
    lift = (np.maximum(height - 13, 0) / 10) ** 1.5
    return 1.25 * lift * (distance / 100) ** 3 * np.exp(-distance / 150)


def los_probability(outdoor_distance: Real, height: Real) -> Real:
    """Return the chance of a line of sight, by table 7.4.2-1. Lengths are in metres."""
    distance = np.maximum(outdoor_distance, 18)
    at_ground = 18 / distance + np.exp(-distance / 63) * (1 - 18 / distance)
    return at_ground * (1 + high_floor_term(distance, height))


def draw_heights(indoor: Booleans, rng: np.random.Generator) -> Real:
    """Put indoor terminals on the floors of buildings that have 4 to 8, as in TR 36.873."""
    floor = rng.integers(0, rng.integers(4, 9, len(indoor)))
    return STREET_HEIGHT + np.where(indoor, _FLOOR_HEIGHT * floor, 0)


def drop_terminals(count: int, sector: tuple[float, float], rng: np.random.Generator) -> Drop:
    """Place terminals uniformly in distance and azimuth."""
    distance = rng.uniform(NEAREST_DISTANCE, _FURTHEST_DISTANCE, count)
    indoor = rng.random(count) < INDOOR_SHARE
    height = draw_heights(indoor, rng)
    # The way inside a building is the shorter of two draws, and does not count for the line of
    # sight.
    depth = np.where(indoor, rng.uniform(0, DEEPEST_INDOORS, (2, count)).min(axis=0), 0)
    los = rng.random(count) < los_probability(distance - depth, height)
    azimuth = rng.uniform(*sector, count)
    heading = rng.uniform(0, 360, count)
    return Drop(distance, azimuth, height, heading, indoor, los)
