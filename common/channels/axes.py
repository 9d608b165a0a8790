"""What each axis of a stored array means: named by the user, by a tool's layout, or inferred."""

import contextlib
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from common.channels.variables import Variable
from common.errors import ChannelFileError, unknown_name
from common.types import Complex, Integers

_GRID_ORDER = ("sample", "time", "subcarrier", "cell", "mt", "pol", "bs", "reim")
DOMAINS = {"angle": "bs", "delay": "subcarrier"}
"""The axes that are a DFT of another, and what each becomes."""
NAMES = (*_GRID_ORDER, *DOMAINS)
_WORDS = {
    "sample": "samples",
    "time": "slots",
    "subcarrier": "subcarriers",
    "cell": "cells",
    "mt": "terminal antennas",
    "pol": "polarisations",
    "bs": "base-station antennas",
    "reim": "parts (real, imaginary)",
    "angle": "angles",
    "delay": "delay taps",
}
_UNREPEATABLE = ("time", "subcarrier", "pol", "reim")
_MOST_STATIONS = 57
_CLEARLY_LONGER = 2  # The samples' axis is inferred only if it is this many times any other.


class AxesError(ChannelFileError):
    """The axes are unknown, or do not fit the array. The reader adds a guess to the message."""


@dataclass(frozen=True)
class Axes:
    """A reading of a stored array. An axis that is written `a*b` counts as two here.

    Attributes:
        text: as a user writes it, such as `sample,reim*bs`.
        names: of each axis.
        shape: the array's, with those axes apart.
    """

    text: str
    names: tuple[str, ...]
    shape: tuple[int, ...]

    @classmethod
    def plain(cls, names: Sequence[str], shape: Sequence[int]) -> "Axes":
        """Make the reading with one name for each stored axis."""
        return cls(",".join(names), tuple(names), tuple(shape))

    @property
    def roles(self) -> list[str]:
        """The names, with `bs` for `angle` and `subcarrier` for `delay`."""
        return [DOMAINS.get(name, name) for name in self.names]

    @property
    def is_plain(self) -> bool:
        """Whether each stored axis has one name, and none is in another domain."""
        return "*" not in self.text and DOMAINS.keys().isdisjoint(self.names)

    def sizes(self, role: str) -> list[int]:
        """Return the lengths of the axes that have a role."""
        return [size for size, its in zip(self.shape, self.roles, strict=True) if its == role]

    @property
    def grid_shape(self) -> tuple[int, ...]:
        """(samples, slots, subbands, n_rx, n_tx)."""
        *front, _, n_rx, n_pol, antennas, _ = (math.prod(self.sizes(role)) for role in _GRID_ORDER)
        return *front, n_rx, n_pol * antennas

    @property
    def cells(self) -> int:
        """How many base stations each terminal has a channel from."""
        return math.prod(self.sizes("cell"))

    def in_words(self) -> str:
        """Describe the shape, such as `40 samples x 8 base-station antennas`."""
        axes = zip(self.shape, self.names, strict=True)
        return (
            " x ".join(f"{size} {_WORDS[name]}" for size, name in axes if size > 1) or "one value"
        )

    def taken(
        self, stored: NDArray[Any], axis: int, places: slice | Integers
    ) -> tuple[NDArray[Any], "Axes"]:
        """Return some places along one axis of an array of this `shape`, and their reading."""
        if stored.flags.c_contiguous and not isinstance(places, slice):
            part = stored.take(places, axis)  # It is faster, but copies any other array whole.
        else:
            part = stored[(slice(None),) * axis + (places,)]
        return part, replace(self, shape=part.shape)

    def to_grid(self, stored: NDArray[Any]) -> Complex:
        """Return a stored array as a grid in its own precision; as a view if that is possible.

        The rows of a matrix are the terminal's antennas as one cell reaches them, then the next.
        """
        roles = self.roles
        # The sort is stable, so of two axes with one name the first stays the slower.
        order = sorted(range(len(roles)), key=lambda axis: _GRID_ORDER.index(roles[axis]))
        ordered = stored.reshape(self.shape).transpose(order)
        if "reim" in roles:
            parts = np.ascontiguousarray(ordered, "f4" if stored.itemsize <= 4 else "f8")
            ordered = parts.view(np.result_type(parts, np.complex64))
        *front, n_rx, n_tx = self.grid_shape
        return ordered.reshape(*front, self.cells * n_rx, n_tx)


