"""The base station's planar array, and the order in which a file lists its elements."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from common.errors import InvalidInputError
from common.types import Complex, Integers, Real

NR_ORDER = "phv"
Sizes: TypeAlias = Sequence[int] | str
"""(n_h, n_v), (n_h, n_v, polarisations), or the same as text such as `8x2x2`."""


def parse_array(text: str) -> tuple[int, ...]:
    """Read `"8x4"` as `(8, 4)`, `"8x2x2"` as `(8, 2, 2)` and `"8"` as `(8, 1)`."""
    parts = re.split(r"\s*[x\u00d7,]\s*", text.strip().lower())
    if len(parts) > 3 or not all(re.fullmatch(r"[1-9][0-9]{0,5}", part) for part in parts):
        raise InvalidInputError(
            f"cannot read {text[:40]!r} as horizontal x vertical; write it as 8x4, or as 8x2x2 "
            "with two polarisations"
        )
    sizes = tuple(map(int, parts))
    return sizes if len(sizes) > 1 else (sizes[0], 1)


def parse_order(text: str | None) -> str:
    """Return an element order with all three letters. Without `p`, that one is slowest."""
    order = str(text or NR_ORDER).strip().lower()
    order = order if "p" in order else f"p{order}"
    if sorted(order) != sorted(NR_ORDER):
        raise InvalidInputError(
            f"element_order is {text!r}; give the letters p, h and v, slowest first: phv as in NR, "
            "vh as in DeepMIMO or hvp as in QuaDRiGa"
        )
    return order


@dataclass(frozen=True)
class Panel:
    """An array. In NR's order, element (p, h, v) is port `(p * n_h + h) * n_v + v`.

    Attributes:
        sizes: (n_h, n_v), or (n_h, n_v, polarisations).
        order: that of the user's file, slowest first.
    """

    sizes: tuple[int, ...]
    order: str = NR_ORDER

    @classmethod
    def of(
        cls, array: Sizes | None, element_order: str | None = None, n_tx: int | None = None
    ) -> "Panel":
        """Check a user's `array`, also against `n_tx`. None stands for a horizontal line."""
        if array is None and n_tx is not None:
            array = (n_tx, 1)
        sizes = np.array(parse_array(array) if isinstance(array, str) else array, object)
        are_counts = all(isinstance(size, int | np.integer) and size > 0 for size in sizes.flat)
        if sizes.shape not in ((2,), (3,)) or not are_counts or sizes[2:].sum() > 2:
            raise InvalidInputError(
                f"array is {array}; give two sizes of at least 1, as in [8, 4], and 1 or 2 "
                "polarisations as a third, as in [8, 2, 2]"
            )
        panel = cls(tuple(map(int, sizes)), parse_order(element_order))
        if n_tx not in (None, panel.n_tx):
            raise InvalidInputError(
                f"array {panel} has {panel.n_tx} elements but the channels have {n_tx} "
                f"base-station antennas; give an array whose sizes multiply to {n_tx}, or check "
                "that the axes are named rightly, with the base station's last"
            )
        return panel

    def __str__(self) -> str:
        return "x".join(map(str, self.sizes))

    @property
    def n_tx(self) -> int:
        """The number of elements."""
        return math.prod(self.sizes)

    @property
    def shape(self) -> tuple[int, int, int]:
        """(polarisations, n_h, n_v)."""
        return math.prod(self.sizes[2:]), self.sizes[0], self.sizes[1]

    @property
    def ports(self) -> Integers:
        """The NR port of each of the file's elements. `rows[ports]` has the file's order."""
        numbers = np.arange(self.n_tx).reshape(self.shape)
        return numbers.transpose([NR_ORDER.index(letter) for letter in self.order]).ravel()


def dft_beams(elements: int, count: int) -> Complex:
    """Return (elements, count): unit-norm beams, evenly spaced in spatial frequency."""
    turns = np.outer(np.arange(elements), np.arange(count)) / count
    return np.exp(-2j * np.pi * turns) / np.sqrt(elements)


def beam_grid(panel: Panel, counts: Sequence[int]) -> Complex:
    """Return (n_tx, beams): all products of `counts` DFT beams along p, h and v, v fastest."""
    pol, horizontal, vertical = map(dft_beams, panel.shape, counts)
    return np.kron(pol, np.kron(horizontal, vertical))[panel.ports]


def azimuth_pattern(
    precoders: Complex, array: Sizes, azimuth_deg: Real, element_order: str | None = None
) -> Real:
    """Compute precoders' array gain against azimuth, summed over rows and polarisations.

    Elements are half a wavelength apart, and their own pattern is left out.

    Args:
        precoders: (..., n_tx, rank).
        array: the panel's sizes.
        azimuth_deg: (angles,), from the boresight.
        element_order: that of the precoders' antennas.

    Returns:
        (..., angles), as a linear power.
    """
    panel = Panel.of(array, element_order)
    n_pol, n_h, _ = panel.shape
    steering = np.exp(1j * np.pi * np.outer(np.sin(np.radians(azimuth_deg)), np.arange(n_h)))
    by_port = precoders[..., np.argsort(panel.ports), :]
    columns = by_port.reshape(*precoders.shape[:-2], n_pol, n_h, -1)
    return (np.abs(steering @ columns) ** 2).sum(axis=(-3, -1))


def resolve_array(array: Sizes | None, n_tx: int) -> tuple[int, ...]:
    """Return the sizes of `array`, checked against the data; a horizontal line for None."""
    return Panel.of(array, None, n_tx).sizes
