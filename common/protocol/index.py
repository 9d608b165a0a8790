"""A report's body: the index in ceil(B / 8) bytes, big-endian, then any bytes that refine it."""

import math

import numpy as np

from common.errors import InvalidInputError, PayloadError
from common.types import Real

MOST_REPORT_BYTES = 128
GAIN_BITS = 5
# 32 levels span -24 to 22.5 dB around the cell's mean power.
_GAIN_STEP_DB = 1.5
_UNIT_GAIN = 16


def index_size(bits: int) -> int:
    """Return the length of a plain report, in bytes."""
    return (bits + 7) // 8


def _checked(index: int, bits: int) -> int:
    if not 0 <= index < 1 << bits:
        raise PayloadError(
            f"index {index} is out of range for {bits} bits; send 0 to {(1 << bits) - 1}"
        )
    return index


def pack_index(index: int, bits: int) -> bytes:
    """Return the plain report of `index`."""
    return _checked(int(index), bits).to_bytes(index_size(bits), "big")


def split_report(body: bytes, bits: int, refinable: bool) -> tuple[int, bytes]:
    """Return the index in a body, and the bytes after it, which only a `refinable` one has."""
    size = index_size(bits)
    if len(body) < size or (len(body) > size and not refinable):
        hint = "" if refinable else "; further bytes need a model that was fitted with refine"
        raise PayloadError(
            f"the feedback body has the wrong length for {bits} bits; send the index as exactly "
            f"{size} raw big-endian byte(s), not as text or JSON, or as ?index= with no body{hint}"
        )
    if len(body) > MOST_REPORT_BYTES:
        raise PayloadError(f"the feedback body is too long; send at most {MOST_REPORT_BYTES} bytes")
    return _checked(int.from_bytes(body[:size], "big"), bits), body[size:]


def further_size(report_bytes: int | None, bits: int) -> int:
    """Return how many bytes follow the index in a body of `report_bytes`; for None, none."""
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
    """Return the level, 0 to 31, of a power. Levels are 1.5 dB apart, and 16 stands for 1."""
    level = round(10 * math.log10(max(power, 1e-9)) / _GAIN_STEP_DB) + _UNIT_GAIN
    return min(max(level, 0), 2**GAIN_BITS - 1)


def gain_power(level: int | Real) -> Real:
    """Return the power that a level stands for."""
    return 10 ** ((np.asarray(level) - _UNIT_GAIN) * _GAIN_STEP_DB / 10)