class Layout(NamedTuple):
    """How a tool saves channels.

    Attributes:
        axes: without the parts of a real array, which come last unless `axes` places them.
        element_order: of the base station's antennas.
        fewest: MATLAB drops trailing axes of length 1, down to this many.
        other_forms: the axes of the tool's other outputs.
    """

    axes: str
    element_order: str
    fewest: int
    other_forms: tuple[str, ...] = ()


LAYOUTS = {
    "deepmimo": Layout("sample,mt,bs,subcarrier,time", "pvh", 3),
    "quadriga": Layout("mt,bs,subcarrier,time,sample", "hvp", 2),
    "sionna-downlink": Layout("sample,sample,mt,cell,bs,time,subcarrier", "phv", 7),
    "sionna-uplink": Layout("sample,cell,bs,sample,mt,time,subcarrier", "phv", 7),
    "sionna-rt": Layout("sample,mt,cell,bs,time,subcarrier", "phv", 6),
    "matlab-5g": Layout("subcarrier,time,mt,bs,sample", "phv", 4),
    "neoradium": Layout("sample,time,subcarrier,mt,bs", "pvh", 5, ("time,subcarrier,mt,bs",)),
    "csinet": Layout(
        "sample,reim*angle:32*delay",
        "phv",
        2,
        ("sample,reim,angle:32,delay", "sample,angle:32,delay"),
    ),
    "eigenvectors": Layout("sample,subcarrier,bs", "phv", 3, ("sample,bs",)),
}


def infer_axes(variable: Variable) -> Axes:
    """Return the axes of a plain case, from its sizes alone. Refuse any other."""
    shape = variable.shape
    names = ["sample"] * len(shape)
    long_axes = [axis for axis, size in enumerate(shape) if size > 1]
    if not variable.is_complex:
        if shape[long_axes[-1]] != 2:
            raise _undecided("which axis of {} holds the real and imaginary parts", variable)
        names[long_axes.pop()] = "reim"

    longest_first = sorted(long_axes, key=lambda axis: -shape[axis])
    sizes = [shape[axis] for axis in longest_first]
    if len(sizes) not in (2, 3):
        raise _undecided("what the axes of {} mean", variable)
    is_at_an_end = longest_first[0] in (long_axes[0], long_axes[-1])
    if sizes[0] < _CLEARLY_LONGER * sizes[1] or not is_at_an_end:
        raise _undecided("which axis of {} holds the samples", variable)
    if len(sizes) == 3 and sizes[1] == sizes[2]:
        raise _undecided("which axis of {} is the base station", variable)

    # An axis of length 1 stands for a single antenna at the terminal.
    single_axes = [axis for axis, size in enumerate(shape) if size == 1]
    for axis, name in zip(longest_first[1:] + single_axes, ("bs", "mt"), strict=False):
        names[axis] = name
    return Axes.plain(names, shape)


def _undecided(question: str, variable: Variable) -> AxesError:
    return AxesError(
        f"cannot tell {question.format(variable)}; pass axes, naming each axis one of "
        f"{', '.join(NAMES)}"
    )


def _factors(text: str, length: int) -> list[tuple[str, int]] | None:
    """Split an axis such as `reim*angle:32*delay` into names and sizes; None if they do not fit."""
    names = []
    sizes: list[int | None] = []
    for factor in text.split("*"):
        name, colon, size = factor.partition(":")
        if name not in NAMES:
            raise ChannelFileError(unknown_name("axis", name, NAMES))
        if colon and not re.fullmatch(r"[1-9][0-9]{0,9}", size):
            return None
        is_pair = "*" in text and name in ("reim", "pol")
        names.append(name)
        sizes.append(int(size) if colon else 2 if is_pair else None)

    # One size may be left open, and takes what the others leave.
    rest, remainder = divmod(length, math.prod(size or 1 for size in sizes))
    if remainder or sizes.count(None) > 1 or (None not in sizes and rest > 1):
        return None
    return [(name, size or rest) for name, size in zip(names, sizes, strict=True)]


