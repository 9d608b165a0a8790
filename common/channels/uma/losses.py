"""Section 7.4: path loss, buildings and shadowing. Lengths are in metres, and losses in dB."""

import numpy as np

from common.channels.uma.layout import BS_HEIGHT, STREET_HEIGHT, Drop, high_floor_term
from common.types import Real

_LIGHT_METRES_PER_NS = 0.3  # As the standard rounds it.
_INDOOR_DB_PER_METRE = 0.5


def _surroundings_height(links: Drop, rng: np.random.Generator) -> Real:
    """Draw the height of what lies between mast and terminal: 1, or for some a roof's from 12."""
    is_low = rng.random(len(links.height)) < 1 / (1 + high_floor_term(links.distance, links.height))
    roofs = np.maximum((links.height - STREET_HEIGHT - 12) // 3 + 1, 1).astype(int)
    return np.where(is_low, 1, 12 + 3 * rng.integers(roofs))


def path_loss_db(links: Drop, carrier_ghz: float, rng: np.random.Generator) -> Real:
    """Return the loss of the urban macro cell, by table 7.4.1-1."""
    lower = BS_HEIGHT - links.height
    log_distance = np.log10(np.hypot(links.distance, lower))
    by_carrier = 20 * np.log10(carrier_ghz)

    # Beyond the breakpoint, the ground's reflection makes a line of sight fade faster.
    below = _surroundings_height(links, rng)
    turning = 4 * (BS_HEIGHT - below) * (links.height - below) * carrier_ghz / _LIGHT_METRES_PER_NS
    far = 40 * log_distance - 9 * np.log10(turning**2 + lower**2)
    in_sight = 28 + by_carrier + np.where(links.distance <= turning, 22 * log_distance, far)

    hidden = 13.54 + 39.08 * log_distance + by_carrier - 0.6 * (links.height - STREET_HEIGHT)
    return np.where(links.los, in_sight, np.maximum(in_sight, hidden))


def wall_loss_db(carrier_ghz: float) -> tuple[float, float]:
    """Return the loss of a low-loss and of a high-loss building's wall, by table 7.4.3-2."""
    glass, concrete, coated_glass = (
        10 ** (-(base + slope * carrier_ghz) / 10) for base, slope in ((2, 0.2), (5, 4), (23, 0.3))
    )
    low, high = 5 - 10 * np.log10(
        [0.3 * glass + 0.7 * concrete, 0.7 * coated_glass + 0.3 * concrete]
    )
    return low, high


def building_loss_db(
    depth: Real, carrier_ghz: float, high_loss_share: float, rng: np.random.Generator
) -> Real:
    """Draw the losses of terminals that are so deep inside buildings."""
    low, high = wall_loss_db(carrier_ghz)
    is_high = rng.random(len(depth)) < high_loss_share
    wall = rng.normal(np.where(is_high, high, low), np.where(is_high, 6.5, 4.4))
    return wall + _INDOOR_DB_PER_METRE * depth


def shadowing_deviation_db(links: Drop) -> Real:
    """Return the standard deviation of each link's shadow fading."""
    return np.where(links.indoor, 7, np.where(links.los, 4, 6))
