"""Release 18's enhanced Type II for predicted precoders (TS 38.214, 5.2.2.2.10)."""

from fractions import Fraction

import numpy as np

from common.errors import InvalidInputError
from common.link.names import Link
from common.mimo.antennas import Sizes
from common.nr import ports
from common.nr.etype2_engine import Combination, Engine, allowed_combination
from common.nr.etype2_report import DopplerReport
from common.types import Complex

INTERVALS = (1, 2, 4, 8)
"""The values of N4."""

# Table 5.2.2.2.10-1.
_COMBINATIONS = {
    1: Combination(2, (8, 8, 16, 16), Fraction(1, 4)),
    2: Combination(2, (4, 4, 8, 8), Fraction(1, 2)),
    3: Combination(4, (4, 4, 8, 8), Fraction(1, 4)),
    4: Combination(4, (4, 4, 4, 4), Fraction(1, 4)),
    5: Combination(4, (4, 4, 4, 4), Fraction(1, 2)),
    6: Combination(4, (4, 4, 4, 4), Fraction(3, 4)),
    7: Combination(4, (2, 2, 4, 4), Fraction(1, 2)),
    8: Combination(6, (4, 4), Fraction(1, 2)),
    9: Combination(6, (4, 4), Fraction(3, 4)),
}


class Doppler:
    """NR's Doppler codebook: an enhanced Type II report that describes several coming intervals.

    The terminal predicts its channel for each interval, by any method, and reports two Doppler
    shifts for each layer.

    Args:
        array: (N1, N2, 2), of 4 to 128 ports.
        subbands: how many the channels and the precoders have, up to 38; the standard's N3.
        combination: 1 to 9. The numbers are not those of `ETypeII`, whose 3 is 3 or 4 here, and
            whose 4 to 8 are 5 to 9.
        intervals: 1, 2, 4 or 8; the standard's N4. With 1, a report is one of Release 16.
        max_rank: the ranks from 1 to this are allowed. Combinations 8 and 9 stop at 2.
        element_order: that of the channels' and the precoders' antennas; NR's `phv` by default.
        orthonormal: make the decoded layers orthogonal, as for `ETypeII`.
        precoders_per_subband: the standard's R; by default 1, and 2 for more than 19 subbands.

    Example:
        >>> import numpy as np
        >>> from common import Doppler, generate_channels
        >>> rng = np.random.default_rng(0)
        >>> cell = generate_channels(1, rng, array="8x2x2", n_rx=4, subbands=13, slots=4)
        >>> codebook = Doppler("8x2x2", subbands=13, combination=5, intervals=4, max_rank=1)
        >>> [report] = codebook.select(cell.downlink, snr_db=10)
        >>> codebook.decode(codebook.pack(report)).shape
        (4, 13, 32, 1)
    """

    def __init__(
        self,
        array: Sizes,
        subbands: int = 1,
        combination: int = 1,
        intervals: int = 4,
        *,
        max_rank: int = 4,
        element_order: str | None = None,
        orthonormal: bool = False,
        precoders_per_subband: int | None = None,
    ) -> None:
        self.panel = ports.nr_panel(array, element_order, fewest_ports=4)
        r = ports.precoders_per_subband(subbands, precoders_per_subband)
        if not isinstance(intervals, int | np.integer) or intervals not in INTERVALS:
            raise InvalidInputError(f"intervals is {intervals!r}; NR allows 1, 2, 4 or 8")
        row = allowed_combination(_COMBINATIONS, combination, self.panel.n_tx, r)
        self._engine = Engine(self.panel, row, subbands, intervals, r, max_rank, orthonormal)
        self.subbands = subbands
        self.intervals = intervals
        self.max_rank = self._engine.max_rank

    def select(
        self,
        channels: Complex,
        snr_db: float,
        rank: int | None = None,
        *,
        link: Link = "shannon",
        thorough: bool = False,
        combining: bool = False,
    ) -> list[DopplerReport]:
        """Choose each terminal's report, of the rank whose decoded precoders give the highest rate.

        Args:
            channels: (terminals, intervals, subbands, n_rx, n_tx), as the terminals predict them.
            snr_db: the SNR of a channel with mean |h|^2 = 1, in dB.
            rank: use this rank, and do not choose one.
            link: the rate to choose by: `shannon`, or `nr` for NR's throughput.
            thorough: try more layers, as for `ETypeII.select`.
            combining: as for `ETypeII.select`.

        Returns:
            One report for each terminal.
        """
        channels = np.asarray(channels)
        if channels.ndim != 5 or channels.shape[1] != self.intervals:
            raise InvalidInputError(
                f"the channels have shape {channels.shape}; give (terminals, {self.intervals}, "
                f"{self.subbands}, n_rx, {self.panel.n_tx}), with a channel for each interval"
            )
        terminals, intervals, subbands, n_rx, n_tx = channels.shape
        each_interval = channels.reshape(terminals * intervals, subbands, n_rx, n_tx)
        bands = ports.checked_bands(each_interval, self.panel.n_tx, self.subbands)
        joined = bands.reshape(terminals, -1, n_rx, n_tx)
        return self._engine.select(joined, snr_db, rank, link, thorough, combining)

    def precoders(self, report: DopplerReport) -> Complex:
        """Build a report's precoders.

        Args:
            report: from `select` or `unpack`.

        Returns:
            (intervals, subbands, n_tx, rank), of power 1 in each interval and subband.
        """
        return self._engine.precoders(report)

    def pack(self, report: DopplerReport) -> str:
        """Return a report as a string of `0` and `1`, in fields of the widths of TS 38.212.

        Args:
            report: from `select` or `unpack`.
        """
        return self._engine.packer.pack(report)

    def unpack(self, bits: str) -> DopplerReport:
        """Return the report that some bits hold.

        Args:
            bits: from `pack`.

        Raises:
            PayloadError: if the bits are no report of this codebook.
        """
        return self._engine.packer.unpack(bits)

    def decode(self, bits: str) -> Complex:
        """Return the precoders of a packed report, as `precoders` does.

        Args:
            bits: from `pack`.
        """
        return self.precoders(self.unpack(bits))
