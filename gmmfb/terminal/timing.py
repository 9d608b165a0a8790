"""Which slots have a report, which reports arrive, and which slots are scored.

```text
slot    0 ... lead_in ........... lead_in + delay ........... slots - 1
        every terminal reports  | that report travels       | whole periods are scored
```
"""

import math
from dataclasses import dataclass, replace

from gmmfb.rng import stream
from mt_client.reporter import Cadence


@dataclass(frozen=True)
class Timing:
    """The course of one run.

    Attributes:
        lead_in: the slots before the first one whose report is counted.
        scored: how many slots are scored. They are whole periods, so every age counts equally.
        delay: the slots from a report to its use.
        period: a terminal reports in one of so many slots.
        loss: the share of the reports that are lost.
        predict: reports describe the middle of the slots in which they are used.
        laps: how often tracks that are too short for the scheduler are played.
        seed: for the losses.
        pilot_period: one of so many slots has pilots. It divides `period`.
    """

    lead_in: int
    scored: int
    delay: int = 0
    period: int = 1
    loss: float = 0.0
    predict: bool = False
    laps: int = 1
    seed: int = 0
    pilot_period: int = 1

    def fitted(self, track_slots: int | None) -> "Timing":
        """Fit what is wanted to tracks of some length, or to endless ones.

        `lead_in` is taken for the least, and `scored` for the fewest slots to be served.
        """
        # It takes a period for all terminals to have their turn.
        lead_in = max(self.lead_in, self.period - 1)
        if track_slots is None:
            scored = math.ceil(self.scored / self.period) * self.period
            return replace(self, lead_in=lead_in, scored=scored)
        periods = max((track_slots - self.delay - lead_in) // self.period, 1)
        scored = periods * self.period
        return replace(
            self,
            lead_in=track_slots - self.delay - scored,
            scored=scored,
            laps=math.ceil(self.scored / scored),
        )

    def at_once(self) -> "Timing":
        """Return the timing that scores the same slots, each with a report of its own."""
        return Timing(self.lead_in + self.delay, self.scored, laps=self.laps, seed=self.seed)

    @property
    def slots(self) -> int:
        """The length of a lap."""
        return self.lead_in + self.delay + self.scored

    @property
    def ahead(self) -> int:
        """How far terminals predict."""
        return Cadence(self.period).middle(self.delay) if self.predict else 0

    def is_scored(self, slot: int) -> bool:
        """Tell whether a slot is served and scored."""
        return self.lead_in + self.delay <= slot < self.slots

    def has_reports(self, slot: int) -> bool:
        """Tell whether a slot has pilots, and a report of it would arrive before the lap ends."""
        return slot < self.lead_in + self.scored and not slot % self.pilot_period

    def cadence(self, terminal: int) -> Cadence:
        """Return a terminal's turn. Each has had one when the lead-in ends, however short it is."""
        turn = self.lead_in - terminal % min(self.period, self.lead_in + 1)
        return Cadence(self.period, turn - turn % self.pilot_period)

    def is_lost(self, terminal: int, slot: int) -> bool:
        """Tell whether a report is lost, alike for all methods. A first one always arrives."""
        if not self.loss or slot < self.period:
            return False
        return stream(self.seed, "losses", terminal, slot).random() < self.loss
