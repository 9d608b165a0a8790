"""What a terminal downloads to refine its reports, and how a body is decoded with it."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from common.mimo.hermitian import adjoint
from common.refine.constants import (
    CLASSES,
    COST_UNITS_PER_BIT,
    FINEST_CLASS,
    HEADER_BITS,
    UNIT_CLASS,
)
from common.refine.stacks import Use, stack_precoders
from common.types import Complex, Integers, Real


def parts(matrices: Complex) -> Real:
    """Split complex matrices into real and imaginary parts, (..., 2), in single precision."""
    return np.ascontiguousarray(matrices, np.complex64)[..., None].view(np.float32)


def joined(values: Real) -> Complex:
    """Join real and imaginary parts, (..., 2), into complex matrices."""
    return np.ascontiguousarray(values, np.float32).view(np.complex64)[..., 0]


def along_band(matrix: Complex, stacks: Complex) -> Complex:
    """Multiply `stacks` (..., subbands, layers, n_tx) by a matrix over their subbands."""
    return (matrix @ stacks.reshape(*stacks.shape[:-2], -1)).reshape(stacks.shape)


def unit_columns(values: Integers) -> Complex:
    """Turn integer parts, (..., rows, columns, 2), into complex matrices with columns of norm 1."""
    matrices = joined(values)
    return matrices / np.maximum(np.linalg.norm(matrices, axis=-2, keepdims=True), 1)


def _starts(frequencies: Integers) -> Integers:
    """Return the running sums of frequencies along the last axis, with a 0 in front."""
    return np.cumsum(np.insert(frequencies, 0, 0, axis=-1), axis=-1)


class Plan(NamedTuple):
    """How the coefficients of one component are sent in a body of one size.

    A stack has (subbands, layers, n_tx, 2) real coefficients, which are taken in that order.

    Attributes:
        sent: the positions of the coefficients that are sent.
        classes: the size class of each of those, counted from the lowest that is sent.
        step: the quantiser's step.
        means: the mean of every coefficient, sent or not.
    """

    sent: Integers
    classes: Integers
    step: float
    means: Real


@dataclass(frozen=True, eq=False)
class Refinement:
    """What both ends need for refined reports: a Kronecker mixture over stacks, in integers.

    A stack, (subbands, layers, n_tx), holds a terminal's weighted beams in every subband. The
    mixture has k components over the antennas, which share one over the subbands. A size class c
    stands for a deviation of 2^(c / 4). Get one from `fit(..., refine=...).refinement` or
    `unpack_refinement`.

    Attributes:
        use: `single-user` or `multi-user`: how a stack's layers are weighted.
        beam_bases: (k, n_tx, n_tx, 2): each component's eigenvectors, as columns.
        beam_classes: (k, n_tx): the size class of each eigenvector.
        beam_frequencies: (contexts, k): how often each component follows an index. The index modulo
            the number of contexts gives the row.
        band_basis: (subbands, subbands, 2): the eigenvectors over the subbands, as columns.
        band_classes: (subbands, layers, n_tx, 2): size classes to add to the eigenvector's.
        band_means: the same shape: each coefficient's mean, in sixteenths of its deviation.
        frequencies: (classes, magnitudes): how often each magnitude occurs in each class.
        class_bits: (classes,): what a coefficient is expected to cost, in 256ths of a bit.
        model: the id of the model on the base station.
    """

    use: Use
    beam_bases: Integers
    beam_classes: Integers
    beam_frequencies: Integers
    band_basis: Integers
    band_classes: Integers
    band_means: Integers
    frequencies: Integers
    class_bits: Integers
    model: str = ""

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of a stack: (subbands, layers, n_tx)."""
        return self.band_classes.shape[:3]

    @cached_property
    def beams(self) -> Complex:
        """(k, n_tx, n_tx): each component's basis over the antennas, as columns."""
        return unit_columns(self.beam_bases)

    @cached_property
    def band(self) -> Complex:
        """(subbands, subbands): the basis over the subbands, as columns."""
        return unit_columns(self.band_basis)

    @cached_property
    def beam_starts(self) -> Integers:
        """(contexts, k + 1): the running sums of `beam_frequencies`, for the range coder."""
        return _starts(self.beam_frequencies)

    @cached_property
    def magnitude_starts(self) -> Integers:
        """(classes, magnitudes + 1): the running sums of `frequencies`, for the range coder."""
        return _starts(self.frequencies)

    @property
    def starts(self) -> list[Integers]:
        """`beam_starts` and `magnitude_starts`, as a list."""
        return [self.beam_starts, self.magnitude_starts]

    def plan(self, beam: int, size: int) -> Plan:
        """Work out the finest quantisation that is expected to fit in a body.

        Args:
            beam: the component, from 0 to k - 1.
            size: the number of bytes after the index.

        Returns:
            Which coefficients are sent, and with which step.
        """
        classes = (self.band_classes + self.beam_classes[beam, :, None]).ravel()
        highest = classes.max()
        # costs[d] is the expected cost of sending all coefficients down to d classes below the
        # highest.
        counts = np.bincount(highest - classes, minlength=CLASSES)[:CLASSES]
        costs = np.convolve(counts, self.class_bits)[: FINEST_CLASS + 1]
        budget = COST_UNITS_PER_BIT * (8 * size - HEADER_BITS)
        lowest = highest - np.flatnonzero(costs <= budget).max(initial=0)

        sent = np.flatnonzero(classes >= lowest)
        step = 2 ** ((lowest + UNIT_CLASS) / 4)
        sixteenths = np.exp2(classes / 4 - 4, dtype=np.float32)
        return Plan(sent, classes[sent] - lowest, step, self.band_means.ravel() * sixteenths)

    def read(self, index: int, further: bytes) -> tuple[int, Plan, Integers]:
        """Decode the symbols of a report.

        Args:
            index: the report's index.
            further: the bytes after the index. Any bytes are valid.

        Returns:
            The component, its plan, and a level for each coefficient that the plan sends.
        """
        from common.refine.coder import new_coder, read_levels, read_symbol  # Loads Numba.

        coder = new_coder()
        body = np.frombuffer(further, np.uint8).astype(np.int64)
        beam = read_symbol(coder, body, self.beam_starts[index % len(self.beam_starts)])
        plan = self.plan(beam, len(further))
        return beam, plan, read_levels(coder, body, plan.classes, self.magnitude_starts)

    def rebuilt(self, plan: Plan, levels: Integers) -> Complex:
        """Rebuild a stack from its levels, in its component's basis over the antennas.

        Args:
            plan: as from `read`.
            levels: (sent coefficients,).

        Returns:
            (subbands, layers, n_tx).
        """
        values = plan.means.copy()
        values[plan.sent] += plan.step * levels
        return along_band(self.band, joined(values.reshape(*self.shape, 2)))

    def stack(self, index: int, further: bytes) -> Complex:
        """Decode the stack that a report describes.

        Args:
            index: the report's index.
            further: the bytes after the index. Any bytes are valid.

        Returns:
            (subbands, layers, n_tx), at an arbitrary scale.
        """
        beam, plan, levels = self.read(index, further)
        rows = self.rebuilt(plan, levels).reshape(-1, self.shape[2])
        return (rows @ adjoint(self.beams[beam])).reshape(self.shape).astype(complex)

    def precoders(self, index: int, further: bytes) -> Complex:
        """Decode the precoders for a terminal that is served alone.

        Args:
            index: the report's index.
            further: the bytes after the index. Any bytes are valid.

        Returns:
            (subbands, n_tx, layers), of power 1 in each subband.
        """
        return stack_precoders(self.stack(index, further))
