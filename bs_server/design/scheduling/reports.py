"""What goes into the scheduler, and what comes out."""

from dataclasses import dataclass
from typing import Any

from common.types import Complex


@dataclass(frozen=True)
class Report:
    """A terminal's last report.

    Attributes:
        body: as it was sent, plain or refined; or a bare index.
        gain: the terminal's gain level, if it sent one. Otherwise it is taken to be as usual.
        age: in slots.
    """

    body: bytes | int
    snr_db: float
    gain: int | None = None
    age: int = 0


@dataclass(frozen=True, eq=False)
class Schedule:
    """One slot.

    Attributes:
        terminals: the names of those that are served.
        precoders: (terminals, subbands, n_tx, layers), of total power 1 in each subband, and padded
            with zero columns.
        layers: how many each terminal gets.
        expected_rates: in bit/s/Hz.
    """

    terminals: list[Any]
    precoders: Complex
    layers: list[int]
    expected_rates: list[float]

    @property
    def expected_sum_rate(self) -> float:
        return sum(self.expected_rates)
