"""Enhanced Type II of Release 16 (TS 38.214, 5.2.2.2.5), with one precoder per subband (R = 1).

A layer's precoder is a sum of L beams on each polarisation, whose weights vary over the band as a
sum of M delay taps. Of those 2 L M coefficients, at most K0 are sent.
"""

import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from common.errors import InvalidInputError
from common.link.names import MOST_LAYERS, Link, check_link
from common.mimo.antennas import Sizes
from common.mimo.hermitian import orthonormal_columns
from common.mimo.pilots import noise_variance
from common.nr import ports
from common.nr.etype2_packing import Packer
from common.nr.etype2_report import ETypeIIReport, Sizing, layer_precoders
from common.nr.etype2_selection import Aim, Choice, choose
from common.parallel import blocks, parallel_map
from common.types import Complex

_MOST_SUBBANDS = 2**12
_MATRICES_PER_BLOCK = 1024


class _Combination(NamedTuple):
    """A row of table 5.2.2.2.5-1.

    Attributes:
        beams: L.
        subbands_per_tap: 1 / p for each rank that is allowed.
        beta: the share of a layer's coefficients that may be sent.
    """

    beams: int
    subbands_per_tap: tuple[int, ...]
    beta: Fraction


_COMBINATIONS = {
    1: _Combination(2, (4, 4, 8, 8), Fraction(1, 4)),
    2: _Combination(2, (4, 4, 8, 8), Fraction(1, 2)),
    3: _Combination(4, (4, 4, 8, 8), Fraction(1, 4)),
    4: _Combination(4, (4, 4, 8, 8), Fraction(1, 2)),
    5: _Combination(4, (4, 4, 4, 4), Fraction(3, 4)),
    6: _Combination(4, (2, 2, 4, 4), Fraction(1, 2)),
    7: _Combination(6, (4, 4), Fraction(1, 2)),
    8: _Combination(6, (4, 4), Fraction(3, 4)),
}


def _allowed_combination(combination: int, n_tx: int) -> _Combination:
    """Return a row of the table. Four beams need over 4 ports, and six need 32."""
    ports.check_count("combination", combination, len(_COMBINATIONS))
    if n_tx >= 32:
        highest = 8
    elif n_tx > 4:
        highest = 6
    else:
        highest = 2
    if combination > highest:
        raise InvalidInputError(
            f"NR does not allow combination {combination} with {n_tx} ports; use 1 to {highest}"
        )
    return _COMBINATIONS[combination]


