"""Steps 9 to 11: sum the rays into channel matrices over a band and over time."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from common.channels.uma.large_scale import parameters
from common.channels.uma.rays import Rays
from common.mimo.antennas import Panel
from common.types import Complex, Real

_LIGHT_METRES_PER_NS = 0.299792458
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


@dataclass(frozen=True, eq=False)
class Link:
    """Where the channel is sampled: antennas, offsets from the carrier in Hz, times in seconds."""

    panel: Panel
    n_rx: int
    frequencies: Real
    times: Real


def _polarisation(
    link: Link, state: str, shape: tuple[int, ...], rng: np.random.Generator
) -> Complex:
    """(terminals, terminal's polarisations, base station's, rays), less the ray's common phase.

    A single-polarised link is vertical at both ends, so the cross-polar terms drop out. Otherwise
    the base station's elements are slanted by +-45 degrees (model 2 of section 7.3.2), and the
    terminal has a vertical and a horizontal one at each position.
    """
    if link.panel.shape[0] == 1:
        return np.ones((shape[0], 1, 1, shape[1]), np.complex64)
    mean_db, sigma_db = parameters()[state]["xpr_db"]
    leak = 10 ** (-rng.normal(mean_db, sigma_db, shape) / 20)
    matrix = _phasors(2 * np.pi * rng.random((2, 2, *shape)))
    matrix[0, 0] = 1
    matrix[[0, 1], [1, 0]] *= leak
    if state == "los":
        matrix[..., -1] = np.diag([1, -1])[:, :, None]
    slants = np.array([[1, 1], [1, -1]], np.float32) * np.float32(0.5**0.5)
    return np.einsum("abnr,bp->napr", matrix, slants)


def channel_grids(
    rays: Rays,
    state: str,
    heading: Real,
    speed: Real,
    link: Link,
    carriers_ghz: Sequence[float],
    rng: np.random.Generator,
) -> list[Complex]:
    """A grid per carrier: the same rays, with phases of their own. `speed` is in m/s."""
    aod, zod = ((rays.aod + 180) % 360 - 180).astype(np.float32), _fold(rays.zod)
    amplitude = np.sqrt(rays.power * 10 ** (element_gain_db(zod, aod) / 10)).astype(np.float32)
    along_y = np.sin(np.radians(zod)) * np.sin(np.radians(aod))
    along_z = np.cos(np.radians(zod))
    (count, paths), (n_pol, n_h, n_v) = amplitude.shape, link.panel.shape
    extra = rng.spawn(1)[0]  # What a narrowband snapshot does not need leaves its draws alone.

    def along(direction: Real) -> Real:
        turn = np.radians(rays.aoa - direction[:, None]).astype(np.float32)
        return np.sin(np.radians(_fold(rays.zoa))) * np.cos(turn)

    along_terminal, closing = (
        along(heading),
        along(360 * extra.random(len(heading))) * speed[:, None],
    )
    grids = []
    for carrier in carriers_ghz:
        step = np.pi * carrier / DESIGN_CARRIER_GHZ
        gains = amplitude * _phasors(2 * np.pi * rng.random(amplitude.shape, np.float32))
        vertical = _line_response(step * along_z, n_v) * gains[:, None]
        transmit = _line_response(step * along_y, n_h)[:, :, None] * vertical[:, None]
        transmit = transmit.reshape(count, -1, paths).swapaxes(1, 2)
        positions = _line_response(step * along_terminal, -(-link.n_rx // n_pol))
        receive = (
            positions[:, :, None, None] * _polarisation(link, state, gains.shape, extra)[:, None]
        )
        receive = receive.reshape(count, -1, paths)[:, : link.n_rx * n_pol]
        doppler = closing * (carrier / _LIGHT_METRES_PER_NS)
        shape = (count, len(link.times), len(link.frequencies), link.n_rx, link.panel.n_tx)
        grids.append(np.empty(shape, np.complex64))
        for slot, subband in np.ndindex(shape[1:3]):
            turns = doppler * link.times[slot] - rays.delay * link.frequencies[subband]
            moved = receive * _phasors(2 * np.pi * (turns % 1))[:, None]
            grids[-1][:, slot, subband] = (moved @ transmit).reshape(count, *shape[3:])
    return grids
