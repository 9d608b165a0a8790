"""The set-up in which companies compared their simulators: TR 38.901, section 7.8, UMa at 6 GHz."""

import numpy as np

from common.channels.network import rays_by_state
from common.channels.uma.coefficients import SubArray, port_gains
from common.channels.uma.deployment import BORESIGHTS, Deployment, Placement, place_terminals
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
_WITH_RAYS = 4000  # Of those, for the spreads.
_CUTS = np.arange(0, 360, 10)


def _spread(values: Real, powers: Real) -> Real:
    """Return the power-weighted deviation of each link's rays."""
    shares = powers / powers.sum(axis=1, keepdims=True)
    means = (shares * values).sum(axis=1, keepdims=True)
    return np.sqrt((shares * (values - means) ** 2).sum(axis=1))


def _angle_spread(angles: Real, powers: Real) -> Real:
    """Return the least deviation over all places at which the circle may be cut (TR 25.996, A)."""
    return np.min([_spread((angles + cut) % 360, powers) for cut in _CUTS], axis=0)


def _spreads(serving: Placement, rng: np.random.Generator) -> list[Real]:
    """Return the five spreads of some links, without any antenna pattern."""
    by_state = [
        [
            1e9 * _spread(rays.delay, rays.power),
            *(_angle_spread(one, rays.power) for one in (rays.aod, rays.zod, rays.aoa, rays.zoa)),
        ]
        for _, _, rays in rays_by_state(serving, rng)
    ]
    return list(np.concatenate(by_state, axis=1))


def calibrate(sites: int, rng: np.random.Generator) -> dict[str, list[float]]:
    """Return our own figures for each of `COMPANY_MEANS`."""
    # A sector sends 49 dBm from one tilted column of ten elements, against a noise of -92 dBm.
    deployment = Deployment(sites, 500, 6.0, 49 + 92.0, SubArray(10, 0.5, 102), high_loss_share=0.5)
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

    serving = sites * np.arange(_WITH_RAYS) + couplings[:_WITH_RAYS].argmax(axis=1) // 3
    figures += _spreads(Placement(placement.positions, links[serving], placement.loss_db), rng)
    return {
        name: np.percentile(values, PERCENTILES).tolist()
        for name, values in zip(COMPANY_MEANS, figures, strict=True)
    }
