"""Enhanced Type II of Release 16 (TS 38.214, 5.2.2.2.5), with one precoder per subband (R = 1)."""

import math
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from common.errors import InvalidInputError
from common.mimo.antennas import Sizes
from common.mimo.pilots import noise_variance
from common.nr import ports
from common.nr.bits import Fields, field, subset, subset_number
from common.nr.etype2_selection import WINDOWED, Choice, Sizing, choose, layer_precoders
from common.parallel import blocks, parallel_map
from common.types import Complex, Integers

# Table 5.2.2.2.5-1: beams L, 1 / p for ranks 1 and 2, the same for 3 and 4, and 4 beta.
_COMBINATIONS = {
    1: (2, 4, 8, 1),
    2: (2, 4, 8, 2),
    3: (4, 4, 8, 1),
    4: (4, 4, 8, 2),
    5: (4, 4, 4, 3),
    6: (4, 2, 4, 2),
    7: (6, 4, 0, 2),
    8: (6, 4, 0, 3),
}


@dataclass(frozen=True, eq=False)
class ETypeIIReport:
    """What a report says, before it is numbered and packed.

    Attributes:
        rotation: (q1, q2).
        beams: (L,), rising, with the N1 axis fastest.
        window: M_init, from 1 - 2M to 0; used with more than 19 subbands.
        taps: (rank, M), rising from 0.
        strongest: (rank,): the row of each layer's strongest coefficient, which is on tap 0.
        references: (rank, 2): each polarisation's amplitude index, 1 to 15.
        bitmap: (rank, M, 2L): which coefficients are sent.
        amplitudes, phases: (rank, M, 2L): indices 0 to 7 and 0 to 15; 0 where the bit is clear.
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
        return len(self.taps)

    def __eq__(self, other: object) -> bool:
        pairs = zip(vars(self).values(), vars(other).values(), strict=False)
        return isinstance(other, ETypeIIReport) and all(np.array_equal(*pair) for pair in pairs)


class ETypeII:
    """The codebook of one array and band: select, pack, unpack, and read the precoders.

    Args:
        array: (N1, N2, 2), of 4 to 32 ports.
        subbands: N3.
        combination: the standard's paramCombination, 1 to 8.
        max_rank: the ranks from 1 to this are allowed; combinations 7 and 8 stop at 2.
        element_order: of the channels and the precoders.
    """

    def __init__(
        self,
        array: Sizes,
        subbands: int = 1,
        combination: int = 1,
        *,
        max_rank: int = 4,
        element_order: str | None = None,
    ) -> None:
        self.panel = panel = ports.nr_panel(array, element_order, 4)
        ports.check_count("subbands", subbands, 2**12)
        ports.check_count("max_rank", max_rank, 4)
        ports.check_count("combination", combination, 8)
        if combination > (most := 8 if panel.n_tx == 32 else 6 if panel.n_tx > 4 else 2):
            raise InvalidInputError(
                f"NR does not allow combination {combination} with {panel.n_tx} ports; use 1 "
                f"to {most}"
            )
        self._beams, low, high, beta = _COMBINATIONS[combination]
        self.subbands, self.max_rank = subbands, max_rank if high else min(max_rank, 2)
        self._taps = [-(-subbands // share) for share in (low, low, high, high)[: self.max_rank]]
        self._most = math.ceil(Fraction(beta, 4) * 2 * self._beams * self._taps[0])
        _, n1, n2 = panel.shape
        self._oversampling = o1, o2 = ports.oversampling(panel)
        grid = ports.beams(n1, n2, o1, o2).reshape(n1, o1, n2, o2, -1) / (n1 * n2) ** 0.5
        self._bases = grid.transpose(1, 3, 2, 0, 4).reshape(o1 * o2, n1 * n2, -1)

    def _report(self, choice: Choice, at: int) -> ETypeIIReport:
        rotation, beams, window, *rest = (part[at] for part in choice)
        q1, q2 = divmod(int(rotation), self._oversampling[1])
        return ETypeIIReport((q1, q2), tuple(beams.tolist()), int(window), *rest)

    def select(
        self, channels: Complex, snr_db: float, rank: int | None = None
    ) -> list[ETypeIIReport]:
        """A report for each terminal, of the rank whose decoded precoders give the highest rate.

        Args:
            channels: (terminals, subbands, n_rx, n_tx), true or estimated.
            rank: take this one instead.
        """
        bands, noise = (
            ports.checked_bands(channels, self.panel, self.subbands),
            noise_variance(snr_db),
        )
        # Every layer needs its strongest coefficient, and all have 2 K0 between them.
        highest = min(self.max_rank, bands.shape[2], 2 * self._most)
        ports.check_count("rank", highest if rank is None else rank, highest)
        ranks = [rank] if rank else range(1, highest + 1)
        sizings = [Sizing(one, self._beams, self._taps[one - 1], self._most) for one in ranks]
        order = np.argsort(self.panel.ports)

        def of(block: slice) -> list[ETypeIIReport]:
            choices, best = choose(bands[block][..., order], self._bases, sizings, noise)
            return [self._report(choices[which], at) for at, which in enumerate(best)]

        parts = parallel_map(of, blocks(len(bands), 1024 // self.subbands))
        return [report for part in parts for report in part]

    def precoders(self, report: ETypeIIReport) -> Complex:
        """(subbands, n_tx, rank), of power 1 in each subband."""
        q1, q2 = report.rotation
        basis = self._bases[q1 * self._oversampling[1] + q2, list(report.beams)]
        sent = (report.taps, report.references, report.bitmap, report.amplitudes, report.phases)
        layers = layer_precoders(*sent, self.subbands).reshape(report.rank, self.subbands, 2, -1)
        by_port = (layers @ basis).reshape(report.rank, self.subbands, -1).transpose(1, 2, 0)
        return by_port[:, self.panel.ports] / report.rank**0.5

    def _counts(self, rank: int) -> tuple[int, int, int]:
        """M, how many places there are for the taps after the first, and the most coefficients."""
        taps = self._taps[rank - 1]
        places = (2 * taps if self.subbands > WINDOWED else self.subbands) - 1
        return taps, places, self._most * min(self.max_rank, 2)

    def pack(self, report: ETypeIIReport) -> str:
        """The rank, the number of coefficients and the PMI's fields, as `0` and `1`."""
        ports.check_count("rank", rank := report.rank, self.max_rank)
        (taps, places, most), sent = self._counts(rank), report.bitmap.astype(bool)
        total, n_beams = int(sent.sum()), self._bases.shape[1]
        bits = [field(rank - 1, self.max_rank), field(total - 1, most)]
        bits += map(field, report.rotation, self._oversampling)
        bits.append(field(subset_number(report.beams, n_beams), math.comb(n_beams, self._beams)))
        if self.subbands > WINDOWED:
            bits.append(field(report.window % (2 * taps), 2 * taps))
        for layer, row in enumerate(report.strongest.tolist()):
            delays = report.taps[layer, 1:]
            wrapped = (self.subbands > WINDOWED) & (delays >= report.window + 2 * taps)
            members = (delays - wrapped * (self.subbands - 2 * taps) - 1).tolist()
            bits.append(field(subset_number(members, places), math.comb(places, taps - 1)))
            bits += map(str, sent[layer].ravel().astype(int).tolist())
            first = (int(sent[0, 0, :row].sum()), total) if rank == 1 else (row, 2 * self._beams)
            bits += field(*first), field(report.references[layer, int(row < self._beams)], 16)
            others = sent[layer].copy()
            others[0, row] = False
            bits += (field(value, 8) for value in report.amplitudes[layer][others].tolist())
            bits += (field(value, 16) for value in report.phases[layer][others].tolist())
        return "".join(bits)

    def unpack(self, bits: str) -> ETypeIIReport:
        """The inverse of `pack`."""
        fields, n_beams = Fields(bits), self._bases.shape[1]
        rank = fields.take(self.max_rank) + 1
        taps, places, most = self._counts(rank)
        total, (q1, q2) = fields.take(most) + 1, map(fields.take, self._oversampling)
        beams = subset(fields.take(math.comb(n_beams, self._beams)), self._beams, n_beams)
        window = -(-fields.take(2 * taps) % (2 * taps)) if self.subbands > WINDOWED else 0
        delays, references = np.zeros((rank, taps), int), np.full((rank, 2), 15)
        bitmap, amplitudes, phases = np.zeros((3, rank, taps, 2 * self._beams), int)
        strongest = np.zeros(rank, int)
        for layer in range(rank):
            delays[layer, 1:] = subset(fields.take(math.comb(places, taps - 1)), taps - 1, places)
            delays[layer, 1:] += 1
            if self.subbands > WINDOWED:
                delays[layer, delays[layer] >= window + 2 * taps] += self.subbands - 2 * taps
            bitmap[layer].flat = [fields.take(2) for _ in range(bitmap[layer].size)]
            rows = np.flatnonzero(bitmap[layer, 0]).tolist()
            row = fields.take(total if rank == 1 else 2 * self._beams)
            fields.require(row < len(rows) if rank == 1 else row in rows, "lacks a strongest value")
            strongest[layer] = row = rows[row] if rank == 1 else row
            references[layer, int(row < self._beams)] = fields.take(16)
            others = bitmap[layer].astype(bool)
            others[0, row], amplitudes[layer, 0, row] = False, 7
            for values, count in ((amplitudes, 8), (phases, 16)):
                values[layer][others] = [fields.take(count) for _ in range(others.sum())]
        fields.end()
        fields.require(0 not in references, "has a reserved amplitude")
        counts = bitmap.sum(axis=(1, 2))
        fields.require(counts.sum() == total and counts.max() <= self._most, "miscounts its values")
        return ETypeIIReport(
            (q1, q2), beams, window, delays, strongest, references, bitmap, amplitudes, phases
        )

    def decode(self, bits: str) -> Complex:
        """The `precoders` of a packed report."""
        return self.precoders(self.unpack(bits))
