"""What a terminal downloads to refine its reports, and how a body is decoded with it."""

import hashlib
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import NamedTuple

import numpy as np

from common.link.names import Link, Use
from common.mimo.estimator import ChannelPrior
from common.mimo.hermitian import adjoint
from common.refine.constants import (
    CLASSES,
    COST_UNITS_PER_BIT,
    FINEST_CLASS,
    HEADER_BITS,
    PHASE_STEPS,
    TOTAL,
    UNIT_CLASS,
)
from common.refine.stacks import stack_precoders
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


def phasors(phases: Integers) -> Complex:
    """Turn phases in `PHASE_STEPS` of a turn into complex numbers of magnitude 1."""
    return np.exp(2j * np.pi * phases / PHASE_STEPS).astype(np.complex64)


def _starts(frequencies: Integers) -> Integers:
    """Return the running sums of frequencies along the last axis, with a 0 in front."""
    return np.cumsum(np.insert(frequencies, 0, 0, axis=-1), axis=-1)


def lowest_class(classes: Integers, class_bits: Integers, bits: int) -> int:
    """Return the lowest size class down to which coefficients are expected to fit in `bits`.

    `class_bits[d]` is the cost of a coefficient d classes above the lowest, in 256ths of a bit.
    """
    highest = classes.max()
    # costs[d] is the expected cost of sending all coefficients down to d classes below the highest.
    counts = np.bincount(highest - classes, minlength=CLASSES)[:CLASSES]
    costs = np.convolve(counts, class_bits)[: FINEST_CLASS + 1]
    return int(highest - np.flatnonzero(costs <= COST_UNITS_PER_BIT * bits).max(initial=0))


