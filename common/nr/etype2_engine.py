"""What the enhanced Type II codebooks of Releases 16 and 18 both do, given a row of their tables.

A layer's precoder is a sum of L beams on each polarisation. Their weights vary over the band as a
sum of M delay taps, and over time as a sum of Q Doppler shifts. Of those 2 L M Q coefficients, at
most K0 are sent.
"""

import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from common.errors import InvalidInputError
from common.link.names import MOST_LAYERS, Link, check_link
from common.mimo.antennas import Panel
from common.mimo.hermitian import orthonormal_columns
from common.mimo.pilots import noise_variance
from common.nr import ports
from common.nr.coefficients import unit_rows
from common.nr.etype2_packing import Packer
from common.nr.etype2_report import DopplerReport, Sizing, by_shift, levels_of, summed_taps
from common.nr.etype2_selection import Aim, Choice, choose
from common.parallel import blocks, parallel_map
from common.types import Complex

_MATRICES_PER_BLOCK = 1024


class Combination(NamedTuple):
    """A row of a codebook's table of parameters.

    Attributes:
        beams: L.
        subbands_per_tap: 1 / p for each rank that is allowed.
        beta: the share of a layer's coefficients that may be sent.
    """

    beams: int
    subbands_per_tap: tuple[int, ...]
    beta: Fraction


def allowed_combination(
    table: dict[int, Combination], number: int, n_tx: int, precoders_per_subband: int
) -> Combination:
    """Return a row of a table. Four beams need over 4 ports, and six need 32 ports and R = 1."""
    ports.check_count("combination", number, len(table))
    most_beams = 6 if n_tx >= 32 else 4 if n_tx > 4 else 2
    reason = f"{n_tx} ports"
    if most_beams == 6 and precoders_per_subband > 1:
        most_beams = 4
        reason = f"R = 2, which it needs for more than {ports.MOST_QUALITY_SUBBANDS} subbands"
    if table[number].beams > most_beams:
        highest = max(other for other, row in table.items() if row.beams <= most_beams)
        raise InvalidInputError(
            f"NR does not allow combination {number} with {reason}; use 1 to {highest}"
        )
    return table[number]


class Engine:
    """Selects reports and builds their precoders. `ETypeII` and `Doppler` explain the arguments."""

    def __init__(
        self,
        panel: Panel,
        row: Combination,
        subbands: int,
        intervals: int,
        precoders_per_subband: int,
        max_rank: int,
        orthonormal: bool,
    ) -> None:
        ports.check_count("max_rank", max_rank, MOST_LAYERS)
        self.max_rank = min(max_rank, len(row.subbands_per_tap))
        self._panel = panel
        self._orthonormal = orthonormal

        # M depends on the rank. K0 follows from the M of rank 1.
        shares = row.subbands_per_tap[: self.max_rank]
        taps = [math.ceil(subbands / (share * precoders_per_subband)) for share in shares]
        most = math.ceil(row.beta * 2 * row.beams * taps[0] * min(intervals, 2))
        self._sizings = [
            Sizing(rank, row.beams, count, most, subbands, intervals)
            for rank, count in enumerate(taps, 1)
        ]

        # Each rotation (q1, q2) picks an orthonormal set of beams from the oversampled grid.
        _, n1, n2 = panel.shape
        o1, o2 = self._oversampling = ports.oversampling(panel)
        grid = ports.beams(n1, n2, o1, o2).reshape(n1, o1, n2, o2, -1) / (n1 * n2) ** 0.5
        # (rotations, beams, ports of one polarisation)
        self._bases = grid.transpose(1, 3, 2, 0, 4).reshape(o1 * o2, n1 * n2, -1)
        self.packer = Packer(self._sizings, self._oversampling, n1 * n2)

    def _report(self, choice: Choice, place: int) -> DopplerReport:
        layers = choice.layers
        q1, q2 = divmod(int(choice.rotation[place]), self._oversampling[1])
        return DopplerReport(
            (q1, q2),
            tuple(choice.beams[place].tolist()),
            int(layers.window[place]),
            layers.taps[place],
            layers.shifts[place],
            layers.strongest[place],
            *by_shift(layers.levels.at(place), choice.sizing),
        )

    def select(
        self,
        bands: Complex,
        snr_db: float,
        rank: int | None,
        link: Link,
        thorough: bool,
        combining: bool,
    ) -> list[DopplerReport]:
        """Choose the reports of channels (terminals, intervals * subbands, n_rx, n_tx)."""
        check_link(link)
        aim = Aim(link, noise_variance(snr_db), self._orthonormal, thorough, combining)
        # Every layer needs its strongest coefficient, and all layers have 2 K0 between them.
        highest = min(self.max_rank, bands.shape[2], 2 * self._sizings[0].most_coefficients)
        sizings = [self._sizings[tried - 1] for tried in ports.ranks_to_try(rank, highest)]
        to_nr_order = np.argsort(self._panel.ports)

        def select_block(block: slice) -> list[DopplerReport]:
            winners = choose(bands[block][..., to_nr_order], self._bases, sizings, aim)
            return [self._report(*winner) for winner in winners]

        parts = parallel_map(
            select_block, blocks(len(bands), _MATRICES_PER_BLOCK // bands.shape[1])
        )
        return [report for part in parts for report in part]

    def precoders(self, report: DopplerReport) -> Complex:
        """Build a report's precoders, (intervals, subbands, n_tx, rank)."""
        rank = report.rank
        taps = report.taps.shape[1]
        sizing = self._sizings[0]._replace(taps=taps)
        weights = unit_rows(
            summed_taps(levels_of(report).values(), report.taps, report.shifts, sizing)
        )
        if self._orthonormal:  # The beams are orthonormal, so it is enough that the weights are.
            weights = orthonormal_columns(weights.transpose(1, 2, 0)).transpose(2, 0, 1)

        # Both polarisations use the same beams: (rank, ..., 2, L) -> (rank, ..., n_tx).
        q1, q2 = report.rotation
        beams = self._bases[q1 * self._oversampling[1] + q2, list(report.beams)]  # (L, n_tx / 2)
        layers = weights.reshape(-1, len(beams)) @ beams
        layers = layers.reshape(rank, sizing.intervals, sizing.subbands, -1)
        return layers.transpose(1, 2, 3, 0)[:, :, self._panel.ports] / rank**0.5
