"""A cell's last slots: who was served, and what the feedback for them cost."""

import time
from collections import deque

from common.protocol.messages import PastSlot, RecentSlots

_KEPT_SLOTS = 60
_SHOWN_SECONDS = 3  # After so long without a slot, a cell no longer counts as scheduled.


class SlotHistory:
    """The last slots of one cell, since the server started.

    Attributes:
        slots: oldest first.
        feedback_bits: what the cell's terminals have sent since the last slot.
    """

    def __init__(self) -> None:
        self.slots: deque[PastSlot] = deque(maxlen=_KEPT_SLOTS)
        self.feedback_bits = 0
        self._added_at = -float("inf")

    @property
    def is_running(self) -> bool:
        """Whether the cell is being scheduled."""
        return time.monotonic() - self._added_at < _SHOWN_SECONDS

    def take_bits(self) -> int | None:
        """Return the bits since the last slot, and start anew. After a pause they are no slot's."""
        bits = self.feedback_bits
        self.feedback_bits = 0
        return bits if self.is_running else None

    def add(self, slot: PastSlot) -> None:
        """Note a slot that was served."""
        self.slots.append(slot)
        self._added_at = time.monotonic()

    def summary(self) -> RecentSlots | None:
        """Return the means over the kept slots, while the cell is being scheduled."""
        if not self.is_running:
            return None
        bits = [slot.feedback_bits for slot in self.slots if slot.feedback_bits is not None]
        return RecentSlots(
            slots=len(self.slots),
            expected_sum_rate=sum(sum(slot.expected_rates) for slot in self.slots)
            / len(self.slots),
            feedback_bits=sum(bits) / len(bits) if bits else None,
        )
