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
# Table 7.5-5: each ray's sub-cluster, and how many of the cluster's delay spreads those lie apart.
_SUB_CLUSTER = np.repeat([0, 1, 2, 1, 0], [8, 4, 4, 2, 2])
_SUB_CLUSTER_SECONDS_PER_NS = 1.28e-9
_WEAKEST_CLUSTER = 10**-2.5  # Step 6 drops clusters that are 25 dB below the strongest.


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
    """Draw the clusters' delays (step 5) and powers (step 6), each (terminals, clusters)."""
    shape = (len(scale.ds), table["clusters"])
    ratio = table["delay_scaling"]
    delays = np.sort(rng.exponential(ratio * scale.ds, shape), axis=1)
    shadowing = 10 ** (rng.normal(0, table["cluster_shadowing_db"], shape) / 10)
    delays = delays - delays[:, :1]
    powers = np.exp(-delays * (ratio - 1) / (ratio * scale.ds)) * shadowing
    return delays, powers / powers.sum(axis=1, keepdims=True)


def draw_rays(
    drop: Drop, scale: LargeScale, state: str, rng: np.random.Generator, wideband: bool
) -> Rays:
    """Draw the rays of terminals that are all in one `state`.

    Under LOS the last ray is the direct path. If `wideband`, the two strongest clusters split into
    sub-clusters, which only a band can tell apart.
    """
    table = parameters(scale.version)[state]
    delays, scattered = _clusters(scale, table, rng)
    is_kept = scattered >= _WEAKEST_CLUSTER * scattered.max(axis=1, keepdims=True)

    # A direct path takes its share of the power, and rescales delays and angles.
    azimuth_scaling = table["azimuth_scaling"]
    zenith_scaling = table["zenith_scaling"]
    direct = np.zeros_like(scale.ds)
    if scale.k_db is not None:
        direct = 1 / (1 + 10 ** (-scale.k_db / 10))
        azimuth_scaling *= polyval(scale.k_db, _LOS_AZIMUTH)
        zenith_scaling *= polyval(scale.k_db, _LOS_ZENITH)
        delays = delays / polyval(scale.k_db, _LOS_DELAY)
    scattered *= 1 - direct
    powers = scattered.copy()
    powers[:, :1] += direct

    # Step 7: weaker clusters lie further out, on a Gaussian in azimuth (7.5-9) and a Laplacian in
    # zenith (7.5-14).
    attenuation = np.log(powers.max(axis=1, keepdims=True) / powers)
    azimuths = 2 / 1.4 * np.sqrt(attenuation) / azimuth_scaling
    zeniths = attenuation / zenith_scaling
    is_split = wideband & (powers >= np.sort(powers, axis=1)[:, -2:-1])
    sub_clusters = np.where(is_split[:, :, None], _SUB_CLUSTER, 0)  # (terminals, clusters, rays)

    def with_direct_path(by_cluster: Real) -> Real:
        rays = by_cluster.reshape(len(by_cluster), -1)
        return rays if scale.k_db is None else np.pad(rays, ((0, 0), (0, 1)))

    def angles(centre: Real, spread: Real, profile: Real, within: Real | float) -> Real:
        # Each cluster goes to a random side, with some jitter (7.5-11). Under LOS the first one
        # lies on the direct path (7.5-12).
        signs = rng.choice([-1, 1], powers.shape)
        clusters = spread * (signs * profile + rng.standard_normal(powers.shape) / 7)
        if scale.k_db is not None:
            clusters -= clusters[:, :1]
        # Step 8: shuffling each angle's offsets on its own couples the rays at random, within
        # sub-clusters.
        order = rng.permuted(np.broadcast_to(np.arange(len(_OFFSETS)), sub_clusters.shape), axis=2)
        together = np.take_along_axis(sub_clusters, order, axis=2).argsort(axis=2, kind="stable")
        offsets = _OFFSETS[np.take_along_axis(order, together, axis=2)]
        rays = clusters[:, :, None] + np.asarray(within)[..., None] * offsets
        return centre + with_direct_path(rays)

    spacing = _SUB_CLUSTER_SECONDS_PER_NS * polyval(LOG_CARRIER, table["cluster_delay_ns"])
    power = np.repeat(np.where(is_kept, scattered, 0) / len(_OFFSETS), len(_OFFSETS), axis=1)
    azimuth = drop.azimuth[:, None]
    zenith = drop.zenith[:, None]
    arrival_zenith = np.full_like(zenith, 90) if state == "o2i" else 180 - zenith
    within = table["cluster_spread"]
    within_zsd = 3 / 8 * 10**scale.mean_log_zsd  # Equation 7.5-20.
    return Rays(
        power=power if scale.k_db is None else np.hstack([power, direct]),
        delay=with_direct_path(delays[:, :, None] + spacing * np.sort(sub_clusters, axis=2)),
        aod=angles(azimuth, scale.asd, azimuths, within["asd"]),
        zod=angles(zenith + scale.zod_offset, scale.zsd, zeniths, within_zsd),
        aoa=angles(azimuth + 180, scale.asa, azimuths, within["asa"]),
        zoa=angles(arrival_zenith, scale.zsa, zeniths, within["zsa"]),
    )