def parse_axes(axes: str | Sequence[str], variable: Variable) -> Axes:
    """Return a user's axes, checked against the variable."""
    given = axes.split(",") if isinstance(axes, str) else axes
    parts = ["".join(part.lower().split()) for part in given]
    has_both = len(parts) == len(variable.shape) + 1 and {*parts[:2]} <= {"sample", "cell"}
    if variable.cell_grid and has_both:  # The two axes of a matrix of MATLAB cells.
        parts[:2] = [f"{parts[1]}*{parts[0]}:{variable.cell_grid[0]}"]
    text = ",".join(parts)
    if len(parts) != len(variable.shape):
        raise AxesError(
            f"axes={text} names {len(parts)} axes, but {variable} has {len(variable.shape)}"
        )
    factors = []
    for part, length in zip(parts, variable.shape, strict=True):
        if not (of_part := _factors(part, length)):
            raise AxesError(
                f"axes={text} cannot split an axis of length {length} as {part}; give all sizes "
                "but one, as in subcarrier:13*bs, so that they multiply to the length"
            )
        factors += of_part
    found = Axes(text, *zip(*factors, strict=True))

    if "bs" not in found.roles or any(found.roles.count(name) > 1 for name in _UNREPEATABLE):
        fault = (
            f"must name bs or angle, and each of {', '.join(_UNREPEATABLE)} at most once, with "
            "delay in place of subcarrier"
        )
    elif found.sizes("reim") and (variable.is_complex or found.sizes("reim") != [2]):
        fault = f"names reim, which needs a real array and an axis of length 2, unlike {variable}"
    elif sum(found.sizes("pol")) > 2:
        fault = f"gives {variable} {found.sizes('pol')[0]} polarisations, where there are at most 2"
    else:
        return found
    raise AxesError(f"axes={text} {fault}")


def layout_axes(layout: str, variable: Variable) -> Axes:
    """Return a tool's axes, behind those of any cell arrays and before a real array's parts."""
    preset = LAYOUTS[layout]
    whole = preset.axes.split(",")
    forms = [whole[:count] for count in range(len(whole), preset.fewest - 1, -1)]
    forms += [form.split(",") for form in preset.other_forms]
    for names in forms:
        # The cells are the tool's first axis, if that holds the samples.
        own = names[1:] if variable.cell_axes and names[0] == "sample" else names
        has_parts = variable.is_complex or any("reim" in name for name in names)
        with contextlib.suppress(AxesError):
            axes = parse_axes(
                ["sample"] * variable.cell_axes + own + ([] if has_parts else ["reim"]), variable
            )
            # A single base station needs no word.
            return (
                axes
                if axes.cells > 1
                else parse_axes(axes.text.replace("cell", "sample"), variable)
            )
    raise AxesError(
        f"layout={layout} stands for the axes {preset.axes}, which do not fit {variable}; check "
        "the variable, or pass axes too"
    )


def with_stations(axes: Axes, variable: Variable) -> Axes | None:
    """Return the reading in which a variable's files or MATLAB cells hold several base stations."""
    first, *rest = axes.text.split(",")
    is_container = variable.cell_axes or variable.is_joined
    if not is_container or first != "sample" or axes.cells > 1:
        return None
    if variable.cell_grid:  # As QuaDRiGa has them: {terminal, base station}.
        return parse_axes(["sample", "cell", *rest], variable)
    stations, *terminals = axes.sizes("sample")
    is_likely = 1 < stations <= min(math.prod(terminals), _MOST_STATIONS) and not variable.uneven
    return parse_axes(["cell", *rest], variable) if is_likely else None
