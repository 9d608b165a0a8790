"""A range coder for the levels of a refined report. `docs/protocol.md` gives the format.

Compiled code checks no index. None here depends on a body's bytes but through a symbol, which is
always within its table; `unpack_refinement` vouches for the tables.
"""

import numpy as np

from common.lanes import inlined, kernel
from common.refine.constants import TOTAL
from common.types import Integers

# The coder's state is an array, so that compiled functions can change it. These are its places.
VALUE = 0
RANGE = 1
BYTES_READ = 2

_SMALLEST_RANGE = 1 << 24  # Below this a byte is shifted in, so that every frequency has room.
_SPARE_DIGITS = 7  # How far the encoder may run past the body's end, in bytes.
_SIGN_STARTS = np.array([0, 32768, TOTAL])


def new_coder() -> Integers:
    """Return the state before the first symbol, for reading or for writing."""
    coder = np.zeros(3, np.int64)
    coder[RANGE] = 1
    return coder


def new_digits(size: int) -> Integers:
    """Return the encoder's number in base 256, at zero. Its first `size` digits are the body."""
    return np.zeros(size + _SPARE_DIGITS, np.int64)


@inlined
def _narrow(coder: Integers, starts: Integers, symbol: int) -> int:
    """Shrink the range to a symbol's share, and return where that share starts."""
    unit = coder[RANGE] // TOTAL
    # The last symbol also gets what the division left over.
    end = coder[RANGE] if starts[symbol + 1] == TOTAL else unit * starts[symbol + 1]
    start = unit * starts[symbol]
    coder[RANGE] = end - start
    return start


@inlined
def read_symbol(coder: Integers, body: Integers, starts: Integers) -> int:
    """Decode the next symbol.

    Args:
        coder: the state, which this advances.
        body: (size,): the bytes. Zeros are read beyond its end.
        starts: (symbols + 1,): the running sum of the symbols' frequencies, from 0.
    """
    while coder[RANGE] < _SMALLEST_RANGE:
        byte = body[coder[BYTES_READ]] if coder[BYTES_READ] < len(body) else 0
        coder[VALUE] = (coder[VALUE] << 8) + byte
        coder[RANGE] <<= 8
        coder[BYTES_READ] += 1
    # Find the symbol whose share of the range holds the value.
    target = min(coder[VALUE] // (coder[RANGE] // TOTAL), TOTAL - 1)
    symbol = 0
    while starts[symbol + 1] <= target:
        symbol += 1
    coder[VALUE] -= _narrow(coder, starts, symbol)
    return symbol


@kernel
def read_levels(coder: Integers, body: Integers, classes: Integers, starts: Integers) -> Integers:
    """Decode one signed level for each of `classes`. `starts` has a row for each class."""
    levels = np.zeros(len(classes), np.int64)
    for position in range(len(classes)):
        magnitude = read_symbol(coder, body, starts[classes[position]])
        is_negative = magnitude != 0 and read_symbol(coder, body, _SIGN_STARTS) == 1
        levels[position] = -magnitude if is_negative else magnitude
    return levels


@inlined
def _add(digits: Integers, place: int, amount: int) -> None:
    """Add to a number in base 256, whose digit at `place` counts as 1."""
    while amount and place >= 0:
        amount += digits[place]
        digits[place] = amount & 255
        amount >>= 8
        place -= 1


@inlined
def write_symbol(coder: Integers, digits: Integers, starts: Integers, symbol: int) -> None:
    """Encode a symbol, by narrowing the interval that begins at the number `digits`.

    `coder` and `starts` are as for `read_symbol`, and the state moves as the decoder's will.
    """
    while coder[RANGE] < _SMALLEST_RANGE:
        coder[RANGE] <<= 8
        coder[BYTES_READ] += 1
    offset = _narrow(coder, starts, symbol)
    if coder[BYTES_READ] <= len(digits):
        _add(digits, coder[BYTES_READ] - 1, offset)


@kernel
def write_levels(
    coder: Integers, digits: Integers, classes: Integers, starts: Integers, levels: Integers
) -> bool:
    """Encode signed levels and end the body. Return whether they fit in it."""
    for position in range(len(classes)):
        level = levels[position]
        write_symbol(coder, digits, starts[classes[position]], abs(level))
        if level:
            write_symbol(coder, digits, _SIGN_STARTS, 1 if level < 0 else 0)
    if coder[BYTES_READ] > len(digits):
        return False

    # The spare digits are not sent, so round the number up to the body's last byte.
    size = len(digits) - _SPARE_DIGITS
    remainder = 0
    last_byte_weight = 1
    for place in range(size, coder[BYTES_READ]):
        remainder = (remainder << 8) + digits[place]
        last_byte_weight <<= 8
    if remainder == 0:
        return True
    _add(digits, size - 1, 1)
    # The body decodes rightly if the rounded number is still inside the interval.
    return last_byte_weight - remainder < coder[RANGE]
