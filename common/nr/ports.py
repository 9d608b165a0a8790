"""The arrays that NR defines, and their oversampled beams."""

import math

import numpy as np

from common.errors import InvalidInputError
from common.mimo.antennas import Panel, Sizes
from common.types import Complex

ARRAYS = (
    *((1, 1), (2, 1), (2, 2), (4, 1), (3, 2), (6, 1), (4, 2), (8, 1)),
    *((4, 3), (6, 2), (12, 1), (4, 4), (8, 2), (16, 1)),
)
"""(N1, N2), each with two polarisations."""


def nr_panel(array: Sizes, element_order: str | None, fewest_ports: int) -> Panel:
    """`array` as (N1, N2, 2), if NR defines it."""
    panel = Panel.of(array, element_order)
    n_pol, n_h, n_v = panel.shape
    defined = [sides for sides in ARRAYS if 2 * math.prod(sides) >= fewest_ports]
    if n_pol == 2 and (n_h, n_v) in defined:
        return panel

    def distance(sides: tuple[int, int]) -> tuple[float, float]:
        ports = abs(math.log(2 * math.prod(sides) / panel.n_tx))
        return round(ports, 6), 2 * abs(math.log(sides[0] / n_h)) + abs(math.log(sides[1] / n_v))

    n1, n2 = min(defined, key=distance)
    cause = "is single-polarised" if n_pol == 1 else "is not among them"
    raise InvalidInputError(
        f"NR defines this codebook for dual-polarised arrays of {fewest_ports} to 32 ports, and "
        f"{panel} {cause}; the nearest that it defines is {n1}x{n2}x2"
    )


def oversampling(panel: Panel) -> tuple[int, int]:
    """(O1, O2)."""
    return 4, 4 if panel.sizes[1] > 1 else 1


def beams(n1: int, n2: int, o1: int, o2: int) -> Complex:
    """(n1 o1, n2 o2, n1 n2): the beams `v(l, m)`, with elements of magnitude 1."""
    first, second = (
        np.exp(2j * np.pi * np.outer(np.arange(n * o), np.arange(n)) / (n * o))
        for n, o in ((n1, o1), (n2, o2))
    )
    return np.einsum("la,mb->lmab", first, second).reshape(n1 * o1, n2 * o2, -1)


def checked_bands(channels: Complex, panel: Panel, subbands: int) -> Complex:
    """Channels as (terminals, subbands, n_rx, n_tx), refused if they do not fit a codebook."""
    channels = np.asarray(channels)
    bands = channels[:, None] if channels.ndim == 3 and subbands == 1 else channels
    if bands.ndim != 4 or bands.shape[1::2] != (subbands, panel.n_tx) or not bands.size:
        raise InvalidInputError(
            f"the channels have shape {channels.shape}; give (terminals, {subbands}, n_rx, "
            f"{panel.n_tx}), or make the codebook for their subbands and array"
        )
    if not np.isfinite(bands).all():
        raise InvalidInputError("the channels hold NaN or infinite values; leave those out")
    return bands


def check_count(name: str, value: int, most: int) -> None:
    if not isinstance(value, int | np.integer) or not 1 <= value <= most:
        raise InvalidInputError(f"{name} is {value!r}; give a whole number from 1 to {most}")
