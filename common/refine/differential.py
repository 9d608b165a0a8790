"""What both ends hold after a chain of reports. `docs/protocol.md` gives the format.

It is a Kalman filter on each coefficient of the stack. All of it is in whole numbers, so that both
ends get the same probabilities on any machine.
"""

import hashlib
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from common.caches import ByteCache
from common.protocol.chain import FRESH, GAP_STARTS, Chain
from common.protocol.index import split_report
from common.refine.coder import new_coder, read_levels, read_symbol
from common.refine.constants import CLASSES, TOTAL, UNIT_CLASS
from common.refine.refinement import Header, Refinement, along_band, joined, lowest_class
from common.types import Complex, Integers

ONE = 2**10
"""A coefficient of 1. Variances count in its square."""
GAP_TABLE = np.array([*(256 * start for start in GAP_STARTS), TOTAL])
"""The range coder's running sums for a report's first symbol, its gap."""
PACE_TABLE = np.array([0, 13107, 26214, TOTAL])
"""The same for a differential report's second symbol, its pace."""


class _Pace(NamedTuple):
    """How fast a channel is taken to change, in 256ths.

    Attributes:
        value: the share of a coefficient that remains.
        variance: the share of its error's variance that remains.
        innovation: the share of its energy that is new.
    """

    value: int
    variance: int
    innovation: int


PACES = (_Pace(179, 125, 131), _Pace(243, 231, 39), _Pace(254, 248, 11))
"""From a car's to a walker's."""

# A forecast exaggerates how far the variances differ. So a coefficient that lies d classes above
# the lowest is coded with this row of the tables, and the step lies further above the lowest class.
_ROWS = (3 * np.arange(CLASSES) + 2) // 4
_STEP_CLASS = UNIT_CLASS + 2
_PLANNED_BITS_PER_BYTE = 9  # A plan that is a little too fine leaves the encoder a choice.

