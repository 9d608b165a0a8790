"""Type I single-panel, codebook mode 1, ranks 1 to 4 (TS 38.214, 5.2.2.2.1)."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from common.caches import ByteCache
from common.channels.grids import folded
from common.link.coding import smooth_throughput
from common.link.names import MOST_LAYERS, Link, check_link
from common.link.receiver import layer_sinrs
from common.mimo.antennas import Panel, Sizes
from common.mimo.pilots import noise_variance
from common.nr import ports
from common.nr.bits import Fields, field
from common.nr.type1_search import CodewordRates
from common.parallel import blocks, parallel_map
from common.types import Complex, Integers, Real

_MOST_SUBBANDS = 2**16
_MATRICES_PER_BLOCK = 208  # 16 terminals of 13 subbands, whose table of rates fits in the cache.
# A linear receiver gets no more than Shannon's rate, so its best beam is among those with the
# highest.
_SHORTLIST = 32
# With this many ports, ranks 3 and 4 split the array into two halves. Release 19's larger arrays,
# in mode A, go back to two beams.
_SPLIT_PORTS = range(16, 33)
# Codebooks of one array share their tables, which at 128 ports take about 150 MB.
_tables: ByteCache[Any] = ByteCache(384 * 2**20)


@dataclass(frozen=True)
class TypeIReport:
    """A Type I report, in the standard's indices.

    Attributes:
        rank: the number of layers.
        i11: the beam along N1, on the oversampled grid.
        i12: the beam along N2.
        i13: the second beam's offset, or the phase between the array's halves; 0 at rank 1.
        i2: the phase between the polarisations: one value, or one for each subband.
    """

    rank: int
    i11: int
    i12: int
    i13: int
    i2: tuple[int, ...]


def _second_beams(n1: int, n2: int, rank: int) -> list[tuple[int, int]]:
    """Return the offset (k1, k2) of each i13, in units of (O1, O2): tables 5.2.2.2.1-3 and -4."""
    if rank == 1:
        return [(0, 0)]
    if n2 == 1:
        # Two layers can share a beam, on orthogonal polarisations. More need a second one.
        first = 0 if rank == 2 else 1
        return [(k1, 0) for k1 in range(first, n1)][:4]
    if rank == 2:
        is_small_square = n1 == n2 and 2 * n1 * n2 <= _SPLIT_PORTS[-1]
        return [(0, 0), (1, 0), (0, 1), (1, 1) if is_small_square else (2, 0)]
    return [(1, 0), (0, 1), (1, 1), (2, 0)][: n1 + 1]


def _split_columns(n1: int, n2: int, o1: int, o2: int, co_phases: Complex) -> list[list[Complex]]:
    """Return four layers, each as its four quarters, for a large array at ranks 3 and 4.

    One beam of half the width serves both halves of the array and both polarisations. The layers
    differ only in signs.
    """
    beam = ports.beams(n1 // 2, n2, o1, o2)[:, :, None, None]
    theta = np.exp(1j * np.pi * np.arange(4) / 4)[:, None, None]
    columns = []
    for half_sign, polarisation_sign in ((1, 1), (-1, 1), (1, -1), (-1, -1)):
        both_signs = half_sign * polarisation_sign
        factors = (
            1,
            half_sign * theta,
            polarisation_sign * co_phases,
            both_signs * co_phases * theta,
        )
        columns.append([beam * factor for factor in factors])
    return columns


def _two_beam_columns(
    n1: int, n2: int, o1: int, o2: int, rank: int, co_phases: Complex
) -> list[list[Complex]]:
    """Return the layers, each as its two polarisations. They take turns at two beams."""
    grid = ports.beams(n1, n2, o1, o2)
    if n1 == 1:  # With one element, all oversampled beams are the same.
        grid = grid[::o1]
    shifted = [
        np.roll(grid, (-k1 * o1, -k2 * o2), (0, 1)) for k1, k2 in _second_beams(n1, n2, rank)
    ]
    first_beam = grid[:, :, None, None]
    second_beam = np.stack(shifted, axis=2)[:, :, :, None]
    signs = (1, -1) if rank == 2 else (1, 1, -1, -1)
    beams = (first_beam, second_beam, first_beam, second_beam)
    return [[beam, sign * co_phases * beam] for beam, sign in zip(beams, signs, strict=False)]


def _codewords(panel: Panel, rank: int) -> Complex:
    """Return all codewords of a rank as (i11, i12, i13, i2, ports, rank), in the panel's order."""
    _, n1, n2 = panel.shape
    o1, o2 = ports.oversampling(panel)
    co_phases = 1j ** np.arange(4 if rank == 1 else 2)[:, None]
    if rank > 2 and 2 * n1 * n2 in _SPLIT_PORTS:
        columns = _split_columns(n1, n2, o1, o2, co_phases)
    else:
        columns = _two_beam_columns(n1, n2, o1, o2, rank, co_phases)
    # Every part broadcasts to (i11, i12, i13, i2, its ports).
    parts = np.broadcast_arrays(*(part for column in columns[:rank] for part in column))
    layers = np.concatenate(parts, axis=-1).reshape(*parts[0].shape[:-1], rank, -1)
    return layers.swapaxes(-1, -2).take(panel.ports, axis=-2) / np.sqrt(rank * 2 * n1 * n2)


