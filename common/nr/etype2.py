"""Enhanced Type II of Release 16 (TS 38.214, 5.2.2.2.5)."""

from fractions import Fraction

from common.errors import warn
from common.link.names import Link
from common.mimo.antennas import Sizes
from common.nr import ports
from common.nr.etype2_engine import Combination, Engine, allowed_combination
from common.nr.etype2_report import ETypeIIReport, with_one_shift, without_shifts
from common.types import Complex

_MOST_SUBBANDS = 2**12

# Table 5.2.2.2.5-1.
_COMBINATIONS = {
    1: Combination(2, (4, 4, 8, 8), Fraction(1, 4)),
    2: Combination(2, (4, 4, 8, 8), Fraction(1, 2)),
    3: Combination(4, (4, 4, 8, 8), Fraction(1, 4)),
    4: Combination(4, (4, 4, 8, 8), Fraction(1, 2)),
    5: Combination(4, (4, 4, 4, 4), Fraction(3, 4)),
    6: Combination(4, (2, 2, 4, 4), Fraction(1, 2)),
    7: Combination(6, (4, 4), Fraction(1, 2)),
    8: Combination(6, (4, 4), Fraction(3, 4)),
}


def _warn_beyond_nr(subbands: int) -> None:
    most = 2 * ports.MOST_QUALITY_SUBBANDS
    remedy = "give precoders_per_subband=2"
    if subbands > most:
        remedy = f"keep at most {most} subbands, and {remedy}"
    warn(
        f"NR has no eType II report of {subbands} subbands with R = 1, so this one has more taps "
        f"and bits than a terminal can send; {remedy}"
    )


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
        precoders_per_subband: the standard's R, 1 or 2. NR needs 2 for more than 19 subbands, and
            ends at 38. It halves the taps, and rules out combinations 7 and 8. If it is not given,
            R is 1 for any number of subbands, with a warning where that is not NR.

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
        precoders_per_subband: int | None = None,
    ) -> None:
        self.panel = ports.nr_panel(array, element_order, fewest_ports=4)
        if precoders_per_subband is None:
            ports.check_count("subbands", subbands, _MOST_SUBBANDS)
        else:
            ports.precoders_per_subband(subbands, precoders_per_subband)
        r = precoders_per_subband or 1
        row = allowed_combination(_COMBINATIONS, combination, self.panel.n_tx, r)
        self._engine = Engine(self.panel, row, subbands, 1, r, max_rank, orthonormal)
        self.subbands = subbands
        self.max_rank = self._engine.max_rank
        if subbands > r * ports.MOST_QUALITY_SUBBANDS:
            _warn_beyond_nr(subbands)

    def select(
        self,
        channels: Complex,
        snr_db: float,
        rank: int | None = None,
        *,
        link: Link = "shannon",
        thorough: bool = False,
        combining: bool = False,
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
            combining: describe the channel behind the terminal's combiner, and not its singular
                vectors. That lowers the SGCS, but may raise the rate of shared slots.

        Returns:
            One report for each terminal.
        """
        bands = ports.checked_bands(channels, self.panel.n_tx, self.subbands)
        reports = self._engine.select(bands, snr_db, rank, link, thorough, combining)
        return list(map(without_shifts, reports))

    def precoders(self, report: ETypeIIReport) -> Complex:
        """Build a report's precoders.

        Args:
            report: from `select` or `unpack`.

        Returns:
            (subbands, n_tx, rank), of power 1 in each subband.
        """
        return self._engine.precoders(with_one_shift(report))[0]

    def pack(self, report: ETypeIIReport) -> str:
        """Write a report as bits, in fields of the widths of TS 38.212.

        Args:
            report: from `select` or `unpack`.

        Returns:
            A string of `0` and `1`: the rank, the number of coefficients, then the precoder's
            fields.
        """
        return self._engine.packer.pack(with_one_shift(report))

    def unpack(self, bits: str) -> ETypeIIReport:
        """Read a report from its bits.

        Args:
            bits: a string of `0` and `1`, from `pack`.

        Returns:
            The report.

        Raises:
            PayloadError: if the bits are no report of this codebook.
        """
        return without_shifts(self._engine.packer.unpack(bits))

    def decode(self, bits: str) -> Complex:
        """Build the precoders of a packed report.

        Args:
            bits: a string of `0` and `1`, from `pack`.

        Returns:
            (subbands, n_tx, rank), of power 1 in each subband.
        """
        return self._engine.precoders(self._engine.packer.unpack(bits))[0]
