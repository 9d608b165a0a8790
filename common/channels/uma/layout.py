"""Steps 1 and 2: where the terminals are, and whether they see the base station."""

from dataclasses import dataclass

import numpy as np

from common.types import Booleans, Real

BS_HEIGHT = 25.0
_DISTANCE_RANGE = (35.0, 500.0)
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
    """Table 7.4.2-1."""
    distance = np.maximum(outdoor_distance, 18)
    at_ground = 18 / distance + np.exp(-distance / 63) * (1 - 18 / distance)
    lift = (np.maximum(height - 13, 0) / 10) ** 1.5
    return at_ground * (1 + 1.25 * lift * (distance / 100) ** 3 * np.exp(-distance / 150))


def drop_terminals(count: int, sector: tuple[float, float], rng: np.random.Generator) -> Drop:
    """Terminals uniform in distance and azimuth; indoor ones on floors as in TR 36.873."""
    distance = rng.uniform(*_DISTANCE_RANGE, count)
    indoor = rng.random(count) < _INDOOR_SHARE
    floor = rng.integers(0, rng.integers(4, 9, count))
    height = 1.5 + 3 * floor * indoor
    depth = rng.uniform(0, 25, (2, count)).min(axis=0) * indoor
    los = rng.random(count) < los_probability(distance - depth, height)
    azimuth, heading = rng.uniform(*sector, count), rng.uniform(0, 360, count)
    return Drop(distance, azimuth, height, heading, indoor, los)