class TypeI:
    """NR's Type I codebook for one array and band: select, pack, unpack and decode.

    Args:
        array: (N1, N2, 2), of 2 to 128 ports. Above 32 it is Release 19's mode A.
        subbands: how many the channels and the precoders have.
        subband_reports: send the co-phase i2 for each subband, not once.
        max_rank: the ranks from 1 to this are allowed, which sets the size of the rank's field.
        element_order: that of the channels' and the precoders' antennas; NR's `phv` by default.

    Example:
        >>> from common import TypeI, TypeIReport
        >>> TypeI("8x2x2").pack(TypeIReport(rank=1, i11=3, i12=0, i13=0, i2=(2,)))
        '000001100010'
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
        self.panel = ports.nr_panel(array, element_order, fewest_ports=2)
        ports.check_count("subbands", subbands, _MOST_SUBBANDS)
        ports.check_count("max_rank", max_rank, MOST_LAYERS)
        self.subbands = subbands
        self.max_rank = min(max_rank, self.panel.n_tx)
        self._reported_phases = subbands if subband_reports else 1
        self._to_nr_order = np.argsort(self.panel.ports)

    def _book(self, rank: int) -> Complex:
        """Return a rank's codewords, (i11, i12, i13, i2, n_tx, rank), which must not be changed."""
        ports.check_count("rank", rank, self.max_rank)
        return _tables.made(("book", self.panel, rank), partial(_codewords, self.panel, rank))

    def codewords(self, rank: int) -> Complex:
        """List all codewords of one rank.

        Args:
            rank: from 1 to `max_rank`.

        Returns:
            (count, n_tx, rank), each of power 1, with i11 slowest and i2 fastest.
        """
        return folded(self._book(rank)).copy()

    def _rates(self) -> CodewordRates:
        ranks = range(1, self.max_rank + 1)
        return _tables.made(
            ("rates", self.panel, self.max_rank),
            lambda: CodewordRates([self.codewords(rank)[:, self._to_nr_order] for rank in ranks]),
        )

    def _by_shannon(self, rates: Real) -> tuple[Real, Integers, Integers]:
        """Return each terminal's best rate, beam and co-phases from the table of one rank.

        That is (beams, i2, terminals, subbands), or has one sum for the band if i2 is wideband.
        """
        # The beam serves the whole band, with the best co-phase wherever one is reported.
        totals = rates.max(axis=1).sum(axis=2)
        beams = totals.argmax(axis=0)
        return totals.max(axis=0), beams, rates[beams, :, np.arange(len(beams))].argmax(axis=1)

    def _by_throughput(
        self, rates: Real, rank: int, bands: Complex
    ) -> tuple[Real, Integers, Integers]:
        """Do the same for NR's throughput, on bands that are scaled to noise of variance 1."""
        terminals, subbands, n_rx, n_tx = bands.shape
        shortlist = np.argsort(-rates.max(axis=1).sum(axis=2), axis=0)[:_SHORTLIST].T
        book = self._book(rank)
        # (terminals, beams, i2, n_tx, rank)
        codewords = book.reshape(-1, *book.shape[3:])[shortlist].astype(np.complex64)
        columns = np.moveaxis(codewords, 3, 1).reshape(terminals, n_tx, -1)
        effective = (bands.reshape(terminals, -1, n_tx) @ columns).reshape(
            terminals, subbands, n_rx, -1, rank
        )
        sinrs = layer_sinrs(effective.transpose(0, 3, 1, 2, 4))
        sinrs = sinrs.reshape(*codewords.shape[:3], subbands, rank)

        # Choose each beam's co-phases, (terminals, beams, 1 or subbands), and rate it with those.
        if self._reported_phases == 1:
            phases = smooth_throughput(sinrs, rank).argmax(axis=2)[..., None]
        else:
            phases = smooth_throughput(sinrs[..., None, :], rank).argmax(axis=2)
        chosen_sinrs = np.take_along_axis(sinrs, phases[:, :, None, :, None], axis=2)[:, :, 0]
        throughputs = smooth_throughput(chosen_sinrs, rank)
        best = (np.arange(terminals), throughputs.argmax(axis=1))
        return throughputs[best], shortlist[best], phases[best]

    def _best(
        self, bands: Complex, all_rates: CodewordRates, noise: float, link: Link
    ) -> list[TypeIReport]:
        """Search all ranks for a block of terminals."""
        # (distinct codewords, terminals, subbands), or with one sum for the band if i2 is wideband.
        table = all_rates.table(bands[..., self._to_nr_order], noise)
        if self._reported_phases == 1:
            table = (table @ np.ones(self.subbands, table.dtype))[..., None]

        by_rank = []
        n_rx = bands.shape[2]
        for rank, rows in enumerate(all_rates.rows[:n_rx], start=1):
            phase_count = self._book(rank).shape[3]
            rates = table[rows.reshape(-1, phase_count)]
            if link == "nr":
                by_rank.append(
                    self._by_throughput(rates, rank, (bands / noise**0.5).astype(np.complex64))
                )
            else:
                by_rank.append(self._by_shannon(rates))

        reports = []
        best_ranks = 1 + np.argmax([rates for rates, _, _ in by_rank], axis=0)
        for terminal, rank in enumerate(best_ranks.tolist()):
            _, beams, phases = by_rank[rank - 1]
            i11, i12, i13 = map(int, np.unravel_index(beams[terminal], self._book(rank).shape[:3]))
            reports.append(TypeIReport(rank, i11, i12, i13, tuple(phases[terminal].tolist())))
        return reports

    def select(
        self, channels: Complex, snr_db: float, *, link: Link = "shannon"
    ) -> list[TypeIReport]:
        """Find each terminal's report with the highest rate, by a full search of all ranks.

        Args:
            channels: (terminals, subbands, n_rx, n_tx), true or estimated.
            snr_db: the SNR of a channel with mean |h|^2 = 1, in dB.
            link: the rate to choose by: `shannon`, or `nr` for NR's throughput. That is worked out
                for each rank's 32 beams with the highest Shannon rate.

        Returns:
            One report for each terminal.
        """
        bands = ports.checked_bands(channels, self.panel.n_tx, self.subbands)
        check_link(link)
        search = partial(
            self._best, all_rates=self._rates(), noise=noise_variance(snr_db), link=link
        )
        parts = [bands[block] for block in blocks(len(bands), _MATRICES_PER_BLOCK // self.subbands)]
        return [report for reports in parallel_map(search, parts) for report in reports]

    def pack(self, report: TypeIReport) -> str:
        """Write a report as bits, in the fields of TS 38.212.

        Args:
            report: from `select` or `unpack`.

        Returns:
            A string of `0` and `1`: the rank, i11, i12, i13, and each i2.
        """
        *beam_counts, phase_count = self._book(report.rank).shape[:4]
        fields = [field(report.rank - 1, self.max_rank)]
        fields += map(field, (report.i11, report.i12, report.i13), beam_counts)
        fields += [field(phase, phase_count) for phase in report.i2]
        bits = "".join(fields)
        self.unpack(bits)  # Refuses a report with the wrong number of co-phases.
        return bits

    def unpack(self, bits: str) -> TypeIReport:
        """Read a report from its bits.

        Args:
            bits: a string of `0` and `1`, from `pack`.

        Returns:
            The report.

        Raises:
            PayloadError: if the bits are no report of this codebook.
        """
        fields = Fields(bits)
        rank = fields.take(self.max_rank) + 1
        *beam_counts, phase_count = self._book(rank).shape[:4]
        i11, i12, i13 = map(fields.take, beam_counts)
        i2 = tuple(fields.take(phase_count) for _ in range(self._reported_phases))
        fields.end()
        return TypeIReport(rank, i11, i12, i13, i2)

    def decode(self, bits: str) -> Complex:
        """Build the precoders of a packed report.

        Args:
            bits: a string of `0` and `1`, from `pack`.

        Returns:
            (subbands, n_tx, rank), of power 1 in each subband.
        """
        report = self.unpack(bits)
        by_phase = self._book(report.rank)[report.i11, report.i12, report.i13]
        return by_phase[np.broadcast_to(report.i2, self.subbands)]
