"""The arrays in a file, and the choice of the one that holds the channels."""

import itertools
import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from common.errors import ChannelFileError, LimitError

# What people call the real and the imaginary part.
_PARTS = (("real", "imag"), ("re", "im"), ("r", "i"), ("i", "q"))
# How many variables, and how many shapes of cells, an error lists.
_LISTED = 30
_LISTED_SHAPES = 8
_STATION = re.compile(r"(bs|tx|gnb|cell|site|sector|station)[_ -]?\d+", re.IGNORECASE)
_FEWEST_NUMBERED = 3  # `H1` and `H2` may be two links, but more are drops of one.


@dataclass(frozen=True)
class Limits:
    """What a reader refuses, before it takes the memory. None means no limit.

    Attributes:
        decoded_bytes: the size of the chosen array, as stored and as complex64 channels.
        antennas: the most antennas at either end of the link.
    """

    decoded_bytes: int | None = 4 * 2**30
    antennas: int | None = 512

    def check_size(self, name: str, size: int) -> None:
        """Raise `LimitError` if a variable decodes to more than `decoded_bytes`.

        Args:
            name: the variable's name, for the message.
            size: what it decodes to, in bytes.
        """
        if self.decoded_bytes is not None and size > self.decoded_bytes:
            raise LimitError(
                f"{name!r} decodes to at least {size:,} bytes, over the limit of "
                f"{self.decoded_bytes:,}; use fewer samples or raise GMMFB_MAX_DECODED_BYTES"
            )


class Uneven(NamedTuple):
    """The axis along which joined arrays differ, and the refusal if it is not time or samples."""

    axis: int
    refusal: str


@dataclass(frozen=True)
class Variable:
    """A numeric array that has not been loaded yet.

    Attributes:
        shape: as the tool that wrote the file shows it.
        item_size: bytes per element once loaded.
        axes: the reading that the format itself implies, if any.
        notes: what the format's reader inferred.
        cell_axes: how many of the first axes run over MATLAB cells.
        buried: it is a field of structs in cells, and so the last choice for the channels.
        array: the base station's sizes, if the file gives them.
        is_joined: its first axis runs over files or arrays, each of which could be read alone.
        uneven: set if its parts are of unequal length. Zeros then pad the shorter ones.
        cell_grid: if its first axis runs over a matrix of MATLAB cells, their rows and columns.
        is_by_station: its first axis runs over files or arrays that are named for base stations.
    """

    name: str
    shape: tuple[int, ...]
    is_complex: bool
    item_size: int
    load: Callable[[], NDArray[Any]]
    axes: str | None = None
    notes: tuple[str, ...] = ()
    cell_axes: int = 0
    buried: bool = False
    array: tuple[int, ...] | None = None
    is_joined: bool = False
    uneven: Uneven | None = None
    cell_grid: tuple[int, ...] | None = None
    is_by_station: bool = False

    @property
    def size(self) -> int:
        """The number of elements."""
        return math.prod(self.shape)

    def __str__(self) -> str:
        return f"{self.name!r} {self.shape}"


@dataclass(frozen=True)
class Unusable:
    """A variable that cannot hold channels. The reason is shown if a user asks for it."""

    name: str
    reason: str
    is_label: bool = False  # Flags or text, which nobody would take for channels.


def from_cells(
    name: str, cells: Sequence[Sequence[Variable | Unusable]], shape: Sequence[int] = ()
) -> list[Variable | Unusable]:
    """Turn a MATLAB cell or struct array, given each cell's variables, into one for each field.

    The cells of an array of that `shape` come column by column.
    """
    fields: dict[str, list[Variable | Unusable]] = {} if cells else {name: []}
    for variable in itertools.chain(*cells):
        fields.setdefault(variable.name, []).append(variable)
    stacks = []
    for field, found in fields.items():
        stack = _stacked(field, found, len(cells))
        if isinstance(stack, Variable) and stack.name != name:
            stack = replace(stack, buried=True)
        if isinstance(stack, Variable) and len(shape) == 2 and min(shape) > 1:
            stack = replace(stack, cell_grid=tuple(map(int, shape)))
        stacks.append(stack)
    return stacks


