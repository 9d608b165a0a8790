"""Release 17's further enhanced Type II port selection (TS 38.214, 5.2.2.2.7)."""

import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from common.errors import InvalidInputError
from common.link.names import MOST_LAYERS, Link, check_link
from common.mimo.hermitian import orthonormal_columns
from common.mimo.pilots import noise_variance
from common.nr.coefficients import Counts, dft_vectors, unit_rows
from common.nr.etype2_selection import Aim
from common.nr.ports import check_count, checked_bands, precoders_per_subband, ranks_to_try
from common.nr.portsel_report import Layout, PortSelectionReport
from common.nr.portsel_selection import choose
from common.parallel import blocks, parallel_map
from common.types import Complex

PORT_COUNTS = (4, 8, 12, 16, 24, 32, 48, 64)
"""The values of P. Those above 32 came with Release 19."""
_TERMINALS_PER_BLOCK = 128


class _Combination(NamedTuple):
    """A row of table 5.2.2.2.7-1.

    Attributes:
        taps: M.
        alpha: the share of the ports that a report selects.
        beta: the share of a layer's coefficients that may be sent.
        not_with: the numbers of ports that rule it out.
    """

    taps: int
    alpha: Fraction
    beta: Fraction
    not_with: tuple[int, ...] = ()


_COMBINATIONS = {
    1: _Combination(1, Fraction(3, 4), Fraction(1, 2), not_with=(4, 12)),
    2: _Combination(1, Fraction(1), Fraction(1, 2)),
    3: _Combination(1, Fraction(1), Fraction(3, 4)),
    4: _Combination(1, Fraction(1), Fraction(1)),
    5: _Combination(2, Fraction(1, 2), Fraction(1, 2)),
    6: _Combination(2, Fraction(3, 4), Fraction(1, 2), not_with=(4, 12)),
    7: _Combination(2, Fraction(1), Fraction(1, 2), not_with=(32,)),
    8: _Combination(2, Fraction(1), Fraction(3, 4), not_with=(32, 48, 64)),
}


def _allowed_combination(number: int, ports: int, subbands: int) -> _Combination:
    if not isinstance(ports, int | np.integer) or ports not in PORT_COUNTS:
        raise InvalidInputError(f"ports is {ports!r}; NR allows 4, 8, 12, 16, 24, 32, 48 or 64")
    check_count("combination", number, len(_COMBINATIONS))
    precoders_per_subband(subbands)
    allowed = [
        other
        for other, row in _COMBINATIONS.items()
        if ports not in row.not_with and row.taps <= subbands
    ]
    if number not in allowed:
        reason = f"{ports} ports" if ports in _COMBINATIONS[number].not_with else "one subband"
        raise InvalidInputError(
            f"NR does not allow combination {number} of port selection with {reason}; use one of "
            f"{', '.join(map(str, allowed))}"
        )
    return _COMBINATIONS[number]


