"""Steps 9 to 11: sum the rays into channel matrices over a band and over time."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from common.channels.uma.large_scale import parameters
from common.channels.uma.rays import Rays
from common.mimo.antennas import Panel
from common.types import Complex, Integers, Real

_LIGHT_METRES_PER_NS = 0.299792458
DESIGN_CARRIER_GHZ = 2.63
"""Elements at both ends are half a wavelength of this carrier apart."""


def element_gain_db(zenith: Real, azimuth: Real) -> Real:
    """Return the gain of the 3GPP element, for zenith in [0, 180] and azimuth in [-180, 180]."""
    # Table 7.3-1: 8 dBi on the boresight, beamwidths of 65 degrees, and at most 30 dB less.
    return 8 - np.minimum(12 * ((zenith - 90) / 65) ** 2 + 12 * (azimuth / 65) ** 2, 30)


class SubArray(NamedTuple):
    """A column of elements behind one port, which is tilted by their phases.

    Attributes:
        elements: how many.
        spacing: between them, in wavelengths of the design carrier.
        tilt: the zenith angle of its beam, in degrees.
    """

    elements: int = 1
    spacing: float = 0.5
    tilt: float = 90

    def gains(self, zenith: Real, of_design: float = 1.0) -> Real:
        """Return its power gain over one element, on a carrier that is `of_design` times that."""
        if self.elements == 1:
            return np.ones((), np.float32)
        tilt_cosine = math.cos(math.radians(self.tilt))
        turns = self.spacing * (of_design * np.cos(np.radians(zenith)) - tilt_cosine)
        # This is sin(S u)^2 / (S sin(u)^2), with u = pi * turns. It repeats with every whole turn.
        turns = turns - np.rint(turns)
        return self.elements * (np.sinc(self.elements * turns) / np.sinc(turns)) ** 2


def port_gains(zenith: Real, azimuth: Real, sub_array: SubArray) -> Real:
    """Return a port's power gain at any angles, on the design carrier."""
    zenith = _fold(zenith)
    azimuth = ((azimuth + 180) % 360 - 180).astype(np.float32)
    return 10 ** (element_gain_db(zenith, azimuth) / 10) * sub_array.gains(zenith)


def phasors(phase: Real) -> Complex:
    """Return `exp(j phase)` in single precision, faster than a complex exponential."""
    single = phase.astype(np.float32)
    return np.stack([np.cos(single), np.sin(single)], axis=-1).view(np.complex64)[..., 0]


def _line_response(phase_step: Real, elements: int) -> Complex:
    """Return the response (terminals, elements, rays) of a line centred on the origin."""
    response = np.empty((len(phase_step), elements, phase_step.shape[1]), np.complex64)
    response[:, 0] = phasors(phase_step * (1 - elements) / 2)
    step = phasors(phase_step)
    for element in range(1, elements):
        np.multiply(response[:, element - 1], step, out=response[:, element])
    return response


def _fold(zenith: Real) -> Real:
    """Fold zenith angles into [0, 180] degrees."""
    return np.abs((zenith + 180) % 360 - 180).astype(np.float32)


@dataclass(frozen=True, eq=False)
class Link:
    """Where the channel is sampled.

    Attributes:
        panel: the base station's ports.
        n_rx: the terminal's antennas.
        frequencies: offsets from the carrier, in Hz.
        design_ghz: along both ends' rows, elements are half a wavelength of this apart.
        sub_array: what lies behind each port. The rows of ports are as far apart as it is long.
    """

    panel: Panel
    n_rx: int
    frequencies: Real
    design_ghz: float = DESIGN_CARRIER_GHZ
    sub_array: SubArray = field(default_factory=SubArray)


class Sectors(NamedTuple):
    """The panels that see some links' rays, where a site has several.

    Attributes:
        owners: (panels,): the link whose rays each one sees.
        boresights: (panels,), in degrees.
        travel: (links,): the direction in which each link's terminal moves, in degrees.
    """

    owners: Integers | slice
    boresights: Real
    travel: Real


