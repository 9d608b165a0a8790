"""The arrays that NR defines, and their oversampled beams."""

import math

import numpy as np

from common.errors import InvalidInputError
from common.mimo.antennas import Panel, Sizes
from common.types import Complex

ARRAYS = (
    *((1, 1), (2, 1), (2, 2), (4, 1), (3, 2), (6, 1), (4, 2), (8, 1)),
    *((4, 3), (6, 2), (12, 1), (4, 4), (8, 2), (16, 1)),
    *((8, 3), (6, 4), (16, 2), (8, 4), (16, 4), (8, 8)),  # Release 19's.
)
"""(N1, N2), each with two polarisations."""
MOST_QUALITY_SUBBANDS = 19
"""The most subbands for which a terminal reports the channel quality."""


def _in_halves(panel: Panel) -> Panel | None:
    """Return a single-polarised array with the halves of its elements as two polarisations."""
    sides = {"h": panel.sizes[0], "v": panel.sizes[1]}
    order = panel.order.replace("p", "")
    slowest = order[0] if sides[order[0]] > 1 else order[1]
    if sides[slowest] % 2:
        return None
    sides[slowest] //= 2
    return Panel((sides["h"], sides["v"], 2), f"p{order}")


def nr_panel(array: Sizes, element_order: str | None, fewest_ports: int) -> Panel:
    """Return `array` as a panel (N1, N2, 2), or refuse it with those of as many ports."""
    panel = Panel.of(array, element_order)
    n_pol, n_h, n_v = panel.shape
    defined = [sides for sides in ARRAYS if 2 * math.prod(sides) >= fewest_ports]
    if n_pol == 2 and (n_h, n_v) in defined:
        return panel

    halves = _in_halves(panel) if n_pol == 1 else None
    as_large = [f"{n1}x{n2}x2" for n1, n2 in defined if 2 * n1 * n2 == panel.n_tx]
    if halves and halves.sizes[:2] in defined:
        remedy = (
            "papers that use such channels take the array's two halves for the polarisations: pass "
            f"array={halves}"
        )
    elif as_large:
        remedy = f"with {panel.n_tx} ports it defines {' and '.join(as_large)}"
    else:
        counts = sorted({2 * math.prod(sides) for sides in defined})
        remedy = (
            f"it has none of {panel.n_tx} ports, so keep {', '.join(map(str, counts[:-1]))} or "
            f"{counts[-1]} of them, or leave NR's methods out"
        )
    cause = "is single-polarised" if n_pol == 1 else "is not among them"
    raise InvalidInputError(
        f"NR defines this codebook for dual-polarised arrays of {fewest_ports} to 128 ports, and "
        f"{panel} {cause}; {remedy}"
    )


def oversampling(panel: Panel) -> tuple[int, int]:
    """Return the standard's (O1, O2). A single row of elements is not oversampled vertically."""
    return (4, 4) if panel.sizes[1] > 1 else (4, 1)


def beams(n1: int, n2: int, o1: int, o2: int) -> Complex:
    """Return the beams `v(l, m)` as (n1 o1, n2 o2, n1 n2), with elements of magnitude 1."""

    def line_beams(elements: int, factor: int) -> Complex:
        count = elements * factor
        return np.exp(2j * np.pi * np.outer(np.arange(count), np.arange(elements)) / count)

    products = np.einsum("la,mb->lmab", line_beams(n1, o1), line_beams(n2, o2))
    return products.reshape(n1 * o1, n2 * o2, -1)


def checked_bands(channels: Complex, n_tx: int, subbands: int) -> Complex:
    """Return channels as (terminals, subbands, n_rx, n_tx), if they fit the codebook."""
    channels = np.asarray(channels)
    bands = channels[:, None] if channels.ndim == 3 and subbands == 1 else channels
    if bands.ndim != 4 or bands.shape[1::2] != (subbands, n_tx) or not bands.size:
        raise InvalidInputError(
            f"the channels have shape {channels.shape}; give (terminals, {subbands}, n_rx, "
            f"{n_tx}), or make the codebook for their subbands and array"
        )
    if not np.isfinite(bands).all():
        raise InvalidInputError("the channels hold NaN or infinite values; leave those out")
    return bands


def check_count(name: str, value: int, most: int) -> None:
    """Refuse the argument `name` unless its value is a whole number from 1 to `most`."""
    if not isinstance(value, int | np.integer) or not 1 <= value <= most:
        raise InvalidInputError(f"{name} is {value!r}; give a whole number from 1 to {most}")


def precoders_per_subband(subbands: int, wanted: int | None = None) -> int:
    """Return the standard's R, by default the least for a band. Refuse a band that NR lacks."""
    is_count = isinstance(subbands, int | np.integer)
    r = wanted
    if r is None:
        r = 2 if is_count and subbands > MOST_QUALITY_SUBBANDS else 1
    check_count("precoders_per_subband", r, 2)
    most = r * MOST_QUALITY_SUBBANDS
    if is_count and subbands > most:
        remedy = f"keep at most {most} subbands"
        if r == 1:
            remedy += ", or give precoders_per_subband=2"
        raise InvalidInputError(
            f"NR has at most {most} precoders over the band with R = {r}, and not {subbands}; "
            f"{remedy}"
        )
    check_count("subbands", subbands, most)
    return r


def ranks_to_try(rank: int | None, highest: int) -> range:
    """Return the ranks up to `highest`, or the one that a caller has fixed."""
    if rank is None:
        return range(1, highest + 1)
    check_count("rank", rank, highest)
    return range(rank, rank + 1)
