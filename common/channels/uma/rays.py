"""Steps 5 to 8: cluster delays, powers and angles, and the rays within each cluster."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.polynomial.polynomial import polyval

from common.channels.uma.large_scale import LOG_CARRIER, LargeScale, parameters
from common.channels.uma.layout import Drop
from common.types import Real

# Table 7.5-3, for a cluster with unit angular spread.
_OFFSETS = np.outer(
    [0.0447, 0.1413, 0.2492, 0.3715, 0.5129, 0.6797, 0.8844, 1.1481, 1.5195, 2.1551], [1, -1]
).ravel()
# How a direct path changes the angles' scaling: polynomials in K (dB), equations 7.5-10 and 7.5-15.
_LOS_AZIMUTH = (1.1035, -0.028, -0.002, 0.0001)
_LOS_ZENITH = (1.3086, 0.0339, -0.0077, 0.0002)
_LOS_DELAY = (0.7705, -0.0433, 0.0002, 0.000017)  # Equation 7.5-3.
# Table 7.5-5: each ray's sub-cluster. They lie 1.28 of the cluster's delay spread apart.
_SUB_CLUSTER = np.repeat([0, 1, 2, 1, 0], [8, 4, 4, 2, 2])
_WEAKEST_CLUSTER = 10**-2.5


@dataclass(frozen=True, eq=False)
class Rays:
    """(terminals, rays): powers, delays in seconds, and downlink angles in degrees."""

    power: Real
    delay: Real
    aod: Real
    zod: Real
    aoa: Real
    zoa: Real


def _clusters(
    scale: LargeScale, table: dict[str, Any], rng: np.random.Generator
) -> tuple[Real, Real]:
    """Delays and powers."""
    shape, ratio = (len(scale.ds), table["clusters"]), table["delay_scaling"]
    delays = np.sort(rng.exponential(ratio * scale.ds, shape), axis=1)
    shadowing = 10 ** (rng.normal(0, table["cluster_shadowing_db"], shape) / 10)
    delays = delays - delays[:, :1]
    powers = np.exp(-delays * (ratio - 1) / (ratio * scale.ds)) * shadowing
    return delays, powers / powers.sum(axis=1, keepdims=True)


def draw_rays(
    drop: Drop, scale: LargeScale, state: str, rng: np.random.Generator, wideband: bool
) -> Rays:
    """For terminals that are all in one `state`. Under LOS the last ray is the direct path.

    The two strongest clusters split into sub-clusters if there is a band to tell them apart.
    """
    table = parameters()[state]
    delays, scattered = _clusters(scale, table, rng)
    kept = scattered >= _WEAKEST_CLUSTER * scattered.max(axis=1, keepdims=True)
    azimuth_scaling, zenith_scaling = table["azimuth_scaling"], table["zenith_scaling"]
    direct = np.zeros_like(scale.ds)
    if scale.k_db is not None:
        direct = 1 / (1 + 10 ** (-scale.k_db / 10))
        azimuth_scaling *= polyval(scale.k_db, _LOS_AZIMUTH)
        zenith_scaling *= polyval(scale.k_db, _LOS_ZENITH)
        delays = delays / polyval(scale.k_db, _LOS_DELAY)
    scattered *= 1 - direct
    powers = scattered.copy()
    powers[:, :1] += direct
    fading = np.log(powers.max(axis=1, keepdims=True) / powers)
    azimuths = 2 / 1.4 * np.sqrt(fading) / azimuth_scaling
    zeniths = fading / zenith_scaling
    split = wideband & (powers >= np.sort(powers, axis=1)[:, -2:-1])
    sub_clusters = split[:, :, None] * _SUB_CLUSTER

    def with_direct_path(rays: Real) -> Real:
        return np.pad(rays.reshape(len(rays), -1), ((0, 0), (0, int(scale.k_db is not None))))

    def angles(centre: Real, spread: Real, profile: Real, within: Real | float) -> Real:
        signs = rng.choice([-1, 1], powers.shape)
        clusters = spread * (signs * profile + rng.standard_normal(powers.shape) / 7)
        if scale.k_db is not None:
            clusters -= clusters[:, :1]
        # Shuffling each angle's offsets on its own couples the rays at random, within sub-clusters.
        order = rng.permuted(np.broadcast_to(np.arange(len(_OFFSETS)), sub_clusters.shape), axis=2)
        together = np.take_along_axis(sub_clusters, order, axis=2).argsort(axis=2, kind="stable")
        offsets = _OFFSETS[np.take_along_axis(order, together, axis=2)]
        rays = clusters[:, :, None] + np.asarray(within)[..., None] * offsets
        return centre + with_direct_path(rays)

    spacing = 1.28e-9 * polyval(LOG_CARRIER, table["cluster_delay_ns"])
    power = np.repeat(scattered * kept / len(_OFFSETS), len(_OFFSETS), axis=1)
    azimuth, zenith, within = drop.azimuth[:, None], drop.zenith[:, None], table["cluster_spread"]
    arrival_zenith = np.full_like(zenith, 90) if state == "o2i" else 180 - zenith
    return Rays(
        power=power if scale.k_db is None else np.hstack([power, direct]),
        delay=with_direct_path(delays[:, :, None] + spacing * np.sort(sub_clusters, axis=2)),
        aod=angles(azimuth, scale.asd, azimuths, within["asd"]),
        zod=angles(zenith + scale.zod_offset, scale.zsd, zeniths, 3 / 8 * 10**scale.mean_log_zsd),
        aoa=angles(azimuth + 180, scale.asa, azimuths, within["asa"]),
        zoa=angles(arrival_zenith, scale.zsa, zeniths, within["zsa"]),
    )
