"""A cell's last slots: who was served, what that gave, and what the feedback for them cost."""

import time
from collections import deque
from statistics import fmean
from typing import NamedTuple

from bs_server.design.scheduling.state import Acknowledged
from common.protocol.messages import PastSlot, RecentSlots

_KEPT_SLOTS = 60
_SHOWN_SECONDS = 3  # Means are over so long. After so long without a slot, there are none.


class _Figures(NamedTuple):
    time: float
    expected_rate: float
    feedback_bits: int | None
    acknowledged: Acknowledged


class SlotHistory:
    """The last slots of one cell, since the server started.

    Attributes:
        slots: oldest first.
        feedback_bits: what the cell's terminals have sent since the last slot.
    """

    def __init__(self) -> None:
        self.slots: deque[PastSlot] = deque(maxlen=_KEPT_SLOTS)
        self.feedback_bits = 0
        self._recent: deque[_Figures] = deque()

    def _drop_old(self) -> None:
        oldest = time.monotonic() - _SHOWN_SECONDS
        while self._recent and self._recent[0].time < oldest:
            self._recent.popleft()

    @property
    def is_running(self) -> bool:
        """Whether the cell is being scheduled under its present model."""
        self._drop_old()
        return bool(self._recent)

    def start_anew(self) -> None:
        """Leave the slots so far out of the means, as when the model changes."""
        self._recent.clear()

    def take_bits(self) -> int | None:
        """Return the bits since the last slot, and start anew. After a pause they are no slot's."""
        bits = self.feedback_bits
        self.feedback_bits = 0
        return bits if self.is_running else None

    def add(self, slot: PastSlot, acknowledged: Acknowledged) -> None:
        """Note a slot that was served, and the acknowledgements that came with its request."""
        self.slots.append(slot)
        figures = sum(slot.expected_rates), slot.feedback_bits, acknowledged
        self._recent.append(_Figures(time.monotonic(), *figures))

    def summary(self) -> RecentSlots | None:
        """Return the means over the last seconds, while the cell is being scheduled."""
        if not self.is_running:
            return None
        recent = self._recent
        bits = [one.feedback_bits for one in recent if one.feedback_bits is not None]
        expected_rate = fmean(one.expected_rate for one in recent)
        # The blocks that were acknowledged stand for all, so a missing answer is no loss.
        hoped = sum(one.acknowledged.expected_rate for one in recent)
        received = sum(one.acknowledged.received_rate for one in recent)
        return RecentSlots(
            slots=len(recent),
            seconds=_SHOWN_SECONDS,
            expected_sum_rate=expected_rate,
            delivered_sum_rate=expected_rate * received / hoped if hoped else None,
            feedback_bits=fmean(bits) if bits else None,
        )
