"""Reports as strings of `0` and `1`, most significant bit first, and subsets as numbers."""

import math
from collections.abc import Sequence

import numpy as np

from common.errors import PayloadError
from common.types import Integers


def width(count: int) -> int:
    """Return the bits of a field that has `count` values."""
    return (count - 1).bit_length()


def field(value: int, count: int) -> str:
    """Write `value`, one of `count` values, as a field of `0` and `1`."""
    if not 0 <= value < count:
        raise PayloadError(
            f"the report has the value {value} in a field that takes 0 to {count - 1}; pack it "
            "with the codebook that selected it"
        )
    return format(value, f"0{width(count)}b") if count > 1 else ""


class Fields:
    """Reads the fields of a report in turn."""

    def __init__(self, bits: str) -> None:
        if not isinstance(bits, str) or bits.strip("01"):
            raise PayloadError("a report is a string of 0 and 1; give what pack returned")
        self._bits = bits
        self._position = 0

    def take(self, count: int) -> int:
        """Read the next field, which has `count` values."""
        start = self._position
        self._position += width(count)
        value = int(self._bits[start : self._position] or "0", 2)
        self.require(self._position <= len(self._bits), "ends early")
        self.require(value < count, f"has a reserved value at bit {start}")
        return value

    def take_many(self, count: int, fields: int) -> Integers:
        """Read so many fields, which each have `count` values. That must be a power of two."""
        start = self._position
        step = width(count)
        self._position += step * fields
        self.require(self._position <= len(self._bits), "ends early")
        starts = range(start, self._position, step)
        return np.array([int(self._bits[at : at + step], 2) for at in starts], int)

    def require(self, condition: bool, fault: str) -> None:
        """Refuse the report, naming its `fault`, unless `condition` holds."""
        if not condition:
            raise PayloadError(f"the report {fault}; unpack it with the codebook that packed it")

    def end(self) -> None:
        """Refuse the report if it has bits left."""
        self.require(self._position == len(self._bits), "is too long")


def subset_number(members: Sequence[int], total: int) -> int:
    """Return the standard's combinatorial number for rising `members` of `range(total)`."""
    return sum(
        math.comb(total - 1 - member, len(members) - place) for place, member in enumerate(members)
    )


def subset(number: int, size: int, total: int) -> tuple[int, ...]:
    """Return the `size` rising members of `range(total)` that `subset_number` gives `number`."""
    members: list[int] = []
    for candidate in range(total):
        if len(members) == size:
            break
        term = math.comb(total - 1 - candidate, size - len(members))
        if term <= number:
            members.append(candidate)
            number -= term
    return tuple(members)
