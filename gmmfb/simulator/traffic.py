"""What there is to send: files that arrive at random (3GPP's FTP model 1), or full buffers.

```text
slot  ... FIRST_SLOT ............ scored ..................... end
          queues fill up        | files that arrive are scored | they may finish, while more arrive
```
"""

import itertools
import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

from common.channels.uma.taps import SLOT_SECONDS
from gmmfb.channels.users import Network, User
from gmmfb.rng import stream

FILE_BITS = 4e6
FIRST_SLOT = 128
"""That of the first files. The slots before it are for their terminals' first reports."""
_FILLING_SECONDS = 0.4
_TRIAL_FILLING_SECONDS = 0.125
_FINISHING_SECONDS = 0.25
_TRIES_PER_PLACE = 20  # A cell that so many terminals have passed by stays short of terminals.


@dataclass(eq=False)
class File:
    """One terminal's data. The terminal comes with it, and leaves when it has it all.

    Attributes:
        user: the terminal.
        arrival: the slot from which the file waits.
        size: in bits; infinite for a full buffer.
        delivered: the bits that have been received.
        end: when it was finished or given up, in slots and parts of one.
    """

    user: User
    arrival: int
    size: float
    delivered: float = 0.0
    end: float | None = None

    @property
    def waiting(self) -> float:
        """The bits that have not been received."""
        return self.size - self.delivered

    def megabits_per_second(self, now: float, slot_seconds: float) -> float:
        """Return its throughput from its arrival to its end, or so far."""
        slots = (now if self.end is None else self.end) - self.arrival
        return 1e-6 * self.delivered / (slots * slot_seconds) if self.delivered else 0.0


@dataclass(frozen=True)
class Traffic:
    """The traffic of one drop.

    Attributes:
        seconds: the time that is scored.
        files_per_second: for each cell; None for full buffers.
        terminals: in each cell, under full buffers.
        drop: its number.
        use: `scored`, `pace` to find a load, or `trial` to choose settings. Each has its own files.
        slot_seconds: the network's.
    """

    seconds: float
    files_per_second: float | None
    terminals: int = 0
    drop: int = 0
    use: str = "scored"
    slot_seconds: float = SLOT_SECONDS

    def slots_in(self, seconds: float) -> int:
        """Return the slots that last so long."""
        return math.ceil(round(seconds / self.slot_seconds, 6))

    @cached_property
    def scored(self) -> range:
        """The slots that count."""
        filling = _TRIAL_FILLING_SECONDS if self.use == "trial" else _FILLING_SECONDS
        start = FIRST_SLOT + self.slots_in(filling)
        return range(start, start + self.slots_in(self.seconds))

    @cached_property
    def end(self) -> int:
        """The slot at which the run stops at the latest."""
        is_followed = self.files_per_second is not None and self.use == "scored"
        return self.scored.stop + is_followed * self.slots_in(_FINISHING_SECONDS)

    def _full_buffers(self, network: Network) -> Iterator[File]:
        places = network.cells * self.terminals
        taken: Counter[int] = Counter()
        users = network.users(self.use, self.drop)
        for user in itertools.islice(users, _TRIES_PER_PLACE * places):
            if taken[user.cell] < self.terminals:
                taken[user.cell] += 1
                yield File(user, FIRST_SLOT, math.inf)
            if taken.total() == places:
                return

    def arrivals(self, network: Network) -> Iterator[int]:
        """Yield the slots of the files. Another rate gives the same files, sooner or later."""
        assert self.files_per_second is not None
        rng = stream(network.seed, f"files: {self.use}", self.drop)
        mean_gap = 1 / (self.files_per_second * network.cells * self.slot_seconds)
        times = itertools.accumulate(mean_gap * rng.exponential() for _ in itertools.count())
        in_time = itertools.takewhile(lambda time: FIRST_SLOT + time < self.end, times)
        return (FIRST_SLOT + int(time) for time in in_time)

    def most_files(self, network: Network) -> int:
        """Return how many files there are at most."""
        if self.files_per_second is None:
            return network.cells * self.terminals
        return sum(1 for _ in self.arrivals(network))

    def files(self, network: Network) -> Iterator[File]:
        """Yield the files in the order of their arrival."""
        if self.files_per_second is None:
            return self._full_buffers(network)
        users = network.users(self.use, self.drop)
        return (File(next(users), slot, FILE_BITS) for slot in self.arrivals(network))
