"""What a port selection report holds, and its bits, in fields of the widths of TS 38.212."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from common.nr.bits import Fields, field, subset, subset_number
from common.nr.coefficients import (
    Counts,
    EqualByFields,
    Levels,
    check_table,
    pack_bitmap,
    pack_levels,
    unpack_bitmap,
    unpack_levels,
)
from common.nr.ports import check_count
from common.types import Integers


@dataclass(frozen=True, eq=False)
class PortSelectionReport(EqualByFields):
    """What a report of Release 17's port selection says, before it is numbered and packed.

    Its 2L rows are L pilot ports on one polarisation, then the same ones on the other.

    Attributes:
        ports: (L,): their numbers on the first polarisation, rising.
        taps: (M,): the delay taps of all layers. The first is 0.
        strongest: (rank,): `2L * tap + row` of each layer's strongest coefficient.
        references: (rank, 2): each polarisation's amplitude index, 1 to 15.
        bitmap: (rank, M, 2L): 1 for each coefficient that is sent.
        amplitudes: (rank, M, 2L): indices from 0 to 7; 0 where nothing is sent.
        phases: (rank, M, 2L): indices from 0 to 15; 0 where nothing is sent.
    """

    ports: tuple[int, ...]
    taps: tuple[int, ...]
    strongest: Integers
    references: Integers
    bitmap: Integers
    amplitudes: Integers
    phases: Integers

    @property
    def rank(self) -> int:
        """The number of layers."""
        return len(self.strongest)

    @property
    def levels(self) -> Levels:
        """The last four fields."""
        return Levels(self.references, self.bitmap, self.amplitudes, self.phases)


class Layout(NamedTuple):
    """The sizes of one codebook's reports, with which they are packed.

    Attributes:
        pairs: the pilot ports of one polarisation, P / 2.
        selected: how many of them a report names, L.
        taps: M.
        window: the standard's N, within which the second tap lies.
        subbands: N3.
        counts: the highest rank, and K0.
    """

    pairs: int
    selected: int
    taps: int
    window: int
    subbands: int
    counts: Counts

    @property
    def places(self) -> int:
        """The size of a layer's table."""
        return 2 * self.selected * self.taps

    def has_bitmap(self, rank: int, total: int) -> bool:
        """Tell whether a report sends its bitmap. A full one of up to two layers is implied."""
        return rank > 2 or total < rank * self.places

    def pack(self, report: PortSelectionReport) -> str:
        """Write the fields that all layers share, then those of each layer."""
        check_count("rank", report.rank, self.counts.max_rank)
        check_table(report.bitmap.shape[1:], (self.taps, 2 * self.selected))
        total = int(np.count_nonzero(report.bitmap))
        subsets = math.comb(self.pairs, self.selected)
        bits = [self.counts.pack(report.rank, total)]
        bits.append(field(subset_number(report.ports, self.pairs), subsets))
        bits += [field(later - 1, self.window - 1) for later in report.taps[1:]]
        for number, strongest in enumerate(report.strongest.tolist()):
            layer = report.levels.at(number)
            if self.has_bitmap(report.rank, total):
                bits.append(pack_bitmap(layer.bitmap))
            bits += [field(strongest, self.places), pack_levels(layer, strongest)]
        return "".join(bits)

    def unpack(self, bits: str) -> PortSelectionReport:
        """Read what `pack` wrote, and refuse anything else."""
        fields = Fields(bits)
        rank, total = self.counts.unpack(fields)
        ports = subset(fields.take(math.comb(self.pairs, self.selected)), self.selected, self.pairs)
        taps = (0, *(fields.take(self.window - 1) + 1 for _ in range(1, self.taps)))
        fields.require(taps[-1] < self.subbands, "names a tap beyond the band's")

        shape = self.taps, 2 * self.selected
        strongest = np.zeros(rank, int)
        layers = []
        for number in range(rank):
            is_sent = self.has_bitmap(rank, total)
            bitmap = unpack_bitmap(fields, *shape) if is_sent else np.ones(shape, int)
            strongest[number] = fields.take(self.places)
            layers.append(unpack_levels(fields, bitmap, strongest[number]))
        levels = self.counts.finish(fields, layers, total)
        return PortSelectionReport(ports, taps, strongest, *levels)
