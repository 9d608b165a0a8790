"""A report's body: the index in ceil(B / 8) bytes, big-endian, then any bytes that refine it."""

import math

import numpy as np

from common.errors import InvalidInputError, PayloadError
from common.types import Real

MOST_REPORT_BYTES = 128
GAIN_BITS = 5
_GAIN_STEP_DB, _UNIT_GAIN = 1.5, 16


def index_size(bits: int) -> int:
    """The length of a plain report."""
    return (bits + 7) // 8


def _checked(index: int, bits: int) -> int:
    if not 0 <= index < 1 << bits:
        raise PayloadError(
            f"index {index} is out of range for {bits} bits; send 0 to {(1 << bits) - 1}"
        )
    return index


def pack_index(index: int, bits: int) -> bytes:
    """The plain report of `index`."""
    return _checked(int(index), bits).to_bytes(index_size(bits), "big")


def split_report(body: bytes, bits: int, refinable: bool) -> tuple[int, bytes]:
    """The index in a body, and the bytes after it."""
    size = index_size(bits)
    if len(body) < size or (len(body) > size and not refinable):
        more = "" if refinable else "; further bytes need a model that was fitted with refine"
        raise PayloadError(
            f"the feedback body has the wrong length for {bits} bits; send the index as exactly "
            f"{size} raw big-endian byte(s), not as text or JSON, or as ?index= with no body{more}"
        )
    if len(body) > MOST_REPORT_BYTES:
        raise PayloadError(f"the feedback body is too long; send at most {MOST_REPORT_BYTES} bytes")
    return _checked(int.from_bytes(body[:size], "big"), bits), body[size:]


def unpack_index(body: bytes, bits: int) -> int:
    """The index in a plain report."""
    return split_report(body, bits, refinable=False)[0]


def further_size(report_bytes: int | None, bits: int) -> int:
    """How many bytes follow the index in a body of `report_bytes`; by default none."""
    size = index_size(bits)
    if report_bytes is None:
        return 0
    if (
        not isinstance(report_bytes, int | np.integer)
        or not size <= report_bytes <= MOST_REPORT_BYTES
    ):
        raise InvalidInputError(
            f"report_bytes is {report_bytes!r}; give {size} to {MOST_REPORT_BYTES}, index included"
        )
    return int(report_bytes) - size


def gain_level(power: float) -> int:
    """The level, 0 to 31, of a power: 1.5 dB apart, with level 16 for a power of 1."""
    level = round(10 * math.log10(max(power, 1e-9)) / _GAIN_STEP_DB) + _UNIT_GAIN
    return min(max(level, 0), 2**GAIN_BITS - 1)


def gain_power(level: int | Real) -> Real:
    """What a level stands for."""
    return 10 ** ((np.asarray(level) - _UNIT_GAIN) * _GAIN_STEP_DB / 10)
