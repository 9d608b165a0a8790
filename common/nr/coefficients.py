"""The coefficients that all of NR's Type II codebooks send: their levels and their bits.

A layer has a table of coefficients. Its rows are L beams or ports on one polarisation, then on the
other, and its columns are delay taps. Here a table is laid out as (columns, 2L), and a `place`
counts through it with the row fastest.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from common.errors import PayloadError
from common.nr.bits import Fields, field
from common.types import Booleans, Complex, Integers, Real

REFERENCES = 2 ** ((np.arange(16) - 15) / 4)
"""A polarisation's reference amplitudes, 1.5 dB apart. Index 0 is reserved."""
AMPLITUDES = 2 ** ((np.arange(8) - 7) / 2)
"""A coefficient's amplitudes relative to its reference, 3 dB apart."""
PHASES = np.exp(2j * np.pi * np.arange(16) / 16)


class Levels(NamedTuple):
    """Quantised tables, behind any common axes.

    Attributes:
        references: (2,): each polarisation's amplitude index, 1 to 15.
        bitmap: (columns, 2L): 1 for each coefficient that is sent.
        amplitudes: (columns, 2L): indices from 0 to 7; 0 where nothing is sent.
        phases: (columns, 2L): indices from 0 to 15; 0 where nothing is sent.
    """

    references: Integers
    bitmap: Integers
    amplitudes: Integers
    phases: Integers

    def values(self) -> Complex:
        """Return the coefficients that the indices stand for."""
        per_polarisation = self.bitmap.shape[-1] // 2
        references = np.repeat(REFERENCES[self.references], per_polarisation, axis=-1)[..., None, :]
        return self.bitmap * references * AMPLITUDES[self.amplitudes] * PHASES[self.phases]

    def at(self, number: int) -> "Levels":
        """Return one entry of the first axis."""
        return Levels(*(indices[number] for indices in self))


@lru_cache(8)
def dft_matrix(length: int) -> Complex:
    """Return the DFT, (length, length), in single precision. Do not write to it."""
    return dft_vectors(length, -np.arange(length)).astype(np.complex64)


@lru_cache(8)
def _roots_of_unity(length: int) -> Complex:
    return np.exp(2j * np.pi * np.arange(length) / length)


def dft_vectors(length: int, numbers: Integers) -> Complex:
    """Return columns of the inverse DFT, (..., length, count), for `numbers` (..., count)."""
    return _roots_of_unity(length)[np.arange(length)[:, None] * numbers[..., None, :] % length]


def unit_rows(weights: Complex) -> Complex:
    """Scale weights (..., 2L) to norm 1. Where the taps cancel, the first row gets it all."""
    weights[..., 0] += np.where(np.abs(weights).sum(axis=-1) < 1e-9, 1, 0)
    return weights / np.linalg.norm(weights, axis=-1, keepdims=True)


def power(values: Complex) -> Real:
    """Return the squared magnitudes."""
    return values.real**2 + values.imag**2


def largest(values: Real, count: int) -> Booleans:
    """Mark the `count` largest values along the last axis."""
    mask = np.zeros(values.shape, bool)
    np.put_along_axis(mask, np.argsort(-values, axis=-1)[..., :count], True, axis=-1)
    return mask


def _implied(bitmap: Integers, strongest: int) -> tuple[int, Booleans]:
    """Return the polarisation whose reference is sent, and the coefficients whose levels are.

    The strongest coefficient is 1 by definition, and so is its polarisation's reference.
    """
    rows = bitmap.shape[-1]
    others = bitmap.astype(bool)
    others.flat[strongest] = False
    return int(strongest % rows < rows // 2), others


def check_table(shape: tuple[int, ...], expected: tuple[int, ...]) -> None:
    """Refuse to pack a layer whose coefficients are of another codebook."""
    if shape != expected:
        raise PayloadError(
            f"the report has {shape} coefficients in a layer, and this codebook {expected}; pack "
            "it with the codebook that selected it"
        )


def pack_bitmap(bitmap: Integers) -> str:
    """Write a layer's bitmap."""
    return "".join("1" if is_sent else "0" for is_sent in bitmap.ravel().tolist())


def unpack_bitmap(fields: Fields, columns: int, rows: int) -> Integers:
    """Read what `pack_bitmap` wrote."""
    return fields.take_many(2, columns * rows).reshape(columns, rows)


def pack_levels(layer: Levels, strongest: int) -> str:
    """Write a layer's reference, amplitudes and phases."""
    weaker, others = _implied(layer.bitmap, strongest)
    bits = [field(layer.references[weaker], len(REFERENCES))]
    bits += [field(value, len(AMPLITUDES)) for value in layer.amplitudes[others].tolist()]
    bits += [field(value, len(PHASES)) for value in layer.phases[others].tolist()]
    return "".join(bits)


def unpack_levels(fields: Fields, bitmap: Integers, strongest: int | None) -> Levels:
    """Read what `pack_levels` wrote. `strongest` is None if the report named no place for it."""
    is_sent = strongest is not None and bitmap.flat[strongest]
    fields.require(bool(is_sent), "names a strongest coefficient that it does not send")
    assert strongest is not None
    weaker, others = _implied(bitmap, strongest)
    references = np.full(2, len(REFERENCES) - 1)
    references[weaker] = fields.take(len(REFERENCES))
    amplitudes, phases = np.zeros((2, *bitmap.shape), int)
    amplitudes.flat[strongest] = len(AMPLITUDES) - 1
    amplitudes[others] = fields.take_many(len(AMPLITUDES), int(others.sum()))
    phases[others] = fields.take_many(len(PHASES), int(others.sum()))
    return Levels(references, bitmap, amplitudes, phases)


class Counts(NamedTuple):
    """The first two fields of a report: its rank, and its number of coefficients.

    Attributes:
        max_rank: the highest that is allowed.
        most: the standard's K0, for each layer. All layers have 2 K0 between them.
    """

    max_rank: int
    most: int

    @property
    def _most_in_all(self) -> int:
        return self.most * min(self.max_rank, 2)

    def pack(self, rank: int, total: int) -> str:
        """Write both."""
        return field(rank - 1, self.max_rank) + field(total - 1, self._most_in_all)

    def unpack(self, fields: Fields) -> tuple[int, int]:
        """Read both."""
        return fields.take(self.max_rank) + 1, fields.take(self._most_in_all) + 1

    def finish(self, fields: Fields, layers: Sequence[Levels], total: int) -> Levels:
        """Check a report whose last layer has been read, and stack its layers."""
        fields.end()
        levels = Levels(*map(np.array, zip(*layers, strict=True)))
        fields.require(0 not in levels.references, "has a reserved amplitude")
        counts = levels.bitmap.sum(axis=(1, 2))
        is_counted_rightly = counts.sum() == total and counts.max() <= self.most
        fields.require(is_counted_rightly, "has another number of coefficients than it states")
        return levels


class EqualByFields:
    """A report that equals another of its class if all their arrays do."""

    def __eq__(self, other: object) -> bool:
        if type(other) is not type(self):
            return False
        return all(np.array_equal(value, vars(other)[name]) for name, value in vars(self).items())

    __hash__ = None  # type: ignore[assignment]