def _stacked(name: str, found: Sequence[Variable | Unusable], cells: int) -> Variable | Unusable:
    """Join one field of all cells into a variable whose first axis runs over the cells."""
    arrays = [variable for variable in found if isinstance(variable, Variable)]
    if not arrays or len(arrays) < cells:
        mixed = Unusable(name, "has cells that are not numeric arrays; save the channels alone")
        return found[0] if len(found) == cells == 1 else mixed
    if cells == 1 and arrays[0].cell_axes:  # A wrapper, such as DeepMIMO's one base station.
        return arrays[0]
    stack = _stack(name, arrays, "cells")
    if isinstance(stack, Unusable):
        return stack
    note = f"the {len(arrays)} entries of the list or cell array {name!r} are its first axis"
    return replace(stack, notes=(note,), cell_axes=arrays[0].cell_axes + 1)


def _stack(name: str, arrays: Sequence[Variable], kind: str) -> Variable | Unusable:
    """Put arrays along a new first axis. If they differ in one length, zeros pad the shorter."""
    shapes = [array.shape for array in arrays]
    distinct = list(dict.fromkeys(shapes))
    kinds = ", ".join(f"{shapes.count(shape)} of {shape}" for shape in distinct[:_LISTED_SHAPES])
    refusal = (
        f"has {kind} of different shapes ({kinds}); keep those of one shape, or let them differ "
        "only in an axis that is named time or sample"
    )
    lengths = list(zip(*distinct, strict=False))
    differing = [axis for axis, sizes in enumerate(lengths) if len(set(sizes)) > 1]
    is_nested = any(array.uneven for array in arrays)
    if len(set(map(len, distinct))) > 1 or len(differing) > 1 or (is_nested and len(arrays) > 1):
        return Unusable(name, refusal)
    shape = (len(arrays), *map(max, lengths))

    def load() -> NDArray[Any]:
        stack: Any = None
        for number, array in enumerate(arrays):
            values = array.load()
            if stack is None:
                stack = np.zeros(shape, values.dtype)
            stack = stack.astype(np.result_type(stack, values), copy=False)
            stack[number, *map(slice, values.shape)] = values
        return stack

    is_complex = any(array.is_complex for array in arrays)
    item_size = max(array.item_size for array in arrays)
    uneven = Uneven(differing[0] + 1, refusal) if differing else None
    if inner := arrays[0].uneven:
        uneven = inner._replace(axis=inner.axis + 1)
    return Variable(name, shape, is_complex, item_size, load, buried=bool(uneven), uneven=uneven)


def natural_order(name: str) -> list[tuple[int, str]]:
    """Return the key that sorts `ue_2` before `ue_10`."""
    parts = re.findall(r"\d+|\D+", name)
    return [
        (len(part.lstrip("0")), part.lstrip("0")) if part.isdigit() else (0, part) for part in parts
    ]


def joined(name: str, parts: Sequence[Variable], kind: str) -> Variable:
    """Join `arrays` or `files`, which is their `kind`, along a new first axis."""
    stack = _stack(name, parts, kind)
    if isinstance(stack, Unusable):
        raise ChannelFileError(f"{name!r} {stack.reason}")
    note = f"joined {len(parts)} {kind}, from {parts[0].name} to {parts[-1].name}"
    note += ", and padded the shorter ones with zeros" if stack.uneven else ""
    first = parts[0]
    return replace(
        stack,
        axes=first.axes,
        notes=(note,),
        cell_axes=first.cell_axes,
        array=first.array,
        is_joined=True,
        is_by_station=len({_STATION.sub("", part.name) for part in parts}) == 1,
    )


def _pair(real: Variable, imag: Variable) -> Variable:
    """Join two real variables into a complex one."""
    if real.shape != imag.shape or real.is_complex or imag.is_complex:
        raise ChannelFileError(
            f"{real} and {imag} are not two real arrays of one shape; name the real part, then "
            "the imaginary part"
        )
    precision = np.dtype("c8" if max(real.item_size, imag.item_size) <= 4 else "c16")

    def load() -> NDArray[Any]:
        values = np.empty(real.shape, precision)
        values.real = real.load()
        values.imag = imag.load()
        return values

    note = f"read {real.name!r} and {imag.name!r} as real and imaginary parts"
    name = f"{real.name},{imag.name}"
    return Variable(name, real.shape, True, precision.itemsize, load, None, (note,), real.cell_axes)


def imaginary_partners(name: str) -> list[str]:
    """Return what the imaginary part may be called, in lower case, if `name` is real."""
    return [
        re.sub(pattern, imag, name.lower())
        for real, imag in _PARTS
        for pattern in (rf"{real}(?=[\W_\d]*$)", rf"(?:^|(?<=[\W_])){real}(?=[\W_\d])")
        if re.search(pattern, name.lower())
    ]