# The deviation 2^(c / 4) of every class c that a coefficient or a step can have.
_LOWEST_CLASS = -40
_HIGHEST_CLASS = 32
_FOURTH_ROOTS = (65536, 77936, 92682, 110218)  # Of 1, 2, 4 and 8, times 2^16.
_DEVIATIONS = np.array(
    [
        (_FOURTH_ROOTS[size_class % 4] << (size_class // 4 + 10)) >> 16
        for size_class in range(_LOWEST_CLASS, _HIGHEST_CLASS + _STEP_CLASS + 1)
    ]
)
# A variance from one of these up to the next belongs to one class.
_CLASS_BORDERS = (_DEVIATIONS[:-1] * _DEVIATIONS[1:])[: _HIGHEST_CLASS - _LOWEST_CLASS]
# These bounds keep every product within 64 bits, whatever bytes come.
_LARGEST_VALUE = 256 * ONE
_LARGEST_VARIANCE = _LARGEST_VALUE**2

# The variances undershoot the true error by about this factor, on generated tracks.
_ERROR_FACTOR = 1.2
_LARGEST_ERROR = 0.95
_CACHED_BYTES = 96 * 2**20  # About 1,400 chains of the 5G cell.


class State(NamedTuple):
    """A chain, decoded. Each array has the (subbands, rank, n_tx, 2) coefficients in that order.

    Attributes:
        header: that of the chain's fresh report, whose rank and bases all others share.
        values: the coefficients, in units of `ONE`.
        variances: of their errors.
        priors: each coefficient's mean square in the header's component.
        energies: each coefficient's recent mean square.
    """

    header: Header
    values: Integers
    variances: Integers
    priors: Integers
    energies: Integers

    @property
    def error(self) -> float:
        """The share of the stack's energy that the values are expected to miss."""
        missed = float(self.variances.sum())
        share = missed / (missed + float(self.values @ self.values) + 1)
        return min(_ERROR_FACTOR * share, _LARGEST_ERROR)


class Forecast(NamedTuple):
    """What the next report's coefficients are expected to be, and how they are sent.

    Attributes:
        values: each coefficient's mean, in units of `ONE`.
        variances: and its variance.
        sent: the positions of the coefficients that are sent.
        classes: the row of the tables that codes each of those.
        step: the quantiser's step, in units of `ONE`.
    """

    values: Integers
    variances: Integers
    sent: Integers
    classes: Integers
    step: int

    def with_levels(self, levels: Integers) -> Integers:
        """Return the coefficients that a report with these levels stands for."""
        values = self.values.copy()
        values[self.sent] += self.step * levels
        return values.clip(-_LARGEST_VALUE, _LARGEST_VALUE)


def _deviations(classes: Integers | int) -> Integers:
    return _DEVIATIONS[np.clip(classes, _LOWEST_CLASS, _HIGHEST_CLASS) - _LOWEST_CLASS]


def _step(lowest: int, classes_above: int) -> int:
    return int(
        _DEVIATIONS[min(max(lowest, _LOWEST_CLASS), _HIGHEST_CLASS) + classes_above - _LOWEST_CLASS]
    )


def expected_energies(refinement: Refinement, state: State) -> Integers:
    """Return the mean square that each coefficient is taken to have for this terminal."""
    # The rotations mix a beam's layers and its real and imaginary parts, so those share evidence.
    subbands, _, n_tx = refinement.shape
    own = state.energies.reshape(subbands, -1, n_tx, 2)
    by_beam = own.sum(axis=1, keepdims=True)
    shared = (by_beam[..., :1] + by_beam[..., 1:]) // (2 * own.shape[1])
    return (4 * state.priors + (3 * own + 9 * shared).ravel()) // 16


def forecast(
    refinement: Refinement, state: State, energies: Integers, pace: int, size: int
) -> Forecast:
    """Predict the coefficients at a pace, and plan `size` coded bytes for what is new in them."""
    shares = PACES[pace]
    values = (shares.value * state.values + 128) // 256
    variances = (shares.variance * state.variances + shares.innovation * energies) // 256
    variances = np.minimum(variances, _LARGEST_VARIANCE)
    classes = _LOWEST_CLASS + np.searchsorted(_CLASS_BORDERS, variances, side="right")
    lowest = lowest_class(classes, refinement.class_bits[_ROWS], _PLANNED_BITS_PER_BYTE * size)
    sent = np.flatnonzero(classes >= lowest)
    return Forecast(
        values, variances, sent, _ROWS[classes[sent] - lowest], _step(lowest, _STEP_CLASS)
    )


def _updated(state: State, expected: Forecast, levels: Integers) -> State:
    """Take a report's levels in."""
    values = expected.with_levels(levels)
    # A level places a coefficient within one step. A zero says less, since the encoder prefers it:
    # it counts as an observation with the variance step^2 / 4.
    before = expected.variances[expected.sent]
    observed = expected.step**2 // 4
    after_zero = before * (65536 * observed // (before + observed)) // 65536
    variances = expected.variances.copy()
    variances[expected.sent] = np.where(levels == 0, after_zero, expected.step**2 // 12)
    energies = (3 * state.energies + values**2 + variances) // 4
    return State(state.header, values, variances, state.priors, energies)


def _after_fresh(refinement: Refinement, index: int, coder: Integers, coded: Integers) -> State:
    """Decode a fresh report. After its gap it has the symbols of a refined one."""
    header, plan, levels = refinement.read_symbols(index, coder, coded)
    classes, sixteenths = refinement.statistics(header.beam, header.rank)
    deviations = _deviations(classes)
    means = (sixteenths * deviations // 16).clip(-_LARGEST_VALUE, _LARGEST_VALUE)
    priors = deviations**2 + means**2
    lowest = int(classes[plan.sent[0]] - plan.classes[0])
    expected = Forecast(means, deviations**2, plan.sent, plan.classes, _step(lowest, UNIT_CLASS))
    return _updated(State(header, means, expected.variances, priors, priors), expected, levels)


def _after(refinement: Refinement, state: State | None, body: bytes, bits: int) -> State:
    """Decode the next report of a chain."""
    index, further = split_report(body, bits, refinable=True)
    coded = np.frombuffer(further[1:], np.uint8).astype(np.int64)
    coder = new_coder()
    if read_symbol(coder, coded, GAP_TABLE) == FRESH or state is None:
        return _after_fresh(refinement, index, coder, coded)
    pace = read_symbol(coder, coded, PACE_TABLE)
    expected = forecast(refinement, state, expected_energies(refinement, state), pace, len(coded))
    _, by_class = refinement.starts
    return _updated(state, expected, read_levels(coder, coded, expected.classes, by_class))


_states: ByteCache[State] = ByteCache(_CACHED_BYTES, lambda state: 5 * state.values.nbytes)


def decode_chain(refinement: Refinement, chain: Chain) -> State:
    """Decode a chain, going on from the longest part of it that was decoded lately."""
    chain.last_body()  # Refuses an empty one.
    bodies = list(chain.bodies())

    def key(record: bytes) -> Hashable:
        return refinement.fingerprint, chain.bits, hashlib.blake2b(record, digest_size=16).digest()

    state = None
    known = len(bodies)
    record = chain.record
    while known and (state := _states.get(key(record))) is None:
        known -= 1
        record = record[: -1 - len(bodies[known])]
    if 0 < known < len(bodies):  # A chain only grows, so its shorter form is of no more use.
        _states.drop(key(record))
    for body in bodies[known:]:
        state = _after(refinement, state, body, chain.bits)
    assert state is not None
    return _states.put(key(chain.record), state)


def in_component_basis(refinement: Refinement, values: Integers) -> Complex:
    """Turn coefficients into a stack (subbands, rank, n_tx), in their component's basis."""
    subbands, _, n_tx = refinement.shape
    return along_band(refinement.band, joined(values.reshape(subbands, -1, n_tx, 2) / ONE))


def stack_of(refinement: Refinement, state: State) -> Complex:
    """Return the stack that a chain describes: (subbands, rank, n_tx), at an arbitrary scale."""
    return refinement.on_antennas(state.header, in_component_basis(refinement, state.values))
