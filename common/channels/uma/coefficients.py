"""Steps 10 and 11: sum the rays into one narrowband channel matrix per terminal and carrier.

Both ends are vertically polarised and upright, so the cross-polar terms of step 9 drop out.
"""

from collections.abc import Sequence

import numpy as np

from common.channels.uma.rays import Rays
from common.types import Complex, Real

DESIGN_CARRIER_GHZ = 2.63
"""Elements at both ends are half a wavelength of this carrier apart."""


def element_gain_db(zenith: Real, azimuth: Real) -> Real:
    """The 3GPP element of table 7.3-1, for zenith in [0, 180] and azimuth in [-180, 180]."""
    return 8 - np.minimum(12 * ((zenith - 90) / 65) ** 2 + 12 * (azimuth / 65) ** 2, 30)


def _phasors(phase: Real) -> Complex:
    single = phase.astype(np.float32)
    return np.stack([np.cos(single), np.sin(single)], axis=-1).view(np.complex64)[..., 0]


def _line_response(phase_step: Real, elements: int) -> Complex:
    """(terminals, elements, rays) for a line array centred on the origin."""
    response = np.empty((len(phase_step), elements, phase_step.shape[1]), np.complex64)
    response[:, 0], step = _phasors(phase_step * (1 - elements) / 2), _phasors(phase_step)
    for element in range(1, elements):
        np.multiply(response[:, element - 1], step, out=response[:, element])
    return response


def _fold(zenith: Real) -> Real:
    return np.abs((zenith + 180) % 360 - 180).astype(np.float32)


def channel_matrices(
    rays: Rays,
    heading: Real,
    array: tuple[int, int],
    n_rx: int,
    carriers_ghz: Sequence[float],
    rng: np.random.Generator,
) -> list[Complex]:
    """(terminals, n_rx, n_tx) per carrier: the same rays, with phases of their own.

    With uniform phases, the rays' delays do not change a narrowband channel's distribution.
    """
    aod, zod = ((rays.aod + 180) % 360 - 180).astype(np.float32), _fold(rays.zod)
    amplitude = np.sqrt(rays.power * 10 ** (element_gain_db(zod, aod) / 10)).astype(np.float32)
    along_y = np.sin(np.radians(zod)) * np.sin(np.radians(aod))
    along_z = np.cos(np.radians(zod))
    turn = np.radians(rays.aoa - heading[:, None]).astype(np.float32)
    along_terminal = np.sin(np.radians(_fold(rays.zoa))) * np.cos(turn)
    matrices = []
    for carrier in carriers_ghz:
        step = np.pi * carrier / DESIGN_CARRIER_GHZ
        gains = amplitude * _phasors(2 * np.pi * rng.random(amplitude.shape, np.float32))
        vertical = _line_response(step * along_z, array[1]) * gains[:, None]
        transmit = _line_response(step * along_y, array[0])[:, :, None] * vertical[:, None]
        transmit = transmit.reshape(len(gains), -1, gains.shape[1])
        matrices.append(_line_response(step * along_terminal, n_rx) @ transmit.swapaxes(1, 2))
    return matrices
