"""What the enhanced Type II reports of Releases 16 and 18 hold, and the weights they stand for.

Release 16's report is Release 18's with one interval, so the code works on the latter.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from common.nr.coefficients import EqualByFields, Levels, dft_vectors
from common.nr.ports import MOST_QUALITY_SUBBANDS
from common.types import Complex, Integers


class Sizing(NamedTuple):
    """The size of a report of one rank.

    Attributes:
        rank: the number of layers.
        beams: the standard's L.
        taps: M.
        most_coefficients: K0, for each layer. All layers have 2 K0 between them.
        subbands: N3.
        intervals: N4.
    """

    rank: int
    beams: int
    taps: int
    most_coefficients: int
    subbands: int
    intervals: int

    @property
    def shifts(self) -> int:
        """The standard's Q."""
        return min(self.intervals, 2)

    @property
    def has_window(self) -> bool:
        """Whether all layers' taps lie in one window of 2 M."""
        return self.subbands > MOST_QUALITY_SUBBANDS


@dataclass(frozen=True, eq=False)
class ETypeIIReport(EqualByFields):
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


@dataclass(frozen=True, eq=False)
class DopplerReport(EqualByFields):
    """What a report of Release 18's Doppler codebook says, before it is numbered and packed.

    It is an `ETypeIIReport` with a table of coefficients for each of Q Doppler shifts. Q is 2, or
    1 if there is only one interval.

    Attributes:
        rotation: as in `ETypeIIReport`.
        beams: as there.
        window: as there.
        taps: as there. Both shifts of a layer use them.
        shifts: (rank, Q): each layer's, in cycles over all intervals. The first is 0.
        strongest: (rank,): `2L * shift + row` of each layer's strongest coefficient, on tap 0.
        references: (rank, 2): each polarisation's amplitude index, 1 to 15.
        bitmap: (rank, Q, M, 2L): 1 for each coefficient that is sent.
        amplitudes: (rank, Q, M, 2L): indices from 0 to 7; 0 where nothing is sent.
        phases: (rank, Q, M, 2L): indices from 0 to 15; 0 where nothing is sent.
    """

    rotation: tuple[int, int]
    beams: tuple[int, ...]
    window: int
    taps: Integers
    shifts: Integers
    strongest: Integers
    references: Integers
    bitmap: Integers
    amplitudes: Integers
    phases: Integers

    @property
    def rank(self) -> int:
        """The number of layers."""
        return len(self.taps)


_TABLES = ("bitmap", "amplitudes", "phases")


def with_one_shift(report: ETypeIIReport) -> DopplerReport:
    """Return the same report in Release 18's form."""
    tables = {name: getattr(report, name)[:, None] for name in _TABLES}
    return DopplerReport(**vars(report) | tables, shifts=np.zeros((report.rank, 1), int))


def without_shifts(report: DopplerReport) -> ETypeIIReport:
    """Return a report of one interval in Release 16's form."""
    fields = {name: value for name, value in vars(report).items() if name != "shifts"}
    return ETypeIIReport(**fields | {name: fields[name][:, 0] for name in _TABLES})


def levels_of(report: DopplerReport) -> Levels:
    """Return a report's tables, with Q M columns."""
    shape = report.rank, -1, report.bitmap.shape[-1]
    return Levels(report.references, *(getattr(report, name).reshape(shape) for name in _TABLES))


def by_shift(levels: Levels, sizing: Sizing) -> list[Integers]:
    """Return the last four fields of a `DopplerReport`. It undoes `levels_of`."""
    shape = sizing.rank, sizing.shifts, sizing.taps, -1
    return [levels.references, *(table.reshape(shape) for table in levels[1:])]


def summed_taps(tables: Complex, taps: Integers, shifts: Integers, sizing: Sizing) -> Complex:
    """Return each layer's weights for its beams, (..., intervals * subbands, 2L), at any scale.

    Args:
        tables: (..., Q M, 2L).
        taps: (..., M).
        shifts: (..., Q).
        sizing: the report's.
    """
    *layers, _, rows = tables.shape
    # From taps to subbands, and then from shifts to intervals.
    tables = tables.reshape(*layers, sizing.shifts, sizing.taps, rows)
    weights = dft_vectors(sizing.subbands, taps).astype(tables.dtype)[..., None, :, :] @ tables
    if sizing.intervals > 1:
        weights = dft_vectors(sizing.intervals, shifts).astype(tables.dtype) @ weights.reshape(
            *layers, sizing.shifts, -1
        )
    return weights.reshape(*layers, -1, rows)