@dataclass(frozen=True, eq=False)
class Paths:
    """One link's rays as its antennas see them. They give its channel at any time.

    Attributes:
        over_band: (subbands, rays): how each ray's delay turns it.
        receive: (n_rx * n_pol, rays): the terminal's response, to each of the panel's
            polarisations.
        transmit: (rays, n_h * n_v): the panel's response, with the rays' gains.
        doppler_hz: (rays,).
        n_rx: the terminal's antennas.
    """

    over_band: Complex
    receive: Complex
    transmit: Complex
    doppler_hz: Real
    n_rx: int

    @property
    def power(self) -> float:
        """The long-term mean |h|^2."""
        by_ray = (np.abs(self.receive) ** 2).mean(axis=0) * np.abs(self.transmit[:, 0]) ** 2
        return float(by_ray.sum())

    def at(self, times: Real) -> Complex:
        """Sum the rays at some times in seconds, to (times, subbands, n_rx, n_tx)."""
        # One product for a slot's whole band: (subbands * n_rx * n_pol, rays) by the panel's.
        by_subband = (self.over_band[:, None] * self.receive).reshape(-1, len(self.transmit))
        over_time = phasors(2 * np.pi * (self.doppler_hz * times[:, None] % 1))
        slots = [by_subband @ (turn[:, None] * self.transmit) for turn in over_time]
        return np.reshape(slots, (len(times), len(self.over_band), self.n_rx, -1))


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
    # Each ray's 2 x 2 matrix has random phases, and leaks between vertical and horizontal.
    matrix = phasors(2 * np.pi * rng.random((2, 2, *shape)))
    matrix[0, 0] = 1
    matrix[[0, 1], [1, 0]] *= leak
    if state == "los":
        # The direct path does not leak.
        matrix[..., -1] = np.diag([1, -1])[:, :, None]
    slants = np.array([[1, 1], [1, -1]], np.float32) * np.float32(0.5**0.5)
    return np.einsum("abnr,bp->napr", matrix, slants)


def link_paths(
    rays: Rays,
    state: str,
    heading: Real,
    speed: Real,
    link: Link,
    carriers_ghz: Sequence[float],
    rng: np.random.Generator,
    sectors: Sectors | None = None,
) -> list[list[Paths]]:
    """Work out each terminal's paths on each carrier. They share the rays, not their phases.

    Args:
        rays: of terminals that are all in one `state`.
        state: `los`, `nlos` or `o2i`.
        heading: (terminals,): the direction of each terminal's line of elements, in degrees.
        speed: (terminals,), in m/s.
        link: where to sample the channel.
        carriers_ghz: the carriers.
        rng: the source of the phases and of the directions of travel.
        sectors: by default each terminal has one panel, which looks along the x axis.

    Returns:
        For each carrier, those of each panel.
    """
    terminals, paths = rays.power.shape
    n_pol, n_h, n_v = link.panel.shape
    # A stream of its own for what a narrowband snapshot does not need leaves that one's draws
    # alone.
    extra_rng = rng.spawn(1)[0]
    owners, boresights, travel = sectors or Sectors(
        slice(None), np.zeros(1), extra_rng.uniform(0, 360, len(heading))
    )

    # At the base station: each ray's amplitude, and its direction cosines along the array's axes.
    aod = ((rays.aod[owners] - boresights[:, None] + 180) % 360 - 180).astype(np.float32)
    zod = _fold(rays.zod[owners])
    powers = rays.power[owners] * 10 ** (element_gain_db(zod, aod) / 10)
    rows_apart = 2 * link.sub_array.elements * link.sub_array.spacing  # In half wavelengths.
    along_y = np.sin(np.radians(zod)) * np.sin(np.radians(aod))
    along_z = np.cos(np.radians(zod)) * rows_apart

    def arrival_cosine(direction: Real) -> Real:
        turn = np.radians(rays.aoa - direction[:, None]).astype(np.float32)
        return np.sin(np.radians(_fold(rays.zoa))) * np.cos(turn)

    # At the terminal: the cosine along its line of elements, and its speed towards each ray.
    along_terminal = arrival_cosine(heading)
    closing_speed = arrival_cosine(travel) * speed[:, None]

    over_band = phasors(-2 * np.pi * (rays.delay[:, None] * link.frequencies[:, None] % 1))
    by_carrier = []
    for carrier in carriers_ghz:
        phase_step = np.pi * carrier / link.design_ghz
        amplitude = np.sqrt(powers * link.sub_array.gains(zod, carrier / link.design_ghz))
        phases = phasors(2 * np.pi * rng.random((terminals, paths), np.float32))
        gains = amplitude.astype(np.float32) * phases[owners]

        # The panel's response, with the rays' gains: (terminals, rays, n_h * n_v).
        vertical = _line_response(phase_step * along_z, n_v) * gains[:, None]
        transmit = _line_response(phase_step * along_y, n_h)[:, :, None] * vertical[:, None]
        transmit = transmit.reshape(len(gains), -1, paths).swapaxes(1, 2)

        # The terminal's, to each of the panel's polarisations: (terminals, n_rx * n_pol, rays).
        positions = _line_response(phase_step * along_terminal, math.ceil(link.n_rx / n_pol))
        polarisation = _polarisation(link, state, phases.shape, extra_rng)
        receive = positions[:, :, None, None] * polarisation[:, None]
        receive = receive.reshape(terminals, -1, paths)[:, : link.n_rx * n_pol]

        doppler_hz = closing_speed * (carrier / _LIGHT_METRES_PER_NS)
        parts = zip(over_band[owners], receive[owners], transmit, doppler_hz[owners], strict=True)
        by_carrier.append([Paths(*of_terminal, link.n_rx) for of_terminal in parts])
    return by_carrier
