"""Enhanced Type II reports as bits, in fields of the widths of TS 38.212."""

import math
from collections.abc import Sequence

import numpy as np

from common.nr import ports
from common.nr.bits import Fields, field, subset, subset_number
from common.nr.etype2_report import (
    AMPLITUDES,
    MOST_SUBBANDS_WITHOUT_WINDOW,
    PHASES,
    REFERENCES,
    ETypeIIReport,
    Sizing,
)
from common.types import Booleans, Integers


def _others(bitmap: Integers, strongest_row: int) -> Booleans:
    """Mark a layer's sent coefficients but the strongest, whose amplitude and phase are implied."""
    others = bitmap.astype(bool)
    others[0, strongest_row] = False
    return others


class Packer:
    """Packs and unpacks the reports of one codebook.

    Args:
        sizings: one for each allowed rank, from 1.
        subbands: N3.
        oversampling: (O1, O2).
        grid_beams: N1 N2, the beams that a report's L are chosen from.
    """

    def __init__(
        self,
        sizings: Sequence[Sizing],
        subbands: int,
        oversampling: tuple[int, int],
        grid_beams: int,
    ) -> None:
        self._sizings = sizings
        self._subbands = subbands
        self._oversampling = oversampling
        self._grid_beams = grid_beams
        self._max_rank = len(sizings)
        self._beams = sizings[0].beams
        self._beam_subsets = math.comb(grid_beams, self._beams)
        self._most_per_layer = sizings[0].most_coefficients
        self._most_in_all = self._most_per_layer * min(self._max_rank, 2)
        self._has_window = subbands > MOST_SUBBANDS_WITHOUT_WINDOW

    def _tap_places(self, taps: int) -> int:
        """Return how many places there are for a layer's taps after tap 0, which is always used."""
        return (2 * taps if self._has_window else self._subbands) - 1

    def _weaker_polarisation(self, strongest_row: int) -> int:
        """Return the polarisation whose reference is sent. The other's is 1 by definition."""
        return 1 if strongest_row < self._beams else 0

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

    def _pack_layer(self, report: ETypeIIReport, layer: int, total: int) -> list[str]:
        is_sent = report.bitmap[layer].astype(bool)
        row = int(report.strongest[layer])
        bits = [self._pack_taps(report.taps[layer], report.window)]
        bits += ["1" if sent else "0" for sent in is_sent.ravel().tolist()]
        if report.rank == 1:  # The strongest coefficient is counted among those that are sent.
            bits.append(field(int(is_sent[0, :row].sum()), total))
        else:
            bits.append(field(row, 2 * self._beams))
        reference = report.references[layer, self._weaker_polarisation(row)]
        bits.append(field(reference, len(REFERENCES)))
        others = _others(is_sent, row)
        bits += [
            field(value, len(AMPLITUDES)) for value in report.amplitudes[layer][others].tolist()
        ]
        bits += [field(value, len(PHASES)) for value in report.phases[layer][others].tolist()]
        return bits

    def _unpack_strongest(self, fields: Fields, bitmap: Integers, rank: int, total: int) -> int:
        """Read the row of a layer's strongest coefficient, which must be among those on tap 0."""
        fault = "names a strongest coefficient that it does not send"
        sent_rows = np.flatnonzero(bitmap[0]).tolist()
        if rank == 1:
            place = fields.take(total)
            fields.require(place < len(sent_rows), fault)
            return sent_rows[place]
        row = fields.take(2 * self._beams)
        fields.require(row in sent_rows, fault)
        return row

    def pack(self, report: ETypeIIReport) -> str:
        """Write the fields that all layers share, then those of each layer."""
        ports.check_count("rank", report.rank, self._max_rank)
        taps = self._sizings[report.rank - 1].taps
        total = int(np.count_nonzero(report.bitmap))
        bits = [field(report.rank - 1, self._max_rank), field(total - 1, self._most_in_all)]
        bits += map(field, report.rotation, self._oversampling)
        bits.append(field(subset_number(report.beams, self._grid_beams), self._beam_subsets))
        if self._has_window:
            bits.append(field(report.window % (2 * taps), 2 * taps))
        for layer in range(report.rank):
            bits += self._pack_layer(report, layer, total)
        return "".join(bits)

    def unpack(self, bits: str) -> ETypeIIReport:
        """Read what `pack` wrote, and refuse anything else."""
        fields = Fields(bits)
        rank = fields.take(self._max_rank) + 1
        taps = self._sizings[rank - 1].taps
        total = fields.take(self._most_in_all) + 1
        q1, q2 = map(fields.take, self._oversampling)
        beams = subset(fields.take(self._beam_subsets), self._beams, self._grid_beams)
        window = 0
        if self._has_window:  # It was sent modulo 2 M, and lies from 1 - 2 M to 0.
            window = -(-fields.take(2 * taps) % (2 * taps))

        delays = np.zeros((rank, taps), int)
        strongest = np.zeros(rank, int)
        references = np.full((rank, 2), len(REFERENCES) - 1)
        bitmap, amplitudes, phases = np.zeros((3, rank, taps, 2 * self._beams), int)
        for layer in range(rank):
            delays[layer] = self._unpack_taps(fields, taps, window)
            bitmap[layer].flat = [fields.take(2) for _ in range(bitmap[layer].size)]
            row = self._unpack_strongest(fields, bitmap[layer], rank, total)
            strongest[layer] = row
            references[layer, self._weaker_polarisation(row)] = fields.take(len(REFERENCES))
            amplitudes[layer, 0, row] = len(AMPLITUDES) - 1
            others = _others(bitmap[layer], row)
            amplitudes[layer][others] = [fields.take(len(AMPLITUDES)) for _ in range(others.sum())]
            phases[layer][others] = [fields.take(len(PHASES)) for _ in range(others.sum())]

        fields.end()
        fields.require(0 not in references, "has a reserved amplitude")
        counts = bitmap.sum(axis=(1, 2))
        is_counted_rightly = counts.sum() == total and counts.max() <= self._most_per_layer
        fields.require(is_counted_rightly, "has another number of coefficients than it states")
        return ETypeIIReport(
            (q1, q2), beams, window, delays, strongest, references, bitmap, amplitudes, phases
        )
