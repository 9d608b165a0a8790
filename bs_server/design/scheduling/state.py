"""What a cell remembers from slot to slot. The server, the library and the simulator share it.

It needs no compiled code, so the server holds it, and hands it to a child process for each slot.
"""

import heapq
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

from bs_server.design.scheduling.fairness import Fairness
from bs_server.design.scheduling.outer_loop import OuterLoop
from bs_server.design.scheduling.reports import Schedule
from common.errors import InvalidInputError
from common.link.mcs import TARGET_ERRORS
from common.protocol.messages import MOST_CANDIDATES

_SECOND_LOOKS = 16  # In a crowd, so many terminals that were out of coverage compete in each slot.
# A terminal that comes back within so many slots still has its correction, and may acknowledge.
_REMEMBERED_SLOTS = 200


def check_acks(acks: Mapping[Any, bool] | None, link: str) -> None:
    """Refuse acknowledgements under a link that has no blocks."""
    if acks and link != "nr":
        raise InvalidInputError(
            "acks are for link adaptation, which this model does not have; fit one with link=nr, "
            "or leave them out"
        )


class _Block(NamedTuple):
    """A block that awaits its acknowledgement: when it was sent, and what it should give."""

    slot: int
    expected_rate: float


class Acknowledged(NamedTuple):
    """What some acknowledged blocks should have given together, and what they gave."""

    expected_rate: float = 0
    received_rate: float = 0


class CellState:
    """The fairness, the link adaptation and the blocks under way of one cell.

    Attributes:
        fairness: each terminal's recent rate.
        outer_loop: the corrections that acknowledgements have taught.
        out_of_coverage: the terminals that could not be served when they last competed, those that
            have waited longest for another look first.
    """

    def __init__(self) -> None:
        self.fairness = Fairness()
        self.outer_loop = OuterLoop()
        self.out_of_coverage: dict[Any, None] = {}
        self._slots = 0
        self._blocks: dict[Any, _Block] = {}
        self._last_served: dict[Any, int] = {}

    def acknowledge(self, acks: Mapping[Any, bool]) -> Acknowledged:
        """Learn the fate of terminals' last blocks. Only a block's first acknowledgement counts."""
        expected = received = 0.0
        for name, is_received in acks.items():
            if (block := self._blocks.pop(name, None)) is None:
                continue
            self.outer_loop.acknowledge({name: is_received})
            received_rate = is_received * block.expected_rate / (1 - TARGET_ERRORS)
            self.fairness.correct(
                name, received_rate - block.expected_rate, slots_ago=self._slots - block.slot
            )
            expected += block.expected_rate
            received += received_rate
        return Acknowledged(expected, received)

    def keep_only(self, names: Collection[Any]) -> None:
        """Forget the terminals that have left. Their link adaptation waits a while for them."""
        self.fairness.keep_only(names)
        self.out_of_coverage = {name: None for name in self.out_of_coverage if name in names}
        self._last_served = {
            name: slot
            for name, slot in self._last_served.items()
            if name in names or self._slots - slot < _REMEMBERED_SLOTS
        }
        self._blocks = {
            name: one for name, one in self._blocks.items() if name in self._last_served
        }
        self.outer_loop.keep_only([*self._last_served, *self.out_of_coverage])

    def competing(self, names: Collection[Any], backlog: Mapping[Any, float] | None) -> list[Any]:
        """Choose who competes for a slot: all with data, or in a crowd those that had least."""
        waiting = [name for name in names if backlog is None or backlog.get(name, 0) > 0]
        if len(waiting) <= MOST_CANDIDATES:
            return waiting
        # Terminals out of coverage have had least of all, and must not take every place.
        has_data = set(waiting)
        doubtful = [name for name in self.out_of_coverage if name in has_data][:_SECOND_LOOKS]
        covered = [name for name in waiting if name not in self.out_of_coverage]
        averages = self.fairness.averages
        return doubtful + heapq.nsmallest(
            MOST_CANDIDATES - len(doubtful), covered, key=lambda name: averages.get(name, 0)
        )

    def note_coverage(self, rates_alone: Mapping[Any, float]) -> None:
        """Note which of the competing terminals would get nothing even in a slot of their own."""
        for name, rate in rates_alone.items():
            self.out_of_coverage.pop(name, None)
            if not rate:
                self.out_of_coverage[name] = None

    def note_slot(self, slot: Schedule) -> None:
        """Note a slot that is served."""
        self._slots += 1
        rates = dict(zip(slot.terminals, slot.expected_rates, strict=True))
        self.fairness.note_slot(rates)
        if slot.mcs is not None:
            layers = max(slot.layers, default=1)
            self.outer_loop.note_slot(slot.terminals, layers, self.out_of_coverage)
            self._blocks |= {name: _Block(self._slots, rate) for name, rate in rates.items()}
            self._last_served |= dict.fromkeys(rates, self._slots)
