"""Count the pilots that a cell sends. Those that several terminals hear count once."""

from collections import Counter
from collections.abc import Collection

from common.types import Complex
from gmmfb.terminal.receiver import pilot_count
from gmmfb.terminal.timing import Timing


class PilotOverhead:
    """The pilots that one method has sent so far."""

    def __init__(self, timing: Timing, density: float) -> None:
        self._density = density
        self._timing = timing
        self._pilots = 0.0
        self._occasions = 0
        self._last_own: dict[int, int] = {}  # A hash of each terminal's last pilots of its own.

    def note(self, pilots: Complex | None, terminal: int | None = None) -> None:
        """Note the cell's pilots in a slot that may have some, or those for one `terminal`."""
        self._occasions += 1
        if pilots is not None:
            self._pilots += self._density * pilot_count(pilots)
            if terminal is not None:
                self._last_own[terminal] = hash(pilots.tobytes())

    def forget(self, terminal: int) -> None:
        """Drop a terminal that has left."""
        self._last_own.pop(terminal, None)

    def per_slot(self, terminals: Collection[int]) -> float:
        """Return the mean pilots in a slot of a cell that has these terminals."""
        timing = self._timing
        per_burst = self._pilots / max(self._occasions, 1)
        if not self._last_own:
            return per_burst / timing.pilot_period
        # Terminals with equal pilots need them in each one's turn, but at most once in a slot.
        sharing = Counter(self._last_own.get(terminal, terminal) for terminal in terminals)
        most_bursts = timing.period // timing.pilot_period
        return (
            per_burst * sum(min(count, most_bursts) for count in sharing.values()) / timing.period
        )
