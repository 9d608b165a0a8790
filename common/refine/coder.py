"""A range coder, and the quantiser that fills a body with it. `docs/refined.md` gives the format.

Compiled code checks no index. None here depends on a body's bytes but through a symbol, which is
always within its table; `unpack_refinement` vouches for the tables.
"""

import numpy as np

from common.lanes import kernel
from common.refine.refinement import TOTAL
from common.types import Integers, Real

_SIGN = np.array([0, 32768, TOTAL])
_PRICE = 0.09  # Of a bit, in squared steps, at an effort of 1.
_LUCKY_BITS, _TRIES, _LAST_TRIES = 3, 6, 10


@kernel
def _narrow(coder: Integers, starts: Integers, symbol: int) -> int:
    """Shrink the range to a symbol's share, and return its start. The last gets the rest."""
    unit = coder[1] // TOTAL
    end = coder[1] if starts[symbol + 1] == TOTAL else unit * starts[symbol + 1]
    coder[1] = end - unit * starts[symbol]
    return unit * starts[symbol]


@kernel
def read_symbol(coder: Integers, body: Integers, starts: Integers) -> int:
    """The next symbol. `coder` is (value, range, bytes read); `starts` are summed frequencies."""
    while coder[1] < 1 << 24:
        byte = body[coder[2]] if coder[2] < len(body) else 0
        coder[0], coder[1], coder[2] = (coder[0] << 8) + byte, coder[1] << 8, coder[2] + 1
    target, symbol = min(coder[0] // (coder[1] // TOTAL), TOTAL - 1), 0
    while starts[symbol + 1] <= target:
        symbol += 1
    coder[0] -= _narrow(coder, starts, symbol)
    return symbol


@kernel
def read_levels(coder: Integers, body: Integers, classes: Integers, starts: Integers) -> Integers:
    """One level for each of `classes`."""
    levels = np.zeros(len(classes), np.int64)
    for at in range(len(classes)):
        levels[at] = read_symbol(coder, body, starts[classes[at]])
        if levels[at] and read_symbol(coder, body, _SIGN):
            levels[at] = -levels[at]
    return levels


@kernel
def _add(digits: Integers, at: int, amount: int) -> None:
    """Add to a number in base 256, whose digit `at` counts as 1."""
    while amount and at >= 0:
        amount += digits[at]
        digits[at], amount, at = amount & 255, amount >> 8, at - 1


@kernel
def write_symbol(coder: Integers, digits: Integers, starts: Integers, symbol: int) -> None:
    """Narrow the interval that begins at `digits`. `coder` is as for `read_symbol`."""
    while coder[1] < 1 << 24:
        coder[1], coder[2] = coder[1] << 8, coder[2] + 1
    offset = _narrow(coder, starts, symbol)
    if coder[2] <= len(digits):
        _add(digits, coder[2] - 1, offset)


@kernel
def write_levels(
    coder: Integers, digits: Integers, classes: Integers, starts: Integers, levels: Integers
) -> bool:
    """Write the levels, and round `digits` up to all but its last 7. Says if that still decodes."""
    for at in range(len(classes)):
        write_symbol(coder, digits, starts[classes[at]], abs(levels[at]))
        if levels[at]:
            write_symbol(coder, digits, _SIGN, 1 if levels[at] < 0 else 0)
    if coder[2] > len(digits):
        return False
    size, rest, whole = len(digits) - 7, 0, 1
    for at in range(size, coder[2]):
        rest, whole = (rest << 8) + digits[at], whole << 8
    if rest:
        _add(digits, size - 1, 1)
    return rest == 0 or whole - rest < coder[1]


@kernel
def _quantise(
    values: Real, classes: Integers, costs: Real, price: float, levels: Integers
) -> float:
    """The levels that minimise squared error plus `price` times their bits. Returns the bits."""
    bits = 0.0
    for at in range(len(values)):
        size, own = abs(values[at]), costs[classes[at]]
        magnitude = int(min(size + 0.5, len(own) - 1))
        while magnitude and 2 * (size - magnitude) + 1 < price * (
            own[magnitude] - own[magnitude - 1]
        ):
            magnitude -= 1
        while magnitude and own[magnitude] == np.inf:
            magnitude -= 1
        levels[at] = -magnitude if values[at] < 0 else magnitude
        bits += own[magnitude]
    return bits


@kernel
def fill(
    values: Real,
    means: Real,
    classes: Integers,
    costs: Real,
    starts: Integers,
    coder: Integers,
    digits: Integers,
    room: float,
    effort: float,
) -> tuple[Integers, Integers, float]:
    """The levels nearest in angle to `values` that fit, their digits, and their effort.

    A stack's scale is free, so no step is sent. A higher `effort` instead scales the values up and
    makes bits cheaper. No digits come back if nothing fits.

    Args:
        values, means: in steps.
        costs: (classes, magnitudes): bits, with the sign's.
        coder, digits: the state after the component's symbol.
        room: the bits that are left.
    """
    levels, best_levels = np.zeros(len(values), np.int64), np.zeros(len(values), np.int64)
    best, best_digits, best_effort = -np.inf, digits[:0], effort
    for attempt in range(_TRIES + _LAST_TRIES):
        bits = _quantise(effort**0.5 * values - means, classes, costs, _PRICE / effort, levels)
        # A code that is a little too long still ends within the body now and then.
        if bits < room + _LUCKY_BITS:
            decoded = means + levels
            likeness = (decoded * values).sum() / (np.sqrt((decoded * decoded).sum()) + 1e-30)
            tried = digits.copy()
            if likeness > best and write_levels(coder.copy(), tried, classes, starts, levels):
                best, best_digits, best_effort, best_levels[:] = likeness, tried, effort, levels
        if len(best_digits) and attempt >= _TRIES - 1:
            break
        aim = room + 1 - attempt % 3 if attempt < _TRIES else room - 2.0 ** (attempt - _TRIES)
        effort *= np.exp(0.6 * min(max((aim - bits) / (abs(room) + 8), -1), 1))
    return best_levels, best_digits, best_effort
