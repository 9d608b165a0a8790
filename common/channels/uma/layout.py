"""Steps 1 and 2: where the terminals are, and whether they see the base station."""

from dataclasses import dataclass

import numpy as np

from common.types import Booleans, Real

# Lengths are in metres.
BS_HEIGHT = 25.0
STREET_HEIGHT = 1.5
"""That of a terminal outdoors or on the ground floor."""
_FLOOR_HEIGHT = 3
_DISTANCE_RANGE = (35.0, 500.0)
_DEEPEST_INDOORS = 25
_INDOOR_SHARE = 0.8


@dataclass(frozen=True, eq=False)
class Drop:
    """One value per terminal. Metres and degrees; `los` is the state of the link's outdoor part."""

    distance: Real
    azimuth: Real
    height: Real
    heading: Real
    indoor: Booleans
    los: Booleans

    def __getitem__(self, which: Booleans) -> "Drop":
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


def los_probability(outdoor_distance: Real, height: Real) -> Real:
    """Return the chance of a line of sight, by table 7.4.2-1. Lengths are in metres."""
    distance = np.maximum(outdoor_distance, 18)
    at_ground = 18 / distance + np.exp(-distance / 63) * (1 - 18 / distance)
    lift = (np.maximum(height - 13, 0) / 10) ** 1.5
    return at_ground * (1 + 1.25 * lift * (distance / 100) ** 3 * np.exp(-distance / 150))


def drop_terminals(count: int, sector: tuple[float, float], rng: np.random.Generator) -> Drop:
    """Place terminals uniformly in distance and azimuth; indoor ones on floors as in TR 36.873."""
    distance = rng.uniform(*_DISTANCE_RANGE, count)
    indoor = rng.random(count) < _INDOOR_SHARE
    # A building has 4 to 8 floors.
    floor = rng.integers(0, rng.integers(4, 9, count))
    height = STREET_HEIGHT + np.where(indoor, _FLOOR_HEIGHT * floor, 0)
    # The way inside a building is the shorter of two draws, and does not count for the line of
    # sight.
    depth = np.where(indoor, rng.uniform(0, _DEEPEST_INDOORS, (2, count)).min(axis=0), 0)
    los = rng.random(count) < los_probability(distance - depth, height)
    azimuth = rng.uniform(*sector, count)
    heading = rng.uniform(0, 360, count)
    return Drop(distance, azimuth, height, heading, indoor, los)
