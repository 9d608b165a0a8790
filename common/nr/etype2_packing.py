"""Enhanced Type II reports as bits, in fields of the widths of TS 38.212."""

import math
from collections.abc import Sequence

import numpy as np

from common.nr import ports
from common.nr.bits import Fields, field, subset, subset_number
from common.nr.coefficients import (
    Counts,
    check_table,
    pack_bitmap,
    pack_levels,
    unpack_bitmap,
    unpack_levels,
)
from common.nr.etype2_report import DopplerReport, Sizing, by_shift, levels_of
from common.types import Integers


class Packer:
    """Packs and unpacks the reports of one codebook.

    Args:
        sizings: one for each allowed rank, from 1.
        oversampling: (O1, O2).
        grid_beams: N1 N2, the beams that a report's L are chosen from.
    """

    def __init__(
        self, sizings: Sequence[Sizing], oversampling: tuple[int, int], grid_beams: int
    ) -> None:
        first = sizings[0]
        self._sizings = sizings
        self._subbands = first.subbands
        self._oversampling = oversampling
        self._grid_beams = grid_beams
        self._beams = first.beams
        self._beam_subsets = math.comb(grid_beams, self._beams)
        self._counts = Counts(len(sizings), first.most_coefficients)
        self._has_window = first.has_window

    def _tap_places(self, taps: int) -> int:
        """Return how many places there are for a layer's taps after tap 0, which is always used."""
        return (2 * taps if self._has_window else self._subbands) - 1

    def _pack_taps(self, delays: Integers, window: int) -> str:
        taps = len(delays)
        later = delays[1:]
        if self._has_window:
            # The window wraps around tap 0. Close the gap between its two ends.
            later = np.where(later >= window + 2 * taps, later - (self._subbands - 2 * taps), later)
        places = self._tap_places(taps)
        return field(subset_number((later - 1).tolist(), places), math.comb(places, taps - 1))

    def _unpack_taps(self, fields: Fields, taps: int, window: int) -> Integers:
        places = self._tap_places(taps)
        later = subset(fields.take(math.comb(places, taps - 1)), taps - 1, places)
        delays = np.array([0, *(place + 1 for place in later)])
        if self._has_window:
            delays[delays >= window + 2 * taps] += self._subbands - 2 * taps
        return delays

    def _named_places(self, bitmap: Integers, sizing: Sizing) -> list[int]:
        """List the places of a layer's table that the field of its strongest coefficient counts.

        Those are the rows of tap 0, shift by shift. At rank 1, only the ones that are sent count.
        """
        on_first_tap = np.arange(bitmap.size).reshape(sizing.shifts, sizing.taps, -1)[:, 0].ravel()
        if sizing.rank == 1:
            on_first_tap = on_first_tap[bitmap.flat[on_first_tap] > 0]
        return on_first_tap.tolist()

    def _strongest_values(self, sizing: Sizing, total: int) -> int:
        return total if sizing.rank == 1 else 2 * self._beams * sizing.shifts

    def pack(self, report: DopplerReport) -> str:
        """Write the fields that all layers share, then those of each layer."""
        ports.check_count("rank", report.rank, len(self._sizings))
        sizing = self._sizings[report.rank - 1]
        rows = 2 * self._beams
        check_table(report.bitmap.shape[1:], (sizing.shifts, sizing.taps, rows))
        total = int(np.count_nonzero(report.bitmap))
        bits = [self._counts.pack(report.rank, total)]
        bits += map(field, report.rotation, self._oversampling)
        bits.append(field(subset_number(report.beams, self._grid_beams), self._beam_subsets))
        if self._has_window:
            bits.append(field(report.window % (2 * sizing.taps), 2 * sizing.taps))

        levels = levels_of(report)
        for number in range(report.rank):
            layer = levels.at(number)
            shift, row = divmod(int(report.strongest[number]), rows)
            place = shift * sizing.taps * rows + row
            before = sum(named < place for named in self._named_places(layer.bitmap, sizing))
            bits.append(self._pack_taps(report.taps[number], report.window))
            bits += [field(later - 1, sizing.intervals - 1) for later in report.shifts[number, 1:]]
            bits.append(pack_bitmap(layer.bitmap))
            bits.append(field(before, self._strongest_values(sizing, total)))
            bits.append(pack_levels(layer, place))
        return "".join(bits)

    def unpack(self, bits: str) -> DopplerReport:
        """Read what `pack` wrote, and refuse anything else."""
        fields = Fields(bits)
        rank, total = self._counts.unpack(fields)
        sizing = self._sizings[rank - 1]
        rows = 2 * self._beams
        q1, q2 = map(fields.take, self._oversampling)
        beams = subset(fields.take(self._beam_subsets), self._beams, self._grid_beams)
        window = 0
        if self._has_window:  # It was sent modulo 2 M, and lies from 1 - 2 M to 0.
            window = -(-fields.take(2 * sizing.taps) % (2 * sizing.taps))

        taps = np.zeros((rank, sizing.taps), int)
        shifts = np.zeros((rank, sizing.shifts), int)
        strongest = np.zeros(rank, int)
        layers = []
        for number in range(rank):
            taps[number] = self._unpack_taps(fields, sizing.taps, window)
            if sizing.intervals > 1:
                shifts[number, 1] = fields.take(sizing.intervals - 1) + 1
            bitmap = unpack_bitmap(fields, sizing.shifts * sizing.taps, rows)
            places = self._named_places(bitmap, sizing)
            named = fields.take(self._strongest_values(sizing, total))
            layers.append(
                unpack_levels(fields, bitmap, places[named] if named < len(places) else None)
            )
            shift, row = divmod(places[named], sizing.taps * rows)
            strongest[number] = shift * rows + row

        tables = by_shift(self._counts.finish(fields, layers, total), sizing)
        return DopplerReport((q1, q2), beams, window, taps, shifts, strongest, *tables)
