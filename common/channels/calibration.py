"""The set-up in which companies compared their simulators: TR 38.901, section 7.8, UMa at 6 GHz."""

from functools import partial

import numpy as np

from common.channels.network import rays_by_state
from common.channels.uma.coefficients import SubArray, port_gains
from common.channels.uma.deployment import BORESIGHTS, Deployment, place_terminals
from common.channels.uma.large_scale import USUAL_VERSION
from common.parallel import parallel_map
from common.types import Real

PERCENTILES = (5, 50, 95)
COMPANY_MEANS = {
    # Phase 1, from R1-165974.
    "coupling_loss_db": (86.0, 120.3, 150.4),
    "geometry_db": (-1.0, 8.5, 25.6),
    "geometry_with_noise_db": (-9.5, 5.8, 24.7),
    # Phase 2, from R1-165975.
    "delay_spread_ns": (49, 231, 956),
    "departure_azimuth_spread": (6.4, 20.2, 77.5),
    "departure_zenith_spread": (0.22, 1.9, 13.2),
    "arrival_azimuth_spread": (32.0, 62.8, 95.0),
    "arrival_zenith_spread": (6.4, 12.9, 38.4),
}
"""What 3GPP's companies found on the mean, at those percentiles. Angles are in degrees."""
_TERMINALS = 20_000
_BLOCK = 100  # Terminals whose rays to all sites are drawn together, for the spreads.
_BLOCKS_WITH_RAYS = 30
_CUTS = np.arange(0, 360, 10)


def _spread(values: Real, powers: Real) -> Real:
    """Return the power-weighted deviation of each link's rays."""
    shares = powers / powers.sum(axis=1, keepdims=True)
    means = (shares * values).sum(axis=1, keepdims=True)
    return np.sqrt((shares * (values - means) ** 2).sum(axis=1))


def _angle_spread(angles: Real, powers: Real) -> Real:
    """Return the least deviation over all places at which the circle may be cut (TR 25.996, A)."""
    return np.min([_spread((angles + cut) % 360, powers) for cut in _CUTS], axis=0)


def _serving_spreads(deployment: Deployment, rng: np.random.Generator) -> Real:
    """Draw some terminals, and return the five spreads of each one's serving link, (5, terminals).

    Phase 2 attaches by the power of all rays through one port of 4 x 4 elements, which is tilted.
    """
    placement = place_terminals(deployment, _BLOCK, rng)
    gains = 10 ** (-placement.loss_db.ravel() / 10)
    drawn = list(rays_by_state(placement, rng, deployment.tr38901))
    for _, members, rays in drawn:
        azimuths = rays.aod - BORESIGHTS[:, None, None]
        # A row of elements is a column on its side, whose zenith is the angle to its axis.
        to_row = np.degrees(np.arccos(np.sin(np.radians(rays.zod)) * np.sin(np.radians(azimuths))))
        patterns = port_gains(rays.zod, azimuths, SubArray(4, 0.5, 102)) * SubArray(4).gains(to_row)
        gains[members] *= (rays.power * patterns).sum(axis=2).max(axis=0)
    serving = deployment.sites * np.arange(_BLOCK) + gains.reshape(_BLOCK, -1).argmax(axis=1)

    # The spreads themselves are taken without any antenna pattern.
    by_state = []
    for _, members, rays in drawn:
        power, delay, *angles = (one[np.isin(members, serving)] for one in vars(rays).values())
        by_state.append(
            [1e9 * _spread(delay, power), *(_angle_spread(one, power) for one in angles)]
        )
    return np.concatenate(by_state, axis=1)


def calibrate(
    sites: int, rng: np.random.Generator, tr38901: str = USUAL_VERSION
) -> dict[str, list[float]]:
    """Return our own figures for each of `COMPANY_MEANS`."""
    # A sector sends 49 dBm from one tilted column of ten elements, against a noise of -92 dBm.
    deployment = Deployment(
        sites, 500, 6.0, 49 + 92.0, SubArray(10, 0.5, 102), high_loss_share=0.5, tr38901=tr38901
    )
    placement = place_terminals(deployment, _TERMINALS, rng)

    # Phase 1 has no fading, and takes the antenna's gain along the direct line.
    links = placement.links
    gains = port_gains(
        links.zenith[:, None], links.azimuth[:, None] - BORESIGHTS, deployment.sub_array
    )
    couplings = (gains * 10 ** (-placement.loss_db.reshape(-1, 1) / 10)).reshape(_TERMINALS, -1)
    own = couplings.max(axis=1)
    others = couplings.sum(axis=1) - own
    noise = 10 ** (-deployment.snr_db / 10)
    figures = list(10 * np.log10([1 / own, own / others, own / (others + noise)]))

    by_block = parallel_map(partial(_serving_spreads, deployment), rng.spawn(_BLOCKS_WITH_RAYS))
    figures += list(np.concatenate(by_block, axis=1))
    return {
        name: np.percentile(values, PERCENTILES).tolist()
        for name, values in zip(COMPANY_MEANS, figures, strict=True)
    }