def _with_pairs_joined(variables: list[Variable]) -> list[Variable]:
    """Replace each real and imaginary pair, such as `H_r` and `H_i`, by one variable."""
    reals = {variable.name.lower(): variable for variable in variables if not variable.is_complex}
    joined: list[Variable] = []
    used: set[str] = set()
    for real in reals.values():
        for imag in (reals[name] for name in imaginary_partners(real.name) if name in reals):
            if imag.shape == real.shape and not used & {real.name, imag.name}:
                joined.append(_pair(real, imag))
                used |= {real.name, imag.name}
    return [variable for variable in variables if variable.name not in used] + joined


def _listing(variables: Sequence[Variable]) -> str:
    largest = sorted(variables, key=lambda variable: (not variable.is_complex, -variable.size))
    unlisted = f" and {len(largest) - _LISTED} more" if len(largest) > _LISTED else ""
    return ", ".join(map(str, largest[:_LISTED])) + unlisted


def _named(found: Sequence[Variable | Unusable], name: str) -> Variable:
    """Find the variable that a user named: in full, by a field's last parts, or as a pair."""
    wanted = name.strip().strip("/").replace(".", "/")
    exact = [variable for variable in found if variable.name.replace(".", "/") == wanted]
    fields = [variable for variable in found if variable.name.endswith(f"/{wanted}")]
    if exact or len(fields) == 1:
        match = (exact or fields)[0]
        if isinstance(match, Unusable):
            raise ChannelFileError(f"{match.name!r} {match.reason}")
        return match
    arrays = _with_pairs_joined([variable for variable in found if isinstance(variable, Variable)])
    if "*" in name and (parts := [one for one in arrays if fnmatchcase(one.name, name)]):
        return joined(name, sorted(parts, key=lambda part: natural_order(part.name)), "arrays")
    if name.count(",") == 1:
        real_name, imag_name = name.split(",")
        return _pair(_named(found, real_name), _named(found, imag_name))
    # `H` may stand for the pair `H_r,H_i`.
    for pair in arrays:
        if "," in pair.name and re.fullmatch(rf"{re.escape(name)}[\W_]?\w{{1,4}},.*", pair.name):
            return pair
    raise ChannelFileError(
        f"the file has no variable {name!r}; pass variable as one of: {_listing(arrays) or 'none'}"
    )


def _numbered(arrays: Sequence[Variable]) -> str | None:
    """Return the pattern of arrays that differ only in their number and in one length."""
    patterns = {re.sub(r"\d+", "*", array.name) for array in arrays}
    is_joinable = isinstance(_stack("", arrays, "arrays"), Variable)
    return patterns.pop() if len(patterns) == 1 and is_joinable else None


def choose(
    found: Sequence[Variable | Unusable], name: str | None, prefer: str | None = None
) -> tuple[Variable, list[str]]:
    """Return the variable called `name`, or else the only one that can hold channels; and notes."""
    if name:
        return _named(found, name), []
    arrays = _with_pairs_joined([variable for variable in found if isinstance(variable, Variable)])
    tables = [variable for variable in arrays if sum(size > 1 for size in variable.shape) > 1]
    likely = [
        variable
        for variable in tables
        if variable.is_complex or (len(variable.shape) > 2 and 2 in variable.shape)
    ]
    # Take the narrowest class that has a member.
    candidates = (
        [variable for variable in tables if variable.name == prefer]
        or [variable for variable in likely if not variable.buried]
        or likely
        or tables
        or arrays
    )
    unusable = [
        f"{variable.name!r} {variable.reason}"
        for variable in found
        if isinstance(variable, Unusable)
    ]
    if not candidates:
        reasons = "; ".join(unusable[:_LISTED]) or "save the channels as one complex array"
        raise ChannelFileError(f"the file holds no usable array: {reasons}")
    if len(candidates) > 1:
        example = max(candidates, key=lambda variable: (variable.is_complex, variable.size)).name
        if pattern := _numbered(candidates):
            if len(candidates) >= _FEWEST_NUMBERED:
                candidates.sort(key=lambda part: natural_order(part.name))
                return joined(pattern, candidates, "arrays"), []
            example += f", or join them with variable={pattern}"
        raise ChannelFileError(
            f"the file holds several arrays that could be the channels: {_listing(candidates)}; "
            f"pass variable, e.g. variable={example}"
        )
    chosen = candidates[0]
    # Real vectors and tables, such as the terminals' speeds, could not have been meant.
    others = sum(variable is not chosen for variable in likely)
    others += sum(isinstance(variable, Unusable) and not variable.is_label for variable in found)
    return chosen, [f"took {chosen} and left {others} other variable(s)"] if others else []
