"""A cell's last slots: who was served, what that gave, and what the feedback for them cost."""

import itertools
import time
from collections import deque
from statistics import fmean
from typing import NamedTuple

from bs_server.design.scheduling.state import Acknowledged
from common.protocol.messages import PastSlot, RecentSlots

_KEPT_SLOTS = 60
_SHOWN_SECONDS = 3  # Means are over so long. After so long without a slot, there are none.
_SHOWN_GAPS = 2.5  # Where slots are rare, that time is so many of the gaps between them,
_LONGEST_GAP_SECONDS = 60  # up to this one.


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
        self._starts: deque[float] = deque(maxlen=3)

    @property
    def _shown_seconds(self) -> float:
        # One long gap after a short one is a pause, and not the cell's pace.
        gap = min((end - start for start, end in itertools.pairwise(self._starts)), default=0)
        return max(_SHOWN_SECONDS, _SHOWN_GAPS * gap * (gap <= _LONGEST_GAP_SECONDS))

    def _drop_old(self) -> None:
        oldest = time.monotonic() - self._shown_seconds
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
        self._starts.clear()

    def take_bits(self) -> int | None:
        """Return the bits since the last slot, and start anew. After a pause they are no slot's."""
        bits = self.feedback_bits
        self.feedback_bits = 0
        self._starts.append(time.monotonic())
        has_pace = (
            len(self._starts) > 1 and self._starts[-1] - self._starts[-2] < self._shown_seconds
        )
        return bits if has_pace else None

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
            seconds=round(self._shown_seconds),
            expected_sum_rate=expected_rate,
            delivered_sum_rate=expected_rate * received / hoped if hoped else None,
            feedback_bits=fmean(bits) if bits else None,
        )