class Plan(NamedTuple):
    """How the coefficients of one component and rank are sent in a body of one size.

    A stack has (subbands, rank, n_tx, 2) real coefficients, which are taken in that order.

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


class Header(NamedTuple):
    """What a report says before its levels.

    Attributes:
        rank: the layers of its stack.
        direction: the steering vector that its stack is multiplied by.
        beam: its component over the antennas.
    """

    rank: int
    direction: int
    beam: int


@dataclass(frozen=True, eq=False)
class Refinement:
    """What both ends need for refined reports: a Kronecker mixture over stacks, in integers.

    A stack, (subbands, rank, n_tx), holds a terminal's weighted beams in every subband. The mixture
    has k components over the antennas, which share one over the subbands. A size class c stands for
    a deviation of 2^(c / 4). Get one from `fit(..., refine=...).refinement` or `unpack_refinement`.

    Under the `shannon` link there is one rank and no steering, which is format 1 of the download.

    Args:
        use: `single-user` or `multi-user`: how a stack's layers are weighted.
        beam_bases: (k, n_tx, n_tx, 2): each component's eigenvectors, as columns.
        beam_classes: (k, n_tx): the size class of each eigenvector.
        beam_frequencies: (contexts, k): how often each component follows an index. The index modulo
            the number of contexts gives the row.
        band_basis: (subbands, subbands, 2): the eigenvectors over the subbands, as columns.
        band_classes: (subbands, rows, n_tx, 2): size classes to add to the eigenvector's. The rows
            are the layers of each of the `ranks` in turn.
        band_means: the same shape: each coefficient's mean, in sixteenths of its deviation.
        frequencies: (classes, magnitudes): how often each magnitude occurs in each class.
        class_bits: (classes,): what a coefficient is expected to cost, in 256ths of a bit.
        model: the id of the model on the base station.
        link: `shannon` or `nr`: what the precoders are for.
        rank_frequencies: (ranks,): how often each rank is sent. Several stand for ranks from 1.
        steering_phases: (directions, n_tx): each steering vector's phases, in 256ths of a turn. By
            default there is one direction, which changes nothing.
        steering_frequencies: (contexts, directions): how often each direction follows an index.
        prior: for the terminal's channel estimator. Without one it shrinks eigenvalues.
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
    link: Link = "shannon"
    rank_frequencies: Integers = field(default_factory=lambda: np.array([TOTAL]))
    steering_phases: Integers = field(default_factory=lambda: np.zeros((1, 1), np.int64))
    steering_frequencies: Integers = field(default_factory=lambda: np.array([[TOTAL]]))
    prior: ChannelPrior | None = None

    @cached_property
    def ranks(self) -> tuple[int, ...]:
        """The ranks that a report may have, rising."""
        if len(self.rank_frequencies) == 1:
            return (self.band_classes.shape[1],)
        return tuple(range(1, len(self.rank_frequencies) + 1))

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of a stack of the highest rank: (subbands, layers, n_tx)."""
        subbands, _, n_tx, _ = self.band_classes.shape
        return subbands, self.ranks[-1], n_tx

    @cached_property
    def fingerprint(self) -> bytes:
        """A hash of the tables, which is equal for two copies of one refinement."""
        total = hashlib.blake2b(digest_size=16)
        for table in (getattr(self, entry.name) for entry in fields(self)):
            if isinstance(table, np.ndarray):
                total.update(repr(table.shape).encode() + table.astype(np.int64).tobytes())
        return total.digest()

    @cached_property
    def beams(self) -> Complex:
        """(k, n_tx, n_tx): each component's basis over the antennas, as columns."""
        return unit_columns(self.beam_bases)

    @cached_property
    def band(self) -> Complex:
        """(subbands, subbands): the basis over the subbands, as columns."""
        return unit_columns(self.band_basis)

    @cached_property
    def steering(self) -> Complex:
        """(directions, n_tx): the steering vectors, with elements of magnitude 1."""
        return np.broadcast_to(
            phasors(self.steering_phases), (len(self.steering_phases), self.shape[2])
        )

    @cached_property
    def starts(self) -> list[Integers]:
        """The running sums of `beam_frequencies` and of `frequencies`, for the range coder."""
        return [_starts(self.beam_frequencies), _starts(self.frequencies)]

    @cached_property
    def _leading_starts(self) -> tuple[Integers, Integers]:
        return _starts(self.rank_frequencies), _starts(self.steering_frequencies)

    def header_starts(self, index: int) -> tuple[Integers, Integers, Integers]:
        """Return the range coder's tables for the rank, the direction and the component.

        Args:
            index: the report's index.
        """
        by_rank, by_direction = self._leading_starts
        by_beam, _ = self.starts
        return by_rank, by_direction[index % len(by_direction)], by_beam[index % len(by_beam)]

    def statistics(self, beam: int, rank: int) -> tuple[Integers, Integers]:
        """Return each coefficient's size class, and its mean in sixteenths of its deviation.

        Args:
            beam: the component, from 0 to k - 1.
            rank: one of the `ranks`.
        """
        first_row = sum(lower for lower in self.ranks if lower < rank)
        rows = slice(first_row, first_row + rank)
        classes = self.band_classes[:, rows] + self.beam_classes[beam, :, None]
        return classes.ravel(), self.band_means[:, rows].ravel()

    def plan(self, beam: int, size: int, rank: int | None = None) -> Plan:
        """Work out the finest quantisation that is expected to fit in a body.

        Args:
            beam: the component, from 0 to k - 1.
            size: the number of bytes after the index.
            rank: one of the `ranks`; by default the highest.

        Returns:
            Which coefficients are sent, and with which step.
        """
        classes, means = self.statistics(beam, rank or self.ranks[-1])
        lowest = lowest_class(classes, self.class_bits, 8 * size - HEADER_BITS)
        sent = np.flatnonzero(classes >= lowest)
        step = 2 ** ((lowest + UNIT_CLASS) / 4)
        sixteenths = np.exp2(classes / 4 - 4, dtype=np.float32)
        return Plan(sent, classes[sent] - lowest, step, means * sixteenths)

    def symbols(self, index: int, further: bytes) -> tuple[Header, Plan, Integers]:
        """Decode the symbols of a report.

        Args:
            index: the report's index.
            further: the bytes after the index. Any bytes are valid.

        Returns:
            The header, its plan, and a level for each coefficient that the plan sends.
        """
        from common.refine.coder import new_coder  # Loads Numba.

        return self.read_symbols(
            index, new_coder(), np.frombuffer(further, np.uint8).astype(np.int64)
        )

    def read_symbols(
        self, index: int, coder: Integers, body: Integers
    ) -> tuple[Header, Plan, Integers]:
        """Do what `symbols` does, with a range coder that may have read other symbols before.

        Args:
            index: the report's index.
            coder: the range coder's state, which this advances.
            body: (size,): the coded bytes.

        Returns:
            As `symbols`.
        """
        from common.refine.coder import read_levels, read_symbol

        # A symbol that has only one value leaves the coder as it is, and so costs nothing.
        place, direction, beam = (
            read_symbol(coder, body, starts) for starts in self.header_starts(index)
        )
        header = Header(self.ranks[place], direction, beam)
        plan = self.plan(beam, len(body), header.rank)
        _, by_class = self.starts
        return header, plan, read_levels(coder, body, plan.classes, by_class)

    def read(self, index: int, further: bytes) -> tuple[int, Plan, Integers]:
        """Do what `symbols` does, but give only the component of the header.

        Args:
            index: the report's index.
            further: the bytes after the index. Any bytes are valid.

        Returns:
            The component, its plan, and a level for each coefficient that the plan sends.
        """
        header, plan, levels = self.symbols(index, further)
        return header.beam, plan, levels

    def rebuilt(self, plan: Plan, levels: Integers) -> Complex:
        """Rebuild a stack from its levels, in its component's basis over the antennas.

        Args:
            plan: as from `symbols`.
            levels: (sent coefficients,).

        Returns:
            (subbands, rank, n_tx).
        """
        subbands, _, n_tx = self.shape
        values = plan.means.copy()
        values[plan.sent] += plan.step * levels
        return along_band(self.band, joined(values.reshape(subbands, -1, n_tx, 2)))

    def on_antennas(self, header: Header, rebuilt: Complex) -> Complex:
        """Take a stack from its component's basis to the antennas, and steer it.

        Args:
            header: as from `symbols`.
            rebuilt: (subbands, rank, n_tx), as from `rebuilt`.

        Returns:
            The same shape.
        """
        rows = rebuilt.reshape(-1, rebuilt.shape[2]) @ adjoint(self.beams[header.beam])
        return (rows * self.steering[header.direction]).reshape(rebuilt.shape).astype(complex)

    def stack(self, index: int, further: bytes) -> Complex:
        """Decode the stack that a report describes.

        Args:
            index: the report's index.
            further: the bytes after the index. Any bytes are valid.

        Returns:
            (subbands, rank, n_tx), at an arbitrary scale.
        """
        header, plan, levels = self.symbols(index, further)
        return self.on_antennas(header, self.rebuilt(plan, levels))

    def precoders(self, index: int, further: bytes) -> Complex:
        """Decode the precoders for a terminal that is served alone.

        Args:
            index: the report's index.
            further: the bytes after the index. Any bytes are valid.

        Returns:
            (subbands, n_tx, rank), of power 1 in each subband.
        """
        return stack_precoders(self.stack(index, further), self.link)
