"""Reports as strings of `0` and `1`, most significant bit first, and subsets as numbers."""

import math
from collections.abc import Sequence

from common.errors import PayloadError


def width(count: int) -> int:
    """The bits of a field with `count` values."""
    return (count - 1).bit_length()


def field(value: int, count: int) -> str:
    """One of `count` values."""
    if not 0 <= value < count:
        raise PayloadError(f"the report has {value} in a field of {count} values; select it anew")
    return format(value, f"0{width(count)}b") if count > 1 else ""


class Fields:
    """Reads the fields of a report in turn."""

    def __init__(self, bits: str) -> None:
        if not isinstance(bits, str) or bits.strip("01"):
            raise PayloadError("a report is a string of 0 and 1; give what pack returned")
        self._bits, self._at = bits, 0

    def take(self, count: int) -> int:
        """The next field, of `count` values."""
        start, self._at = self._at, self._at + width(count)
        value = int(self._bits[start : self._at] or "0", 2)
        self.require(self._at <= len(self._bits), "ends early")
        self.require(value < count, f"has a reserved value at bit {start}")
        return value

    def require(self, condition: bool, fault: str) -> None:
        if not condition:
            raise PayloadError(f"the report {fault}; unpack it with the codebook that packed it")

    def end(self) -> None:
        self.require(self._at == len(self._bits), "is too long")


def subset_number(members: Sequence[int], total: int) -> int:
    """The standard's number for rising `members` of `range(total)`."""
    return sum(math.comb(total - 1 - one, len(members) - at) for at, one in enumerate(members))


def subset(number: int, size: int, total: int) -> tuple[int, ...]:
    """The inverse of `subset_number`."""
    members: list[int] = []
    for one in range(total):
        if (
            len(members) < size
            and (term := math.comb(total - 1 - one, size - len(members))) <= number
        ):
            members.append(one)
            number -= term
    return tuple(members)
