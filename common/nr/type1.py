"""Type I single-panel, codebook mode 1, ranks 1 to 4 (TS 38.214, 5.2.2.2.1)."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from common.channels.grids import folded
from common.mimo.antennas import Sizes
from common.mimo.pilots import noise_variance
from common.nr import ports
from common.nr.bits import Fields, field
from common.nr.type1_search import CodewordRates
from common.parallel import blocks, parallel_map
from common.types import Complex

_MATRICES = 208  # In a block of the search: 16 terminals of 13 subbands.


@dataclass(frozen=True)
class TypeIReport:
    """The standard's indices. `i2` has one value, or one per subband."""

    rank: int
    i11: int
    i12: int
    i13: int
    i2: tuple[int, ...]


def _second_beams(n1: int, n2: int, rank: int) -> list[tuple[int, int]]:
    """(k1, k2) for each i13, in units of (O1, O2): tables 5.2.2.2.1-3 and -4."""
    if n2 == 1:
        return [(k, 0) for k in range(rank > 2, n1)][:4]
    if rank == 2:
        return [(0, 0), (1, 0), (0, 1), (1, 1) if n1 == n2 else (2, 0)]
    return [(1, 0), (0, 1), (1, 1), (2, 0)][: n1 + 1]


def _codewords(n1: int, n2: int, o1: int, o2: int, rank: int) -> Complex:
    """(i11, i12, i13, i2, ports, rank), in NR's port order."""
    phases = 1j ** np.arange(4 if rank == 1 else 2)[:, None]
    signs = [(1, 1), (1, -1)] if rank == 2 else [(1, 1), (-1, 1), (1, -1), (-1, -1)]
    if rank > 2 and n1 * n2 >= 8:
        half = ports.beams(n1 // 2, n2, o1, o2)[:, :, None, None]
        theta = np.exp(1j * np.pi * np.arange(4) / 4)[:, None, None]
        columns = [
            [half * x for x in (1, s * theta, t * phases, s * t * phases * theta)] for s, t in signs
        ]
    else:
        grid = ports.beams(n1, n2, o1, o2)[:: o1 if n1 == 1 else 1]
        shifts = _second_beams(n1, n2, rank) if rank > 1 else [(0, 0)]
        moved = [np.roll(grid, (-k1 * o1, -k2 * o2), (0, 1)) for k1, k2 in shifts]
        pair = grid[:, :, None, None], np.stack(moved, axis=2)[:, :, :, None]
        columns = [[pair[at % 2], t * phases * pair[at % 2]] for at, (_, t) in enumerate(signs)]
    parts = np.broadcast_arrays(*(part for column in columns[:rank] for part in column))
    stacked = np.concatenate(parts, axis=-1).reshape(*parts[0].shape[:-1], rank, -1)
    return stacked.swapaxes(-1, -2) / np.sqrt(rank * 2 * n1 * n2)


class TypeI:
    """The codebook of one array and band: select, pack, unpack, and read the precoders.

    Args:
        array: (N1, N2, 2), of 2 to 32 ports.
        subbands: of the channels and the precoders.
        subband_reports: send the co-phase i2 for each subband, not once.
        max_rank: the ranks from 1 to this are allowed, which sets the size of the rank's field.
        element_order: of the channels and the precoders.
    """

    def __init__(
        self,
        array: Sizes,
        subbands: int = 1,
        *,
        subband_reports: bool = False,
        max_rank: int = 4,
        element_order: str | None = None,
    ) -> None:
        self.panel = panel = ports.nr_panel(array, element_order, 2)
        ports.check_count("subbands", subbands, 2**16)
        ports.check_count("max_rank", max_rank, 4)
        self.subbands, self.max_rank = subbands, min(max_rank, panel.n_tx)
        self._phases = subbands if subband_reports else 1
        sides = (*panel.shape[1:], *ports.oversampling(panel))
        self._books = [
            _codewords(*sides, rank)[..., panel.ports, :] for rank in range(1, self.max_rank + 1)
        ]

    def _book(self, rank: int) -> Complex:
        ports.check_count("rank", rank, self.max_rank)
        return self._books[rank - 1]

    def codewords(self, rank: int) -> Complex:
        """(count, n_tx, rank), with i11 slowest and i2 fastest."""
        return folded(self._book(rank))

    @cached_property
    def _rates(self) -> CodewordRates:
        return CodewordRates(
            [folded(book)[:, np.argsort(self.panel.ports)] for book in self._books]
        )

    def _best(self, bands: Complex, noise: float) -> list[TypeIReport]:
        table = self._rates.table(bands[..., np.argsort(self.panel.ports)], noise)
        if self._phases == 1:
            table = (table @ np.ones(self.subbands, table.dtype))[..., None]
        best: dict[int, tuple[float, TypeIReport]] = {}
        for rank, rows in enumerate(self._rates.rows[: bands.shape[2]], 1):
            *beams, phases = self._book(rank).shape[:4]
            by_phase = table[rows.reshape(-1, phases)]
            totals = by_phase.max(axis=1).sum(axis=2)
            for at, beam in enumerate(totals.argmax(axis=0)):
                if totals[beam, at] > best.get(at, (-1,))[0]:
                    i11, i12, i13 = map(int, np.unravel_index(beam, beams))
                    i2 = tuple(by_phase[beam, :, at].argmax(axis=0).tolist())
                    best[at] = totals[beam, at], TypeIReport(rank, i11, i12, i13, i2)
        return [report for _, report in best.values()]

    def select(self, channels: Complex, snr_db: float) -> list[TypeIReport]:
        """The report with the highest rate, by a full search of all ranks.

        Args:
            channels: (terminals, subbands, n_rx, n_tx), true or estimated.
        """
        bands, noise = (
            ports.checked_bands(channels, self.panel, self.subbands),
            noise_variance(snr_db),
        )
        parts = (bands[block] for block in blocks(len(bands), _MATRICES // self.subbands))
        return [
            one for part in parallel_map(partial(self._best, noise=noise), parts) for one in part
        ]

    def pack(self, report: TypeIReport) -> str:
        """The rank, i11, i12, i13 and each i2, in the fields of TS 38.212, as `0` and `1`."""
        *beams, phases = self._book(report.rank).shape[:4]
        values = (report.rank - 1, report.i11, report.i12, report.i13, *report.i2)
        bits = "".join(map(field, values, (self.max_rank, *beams, *[phases] * len(report.i2))))
        self.unpack(bits)
        return bits

    def unpack(self, bits: str) -> TypeIReport:
        """The inverse of `pack`."""
        fields = Fields(bits)
        rank = fields.take(self.max_rank) + 1
        *beams, phases = self._book(rank).shape[:4]
        i11, i12, i13 = map(fields.take, beams)
        i2 = tuple(fields.take(phases) for _ in range(self._phases))
        fields.end()
        return TypeIReport(rank, i11, i12, i13, i2)

    def decode(self, bits: str) -> Complex:
        """(subbands, n_tx, rank): the precoders of a packed report, of power 1 in each subband."""
        report = self.unpack(bits)
        by_phase = self._book(report.rank)[report.i11, report.i12, report.i13]
        return by_phase[np.broadcast_to(report.i2, self.subbands)]
