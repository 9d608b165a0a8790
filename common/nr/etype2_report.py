"""What an enhanced Type II report holds, and the weights that its indices stand for."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from common.types import Complex, Integers

MOST_SUBBANDS_WITHOUT_WINDOW = 19
"""With more subbands than this, all layers' taps lie in one window of 2 M."""
REFERENCES = 2 ** ((np.arange(16) - 15) / 4)
"""A polarisation's reference amplitudes, 1.5 dB apart. Index 0 is reserved."""
AMPLITUDES = 2 ** ((np.arange(8) - 7) / 2)
"""A coefficient's amplitudes relative to its reference, 3 dB apart."""
PHASES = np.exp(2j * np.pi * np.arange(16) / 16)


class Sizing(NamedTuple):
    """The size of a report of one rank.

    Attributes:
        rank: the number of layers.
        beams: the standard's L.
        taps: the standard's M.
        most_coefficients: the standard's K0, for each layer. All layers have 2 K0 between them.
    """

    rank: int
    beams: int
    taps: int
    most_coefficients: int


@dataclass(frozen=True, eq=False)
class ETypeIIReport:
    """What an enhanced Type II report says, before it is numbered and packed.

    It has L beams and M delay taps. Its 2L rows are the beams on one polarisation, then on the
    other.

    Attributes:
        rotation: (q1, q2): which orthonormal set of the oversampled grid the beams are from.
        beams: (L,): their numbers in that set, rising, with the N1 axis fastest.
        window: M_init, the window's first tap, from 1 - 2M to 0; used with more than 19 subbands.
        taps: (rank, M): each layer's delay taps, rising from 0.
        strongest: (rank,): the row of each layer's strongest coefficient, which is on tap 0.
        references: (rank, 2): each polarisation's amplitude index, 1 to 15.
        bitmap: (rank, M, 2L): 1 for each coefficient that is sent.
        amplitudes: (rank, M, 2L): indices from 0 to 7; 0 where nothing is sent.
        phases: (rank, M, 2L): indices from 0 to 15; 0 where nothing is sent.
    """

    rotation: tuple[int, int]
    beams: tuple[int, ...]
    window: int
    taps: Integers
    strongest: Integers
    references: Integers
    bitmap: Integers
    amplitudes: Integers
    phases: Integers

    @property
    def rank(self) -> int:
        """The number of layers."""
        return len(self.taps)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, ETypeIIReport):
            return False
        return all(np.array_equal(value, vars(other)[name]) for name, value in vars(self).items())


def layer_precoders(
    taps: Integers,
    references: Integers,
    bitmap: Integers,
    amplitudes: Integers,
    phases: Integers,
    subbands: int,
) -> Complex:
    """Return each layer's weights for its beams, (..., rank, subbands, 2L), of norm 1.

    The arrays are those of an `ETypeIIReport`, behind any common axes.
    """
    beams = bitmap.shape[-1] // 2
    row_references = np.repeat(REFERENCES[references], beams, axis=-1)[..., None, :]
    coefficients = bitmap * row_references * AMPLITUDES[amplitudes] * PHASES[phases]

    # From taps to subbands, by the inverse DFT's columns: (..., rank, subbands, M).
    roots = np.exp(2j * np.pi * np.arange(subbands) / subbands)
    delay_vectors = roots[np.arange(subbands)[:, None] * taps[..., None, :] % subbands]
    weights = delay_vectors @ coefficients

    # The taps may cancel in a subband, which then gets the first beam.
    weights[..., 0] += np.where(np.abs(weights).sum(axis=-1) < 1e-9, 1, 0)
    return weights / np.linalg.norm(weights, axis=-1, keepdims=True)