class PortSelection:
    """NR's port selection codebook, whose precoders weight pilot ports and not antennas.

    The base station builds what the uplink tells of a terminal's angles and delays into pilots F
    for that terminal alone, as `uplink_pilots` does. The terminal reports weights W for the
    channel `H F`, and the base station sends along `F W`.

    Args:
        ports: the standard's P: 4, 8, 12, 16, 24, 32, 48 or 64. The first half are of one
            polarisation.
        subbands: how many the channels and the precoders have, up to 38; the standard's N3.
        combination: 1 to 8. Those from 5 on have two delay taps, and the others one.
        max_rank: the ranks from 1 to this are allowed. Combination 5 with 4 ports stops at 2.
        tap_window: the standard's N, 2 or 4: the second tap is less than this.
        orthonormal: make the decoded layers orthogonal, as for `ETypeII`.

    Example:
        >>> import numpy as np
        >>> from common import PortSelection, generate_channels, uplink_pilots
        >>> rng = np.random.default_rng(0)
        >>> cell = generate_channels(1, rng, array="8x2x2", n_rx=4, subbands=13, slots=24)
        >>> pilots = uplink_pilots(cell.uplink[0], "8x2x2", ports=32)
        >>> codebook = PortSelection(32, subbands=13, combination=2, max_rank=1)
        >>> [report] = codebook.select(cell.downlink[:, -1] @ pilots, snr_db=10)
        >>> (pilots @ codebook.decode(codebook.pack(report))).shape
        (13, 32, 1)
    """

    def __init__(
        self,
        ports: int,
        subbands: int = 1,
        combination: int = 2,
        *,
        max_rank: int = 4,
        tap_window: int = 2,
        orthonormal: bool = False,
    ) -> None:
        row = _allowed_combination(combination, ports, subbands)
        check_count("max_rank", max_rank, MOST_LAYERS)
        if not isinstance(tap_window, int | np.integer) or tap_window not in (2, 4):
            raise InvalidInputError(f"tap_window is {tap_window!r}; NR allows 2 or 4")
        rows = int(row.alpha * ports)
        self.ports = ports
        self.subbands = subbands
        self.max_rank = min(max_rank, rows)
        self._orthonormal = orthonormal
        counts = Counts(self.max_rank, math.ceil(row.beta * rows * row.taps))
        self._layout = Layout(ports // 2, rows // 2, row.taps, tap_window, subbands, counts)

    def select(
        self, channels: Complex, snr_db: float, rank: int | None = None, *, link: Link = "shannon"
    ) -> list[PortSelectionReport]:
        """Choose each terminal's report, of the rank whose decoded precoders give the highest rate.

        Args:
            channels: (terminals, subbands, n_rx, ports), as seen through the pilots.
            snr_db: the SNR of a channel with mean |h|^2 = 1 at the antennas, in dB.
            rank: use this rank, and do not choose one.
            link: the rate to choose by: `shannon`, or `nr` for NR's throughput.

        Returns:
            One report for each terminal.
        """
        bands = checked_bands(channels, self.ports, self.subbands)
        check_link(link)
        aim = Aim(link, noise_variance(snr_db), self._orthonormal, thorough=False)
        ranks = ranks_to_try(rank, min(self.max_rank, bands.shape[2]))
        parts = parallel_map(
            lambda block: choose(bands[block], self._layout, ranks, aim),
            blocks(len(bands), _TERMINALS_PER_BLOCK),
        )
        return [report for part in parts for report in part]

    def precoders(self, report: PortSelectionReport) -> Complex:
        """Build a report's weights of the pilot ports.

        Args:
            report: from `select` or `unpack`.

        Returns:
            (subbands, ports, rank), of power 1 in each subband.
        """
        delays = dft_vectors(self.subbands, np.array(report.taps))
        weights = unit_rows(delays @ report.levels.values()).transpose(1, 2, 0)
        if self._orthonormal:
            weights = orthonormal_columns(weights)
        precoders = np.zeros((self.subbands, 2, self.ports // 2, report.rank), complex)
        precoders[:, :, list(report.ports)] = weights.reshape(self.subbands, 2, -1, report.rank)
        return precoders.reshape(self.subbands, self.ports, -1) / report.rank**0.5

    def pack(self, report: PortSelectionReport) -> str:
        """Return a report as a string of `0` and `1`, in fields of the widths of TS 38.212.

        Args:
            report: from `select` or `unpack`.
        """
        return self._layout.pack(report)

    def unpack(self, bits: str) -> PortSelectionReport:
        """Return the report that some bits hold.

        Args:
            bits: from `pack`.

        Raises:
            PayloadError: if the bits are no report of this codebook.
        """
        return self._layout.unpack(bits)

    def decode(self, bits: str) -> Complex:
        """Return the weights of a packed report, as `precoders` does.

        Args:
            bits: from `pack`.
        """
        return self.precoders(self.unpack(bits))
