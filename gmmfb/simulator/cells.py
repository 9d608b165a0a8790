"""Cells in this process. They have the scheduler and the memory of a base station's."""

from collections.abc import Mapping
from typing import Protocol, TypeAlias

from bs_server.design.scheduling.reports import Schedule
from bs_server.design.scheduling.scheduler import ProportionalFairScheduler
from gmmfb.simulator.csi_calibration import CsiCalibration
from gmmfb.simulator.messages import Message

Acks: TypeAlias = Mapping[int, bool]
"""Whether each terminal received its last block."""
Backlog: TypeAlias = Mapping[int, float] | None
"""The bits that wait for each terminal; None for full buffers."""


class Cell(Protocol):
    """A scheduled cell, in this process or behind HTTP. Terminals go by their numbers."""

    def attach(self, terminal: int, snr_db: float) -> None:
        """Take a terminal in."""

    def detach(self, terminal: int) -> None:
        """Let a terminal go."""

    def report(self, message: Message, slot: int) -> None:
        """Take a message that was made in the slot of this number."""

    def rewind(self) -> None:
        """Get ready for tracks that start again."""

    def schedule(self, slot: int, acks: Acks, backlog: Backlog) -> Schedule:
        """Serve a slot."""


class LocalCell:
    """A `Cell` for any method.

    Args:
        calibration: what the base station has learned about the method, to read its messages.
        band_shape: (subbands, n_rx, n_tx).
        delay: the slots from a report to its first use.
    """

    def __init__(
        self, calibration: CsiCalibration, band_shape: tuple[int, ...], delay: int
    ) -> None:
        subbands, _, n_tx = band_shape
        self._calibration = calibration
        self._delay = delay
        self._scheduler = ProportionalFairScheduler(
            subbands, n_tx, calibration.caution, calibration.link
        )
        # Each terminal's last message and its slot, in the order in which they attached.
        self._held: dict[int, tuple[Message, int] | None] = {}

    def attach(self, terminal: int, snr_db: float) -> None:
        """Take a terminal in."""
        self._held[terminal] = None

    def detach(self, terminal: int) -> None:
        """Let a terminal go."""
        del self._held[terminal]

    def report(self, message: Message, slot: int) -> None:
        """Take a message that was made in the slot of this number."""
        self._held[message.terminal] = message, slot

    def rewind(self) -> None:
        """Forget all reports. To a track that starts again, they would tell its future."""
        self._held = dict.fromkeys(self._held)

    def schedule(self, slot: int, acks: Acks, backlog: Backlog) -> Schedule:
        """Serve a slot, in the steps that a base station takes."""
        ready = {terminal: held for terminal, held in self._held.items() if held}
        state = self._scheduler.state
        state.acknowledge(acks)
        state.keep_only(ready)
        beliefs = {}
        ages = {}
        for terminal in state.competing(ready, backlog):
            message, made_in = ready[terminal]
            ages[terminal] = slot - made_in
            step = ages[terminal] - self._delay
            beliefs[terminal] = self._calibration.belief(message, step)
        return self._scheduler.serve(beliefs, ages)
