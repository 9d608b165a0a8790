"""NR's way to send fewer pilots: a smaller array, whose ports are fixed beams on neighbours."""

from typing import NamedTuple

import numpy as np

from common.errors import InvalidInputError
from common.mimo.antennas import Panel
from common.mimo.hermitian import strongest_eigen
from common.nr.ports import ARRAYS
from common.types import Complex

FEWEST_PORTS_AT_HALF_DENSITY = 16
"""By TS 38.211, table 7.4.1.5.3-1."""


class VirtualArray(NamedTuple):
    """An array that NR defines, on the elements of a larger one.

    Attributes:
        sizes: (N1, N2, 2).
        weights: (n_tx, ports), with orthonormal columns in NR's order.
    """

    sizes: tuple[int, ...]
    weights: Complex


def _tiled(panel: Panel, n1: int, n2: int, covariance: Complex) -> Complex:
    """Give each of n1 x n2 equal tiles the one beam that takes most power over all of them."""
    _, n_h, n_v = panel.shape
    width, height = n_h // n1, n_v // n2
    # The elements of each port, (ports, width * height). Those that fill no tile stay unused.
    elements = np.argsort(panel.ports).reshape(panel.shape)[:, : n1 * width, : n2 * height]
    tiles = elements.reshape(2, n1, width, n2, height).swapaxes(2, 3).reshape(2 * n1 * n2, -1)
    _, beam = strongest_eigen(covariance[tiles[:, :, None], tiles[:, None]].sum(axis=0), 1)
    weights = np.zeros((panel.n_tx, len(tiles)), complex)
    weights[tiles, np.arange(len(tiles))[:, None]] = beam[:, 0]
    return weights


def virtual_array(panel: Panel, ports: int, covariance: Complex) -> VirtualArray:
    """Return the array of so many ports that takes most of a cell's mean `H^H H`."""
    fitting = [(n1, n2) for n1, n2 in ARRAYS if n1 <= panel.sizes[0] and n2 <= panel.sizes[1]]
    arrays = [
        VirtualArray((n1, n2, 2), _tiled(panel, n1, n2, covariance))
        for n1, n2 in fitting
        if 2 * n1 * n2 == ports
    ]
    if not arrays:
        counts = ", ".join(map(str, sorted({2 * n1 * n2 for n1, n2 in fitting})))
        raise InvalidInputError(
            f"NR defines no array of {ports} ports within {panel}; give pilot_beams one of {counts}"
        )
    return max(arrays, key=lambda one: np.vdot(one.weights, covariance @ one.weights).real)