class ETypeII:
    """NR's enhanced Type II codebook for one array and band: select, pack, unpack and decode.

    Args:
        array: (N1, N2, 2), of 4 to 128 ports.
        subbands: how many the channels and the precoders have; the standard's N3.
        combination: the standard's paramCombination, 1 to 8. Higher ones send more bits.
        max_rank: the ranks from 1 to this are allowed. Combinations 7 and 8 stop at 2.
        element_order: that of the channels' and the precoders' antennas; NR's `phv` by default.
        orthonormal: make the decoded layers orthogonal, as a good base station does. The standard
            only normalises them. It costs no bits, and `select` allows for it.

    Example:
        >>> import numpy as np
        >>> from common import ETypeII, generate_channels
        >>> rng = np.random.default_rng(0)
        >>> cell = generate_channels(1, rng, array="8x2x2", n_rx=4, subbands=13)
        >>> codebook = ETypeII("8x2x2", subbands=13, combination=1, max_rank=1)
        >>> [report] = codebook.select(cell.downlink, snr_db=10)
        >>> codebook.decode(codebook.pack(report)).shape
        (13, 32, 1)
    """

    def __init__(
        self,
        array: Sizes,
        subbands: int = 1,
        combination: int = 1,
        *,
        max_rank: int = 4,
        element_order: str | None = None,
        orthonormal: bool = False,
    ) -> None:
        self.panel = ports.nr_panel(array, element_order, fewest_ports=4)
        ports.check_count("subbands", subbands, _MOST_SUBBANDS)
        ports.check_count("max_rank", max_rank, MOST_LAYERS)
        row = _allowed_combination(combination, self.panel.n_tx)
        self.subbands = subbands
        self._orthonormal = orthonormal
        self.max_rank = min(max_rank, len(row.subbands_per_tap))

        # M depends on the rank. K0 follows from the M of rank 1.
        taps = [math.ceil(subbands / share) for share in row.subbands_per_tap[: self.max_rank]]
        most_coefficients = math.ceil(row.beta * 2 * row.beams * taps[0])
        self._sizings = [
            Sizing(rank, row.beams, count, most_coefficients) for rank, count in enumerate(taps, 1)
        ]

        # Each rotation (q1, q2) picks an orthonormal set of beams from the oversampled grid.
        _, n1, n2 = self.panel.shape
        o1, o2 = self._oversampling = ports.oversampling(self.panel)
        grid = ports.beams(n1, n2, o1, o2).reshape(n1, o1, n2, o2, -1) / (n1 * n2) ** 0.5
        # (rotations, beams, ports of one polarisation)
        self._bases = grid.transpose(1, 3, 2, 0, 4).reshape(o1 * o2, n1 * n2, -1)
        self._packer = Packer(self._sizings, subbands, self._oversampling, n1 * n2)

    def _report(self, choice: Choice, terminal: int) -> ETypeIIReport:
        rotation, beams, window, *by_layer = (values[terminal] for values in choice)
        q1, q2 = divmod(int(rotation), self._oversampling[1])
        return ETypeIIReport((q1, q2), tuple(beams.tolist()), int(window), *by_layer)

    def select(
        self,
        channels: Complex,
        snr_db: float,
        rank: int | None = None,
        *,
        link: Link = "shannon",
        thorough: bool = False,
    ) -> list[ETypeIIReport]:
        """Choose each terminal's report, of the rank whose decoded precoders give the highest rate.

        Args:
            channels: (terminals, subbands, n_rx, n_tx), true or estimated.
            snr_db: the SNR of a channel with mean |h|^2 = 1, in dB.
            rank: use this rank, and do not choose one.
            link: the rate to choose by: `shannon`, or `nr` for NR's throughput.
            thorough: also try the layers that are best within the chosen beams, beside the
                channel's singular vectors. That gives more rate, but not more SGCS, in about three
                times the time.

        Returns:
            One report for each terminal.
        """
        bands = ports.checked_bands(channels, self.panel, self.subbands)
        check_link(link)
        aim = Aim(link, noise_variance(snr_db), self._orthonormal, thorough)
        # Every layer needs its strongest coefficient, and all layers have 2 K0 between them.
        highest = min(self.max_rank, bands.shape[2], 2 * self._sizings[0].most_coefficients)
        if rank is None:
            sizings = self._sizings[:highest]
        else:
            ports.check_count("rank", rank, highest)
            sizings = [self._sizings[rank - 1]]
        to_nr_order = np.argsort(self.panel.ports)

        def select_block(block: slice) -> list[ETypeIIReport]:
            choices, winners = choose(bands[block][..., to_nr_order], self._bases, sizings, aim)
            return [
                self._report(choices[winner], terminal) for terminal, winner in enumerate(winners)
            ]

        parts = parallel_map(select_block, blocks(len(bands), _MATRICES_PER_BLOCK // self.subbands))
        return [report for part in parts for report in part]

    def precoders(self, report: ETypeIIReport) -> Complex:
        """Build a report's precoders.

        Args:
            report: from `select` or `unpack`.

        Returns:
            (subbands, n_tx, rank), of power 1 in each subband.
        """
        q1, q2 = report.rotation
        beams = self._bases[q1 * self._oversampling[1] + q2, list(report.beams)]  # (L, n_tx / 2)
        weights = layer_precoders(
            report.taps,
            report.references,
            report.bitmap,
            report.amplitudes,
            report.phases,
            self.subbands,
        )
        if self._orthonormal:  # The beams are orthonormal, so it is enough that the weights are.
            weights = orthonormal_columns(weights.transpose(1, 2, 0)).transpose(2, 0, 1)
        # Both polarisations use the same beams: (rank, subbands, 2, L) -> (rank, subbands, n_tx).
        by_polarisation = weights.reshape(report.rank, self.subbands, 2, -1)
        layers = (by_polarisation @ beams).reshape(report.rank, self.subbands, -1)
        return layers.transpose(1, 2, 0)[:, self.panel.ports] / report.rank**0.5

    def pack(self, report: ETypeIIReport) -> str:
        """Write a report as bits, in fields of the widths of TS 38.212.

        Args:
            report: from `select` or `unpack`.

        Returns:
            A string of `0` and `1`: the rank, the number of coefficients, then the precoder's
            fields.
        """
        return self._packer.pack(report)

    def unpack(self, bits: str) -> ETypeIIReport:
        """Read a report from its bits.

        Args:
            bits: a string of `0` and `1`, from `pack`.

        Returns:
            The report.

        Raises:
            PayloadError: if the bits are no report of this codebook.
        """
        return self._packer.unpack(bits)

    def decode(self, bits: str) -> Complex:
        """Build the precoders of a packed report.

        Args:
            bits: a string of `0` and `1`, from `pack`.

        Returns:
            (subbands, n_tx, rank), of power 1 in each subband.
        """
        return self.precoders(self.unpack(bits))
