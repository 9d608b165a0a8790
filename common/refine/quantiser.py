"""Choose the levels of a refined report, by rate and distortion, so that they fill its body."""

import numpy as np

from common.lanes import kernel
from common.refine.coder import write_levels
from common.types import Integers, Real

_BIT_PRICE = 0.09  # The squared error, in squared steps, that a bit must save at an effort of 1.
_LUCKY_BITS = 3  # A code that is this much too long still ends within the body now and then.
_TRIES = 6  # Efforts that aim at a full body.
_RESCUE_TRIES = 10  # If none of those fits, these aim ever further below it.
_FEWEST_ADDED_BITS = 0.01  # A larger magnitude may cost no more, and must not divide by 0.
_EFFORT_STEP = 0.6  # The most that one try changes the effort's logarithm.


@kernel
def _quantise(
    values: Real,
    scale: float,
    means: Real,
    classes: Integers,
    costs: Real,
    price: float,
    levels: Integers,
) -> tuple[float, float]:
    """Write the `levels` that minimise squared error plus `price` times bits.

    Returns:
        Their bits, and how far `values` reach along what they decode to.
    """
    bits = 0.0
    overlap = 0.0
    energy = 0.0
    for position in range(len(values)):
        wanted = scale * values[position] - means[position]
        size = abs(wanted)
        row = classes[position]
        # Start at the nearest magnitude, and step down while the bits saved are worth more than the
        # error added.
        magnitude = int(min(size + 0.5, costs.shape[1] - 1))
        while magnitude:
            added_error = 2 * (size - magnitude) + 1
            if not added_error < price * (costs[row, magnitude] - costs[row, magnitude - 1]):
                break
            magnitude -= 1
        # A magnitude with the frequency 0 has no code.
        while magnitude and costs[row, magnitude] == np.inf:
            magnitude -= 1
        levels[position] = -magnitude if wanted < 0 else magnitude
        bits += costs[row, magnitude]
        decoded = means[position] + levels[position]
        overlap += decoded * values[position]
        energy += decoded * decoded
    return bits, overlap / (np.sqrt(energy) + 1e-30)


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
    """Find the levels that fit in the body and are nearest in angle to `values`.

    A stack's scale is free, so no step is sent. A higher effort instead scales the values up and
    makes bits cheaper.

    Args:
        values: (coefficients,), in steps.
        means: (coefficients,), in steps: what the decoder adds to the levels.
        classes: (coefficients,).
        costs: (classes, magnitudes): bits, with the sign's.
        starts: (classes, magnitudes + 1): the running sums of the frequencies.
        coder: the coder's state after the component's symbol. It is not changed.
        digits: the number written so far. It is not changed.
        room: the bits that are left.
        effort: the one to try first.

    Returns:
        The levels, their digits and their effort. There are no digits if nothing fits.
    """
    levels = np.zeros(len(values), np.int64)
    best_levels = np.zeros(len(values), np.int64)
    best_likeness = -np.inf
    best_digits = digits[:0]
    best_effort = effort
    for attempt in range(_TRIES + _RESCUE_TRIES):
        bits, likeness = _quantise(
            values, effort**0.5, means, classes, costs, _BIT_PRICE / effort, levels
        )

        # Keep these levels if they are the nearest so far, and their real code fits.
        if bits < room + _LUCKY_BITS and likeness > best_likeness:
            written = digits.copy()
            if write_levels(coder.copy(), written, classes, starts, levels):
                best_likeness = likeness
                best_digits = written
                best_effort = effort
                best_levels = levels.copy()
        if len(best_digits) and attempt >= _TRIES - 1:
            break

        # Steer the effort towards a length: in turn 1 bit over the room, the room, and 1 bit under
        # it; in a rescue, twice as far under it each time.
        aim = room + 1 - attempt % 3 if attempt < _TRIES else room - 2.0 ** (attempt - _TRIES)
        shortfall = (aim - bits) / (abs(room) + 8)
        effort *= np.exp(_EFFORT_STEP * min(max(shortfall, -1), 1))
    return best_levels, best_digits, best_effort


@kernel
def fill_greedily(
    values: Real,
    classes: Integers,
    costs: Real,
    starts: Integers,
    coder: Integers,
    digits: Integers,
    room: float,
) -> tuple[Integers, Integers]:
    """Find levels near `values` that fill the body, where the scale is not free.

    It raises one magnitude at a time: the one that saves most squared error for its bits. The
    arguments are those of `fill`.

    Returns:
        The levels and their digits. There are no digits if nothing fits.
    """
    magnitudes = np.zeros(len(values), np.int64)
    worth_sending = np.zeros(len(values), np.int64)
    raised = np.zeros(len(values) * costs.shape[1], np.int64)  # The position of each step.
    bits = 0.0
    count = steps = 0
    for position in range(len(values)):
        bits += costs[classes[position], 0]
        worth_sending[count] = position
        count += abs(values[position]) > 0.5
    while True:
        best = -1
        best_yield = 0.0
        best_bits = 0.0
        for position in worth_sending[:count]:
            magnitude = magnitudes[position]
            cost = costs[classes[position]]
            if magnitude + 1 == len(cost):
                continue
            added_bits = cost[magnitude + 1] - cost[magnitude]
            saved_error = 2 * (abs(values[position]) - magnitude) - 1
            per_bit = saved_error / max(added_bits, _FEWEST_ADDED_BITS)
            if bits + added_bits < room + _LUCKY_BITS / 2 and per_bit > best_yield:
                best = int(position)
                best_yield = per_bit
                best_bits = added_bits
        if best < 0:
            break
        magnitudes[best] += 1
        bits += best_bits
        raised[steps] = best
        steps += 1

    # The real code may be a little longer than its cost, so take the last steps back until it fits.
    levels = np.zeros(len(values), np.int64)
    while True:
        for position in range(len(values)):
            levels[position] = (
                -magnitudes[position] if values[position] < 0 else magnitudes[position]
            )
        written = digits.copy()
        if write_levels(coder.copy(), written, classes, starts, levels):
            return levels, written
        if not steps:
            return levels, digits[:0]
        steps -= 1
        magnitudes[raised[steps]] -= 1
