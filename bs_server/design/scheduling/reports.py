"""What goes into the scheduler, and what comes out."""

from dataclasses import dataclass
from typing import Any

from bs_server.design.model import AnyReport
from common.types import Complex


@dataclass(frozen=True)
class Report:
    """A terminal's last report, as the `Scheduler` takes it.

    Attributes:
        body: the bytes as they were sent, plain or refined; a bare index; or a `Chain`.
        snr_db: the SNR that the terminal encoded for, in dB.
        gain: the terminal's gain level, 0 to 31. Without one, it has its index's usual gain.
        age: how many slots old the report is.
    """

    body: AnyReport
    snr_db: float
    gain: int | None = None
    age: int = 0


@dataclass(frozen=True, eq=False)
class Schedule:
    """Who is served in one slot, and how.

    Attributes:
        terminals: the names of those that are served.
        precoders: (terminals, subbands, n_tx, layers), of total power 1 in each subband, and padded
            with zero columns.
        layers: how many each terminal gets.
        expected_rates: what each terminal is expected to get, in bit/s/Hz.
        mcs: under the `nr` link, each terminal's modulation and coding scheme, 0 to 27.
    """

    terminals: list[Any]
    precoders: Complex
    layers: list[int]
    expected_rates: list[float]
    mcs: list[int] | None = None

    @property
    def expected_sum_rate(self) -> float:
        """The sum of `expected_rates`, in bit/s/Hz."""
        return sum(self.expected_rates)
