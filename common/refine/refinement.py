"""What a terminal downloads to refine its reports, and how a body is decoded with it."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from common.mimo.hermitian import adjoint
from common.refine.stacks import Use, stack_precoders
from common.types import Complex, Integers, Real

TOTAL = 65535
"""What the frequencies of every table add up to."""
CLASSES, MAGNITUDES, UNIT_CLASS = 32, 64, 12
"""Class c has a deviation of 2^((c - UNIT_CLASS) / 4) steps. Below class 0, nothing is sent."""
_FINEST_CLASS = 28


def parts(matrices: Complex) -> Real:
    """(..., 2): real and imaginary parts, in single precision."""
    return np.ascontiguousarray(matrices, np.complex64)[..., None].view(np.float32)


def joined(values: Real) -> Complex:
    """The inverse of `parts`."""
    return np.ascontiguousarray(values, np.float32).view(np.complex64)[..., 0]


def along_band(matrix: Complex, stacks: Complex) -> Complex:
    """`matrix` (subbands, subbands) applied to the subband axis of `stacks`."""
    return (matrix @ stacks.reshape(*stacks.shape[:-2], -1)).reshape(stacks.shape)


def unit_columns(values: Integers) -> Complex:
    """Matrices from their integer parts, with columns of norm 1."""
    return joined(values) / np.maximum(np.linalg.norm(joined(values), axis=-2, keepdims=True), 1)


def _starts(frequencies: Integers) -> Integers:
    return np.cumsum(np.insert(frequencies, 0, 0, axis=-1), axis=-1)


class Plan(NamedTuple):
    """How the coefficients of one component are sent in a body of one size.

    Attributes:
        sent: their positions among all, which are (subbands, layers, n_tx, 2), flattened.
        classes: theirs.
        means: of all, flattened.
    """

    sent: Integers
    classes: Integers
    step: float
    means: Real


@dataclass(frozen=True, eq=False)
class Refinement:
    """A Kronecker mixture over stacks, in integers: k components of beams, and one of the band.

    A size class c stands for a deviation of 2^(c / 4).

    Attributes:
        beam_bases: (k, n_tx, n_tx, 2): each component's eigenvectors, as columns.
        beam_classes: (k, n_tx).
        beam_frequencies: (contexts, k): how often each follows an index, modulo the contexts.
        band_basis: (subbands, subbands, 2).
        band_classes: (subbands, layers, n_tx, 2), to add to the beam's.
        band_means: the same shape, in sixteenths of the coefficient's deviation.
        frequencies: (classes, magnitudes).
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
        """Of a stack: (subbands, layers, n_tx)."""
        return self.band_classes.shape[:3]

    @cached_property
    def beams(self) -> Complex:
        return unit_columns(self.beam_bases)

    @cached_property
    def band(self) -> Complex:
        return unit_columns(self.band_basis)

    @cached_property
    def starts(self) -> list[Integers]:
        """The summed frequencies of components and of magnitudes."""
        return [*map(_starts, (self.beam_frequencies, self.frequencies))]

    def plan(self, beam: int, size: int) -> Plan:
        """For `size` bytes after the index: the finest step that is expected to fit."""
        absolute = (self.band_classes + self.beam_classes[beam, :, None]).ravel()
        top = absolute.max()
        counts = np.bincount(top - absolute, minlength=CLASSES)[:CLASSES]
        fitting = np.convolve(counts, self.class_bits)[: _FINEST_CLASS + 1] <= 256 * (8 * size - 4)
        lowest = top - np.flatnonzero(fitting).max(initial=0)
        sent = np.flatnonzero(absolute >= lowest)
        means = self.band_means.ravel() * np.exp2(absolute / 4 - 4, dtype=np.float32)
        return Plan(sent, absolute[sent] - lowest, 2 ** ((lowest + UNIT_CLASS) / 4), means)

    def read(self, index: int, further: bytes) -> tuple[int, Plan, Integers]:
        """The component, the plan and the levels that the bytes after an index stand for."""
        from common.refine.coder import read_levels, read_symbol  # Loads Numba.

        coder, body = np.array([0, 1, 0]), np.frombuffer(further, np.uint8).astype(np.int64)
        by_index, by_class = self.starts
        beam = read_symbol(coder, body, by_index[index % len(by_index)])
        plan = self.plan(beam, len(further))
        return beam, plan, read_levels(coder, body, plan.classes, by_class)

    def rebuilt(self, plan: Plan, levels: Integers) -> Complex:
        """A stack in its component's basis."""
        values = plan.means.copy()
        values[plan.sent] += plan.step * levels
        return along_band(self.band, joined(values.reshape(*self.shape, 2)))

    def stack(self, index: int, further: bytes) -> Complex:
        """(subbands, layers, n_tx) from the bytes after the index. Any bytes are valid."""
        beam, plan, levels = self.read(index, further)
        rows = self.rebuilt(plan, levels).reshape(-1, self.shape[2])
        return (rows @ adjoint(self.beams[beam])).reshape(self.shape).astype(complex)

    def precoders(self, index: int, further: bytes) -> Complex:
        """(subbands, n_tx, layers), of power 1 in each subband."""
        return stack_precoders(self.stack(index, further))
