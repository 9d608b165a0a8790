"""Which of a track's slots have a report, and which of those arrive."""

from typing import NamedTuple

import numpy as np

from common.types import Booleans, Integers
from gmmfb.study.spec import Point

_LOSS_STREAM = 7  # Beside the seed. All methods lose the same reports.


class Timing(NamedTuple):
    """For each of (terminals, slots): whether a report is sent, and whether it arrives."""

    sends: Booleans
    arrives: Booleans

    @classmethod
    def of(cls, point: Point, terminals: int, slots: int) -> "Timing":
        """Draw the losses of a point. A track's first report always arrives."""
        sends = np.tile(np.arange(slots) % point.report_period == 0, (terminals, 1))
        is_lost = (
            np.random.default_rng([point.seed, _LOSS_STREAM]).random(sends.shape)
            < point.report_loss
        )
        is_lost[:, 0] = False
        return cls(sends, sends & ~is_lost)

    def part(self, terminals: Integers) -> "Timing":
        """Return the timing of some terminals."""
        return Timing(self.sends[terminals], self.arrives[terminals])

    @property
    def held(self) -> Integers:
        """For each sample, counted track by track, the last one whose report has arrived."""
        arrives = self.arrives.ravel()
        return np.maximum.accumulate(np.where(arrives, np.arange(len(arrives)), 0))
