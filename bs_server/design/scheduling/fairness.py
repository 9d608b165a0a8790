"""Proportional fairness: a terminal's rate counts the more, the less it has had lately."""

from collections.abc import Container, Mapping
from typing import Any

import numpy as np

from common.types import Real

_MEMORY = 0.96  # Of a terminal's average rate, from slot to slot: about 25 slots count.
_FIRST_SHARE = 0.1  # A new terminal's average starts at this share of its rate alone.


class Fairness:
    """The average rates of one cell's terminals.

    Attributes:
        averages: in bit/s/Hz, by the terminals' names.
    """

    def __init__(self) -> None:
        self.averages: dict[Any, float] = {}

    def weights(self, rates_alone: Mapping[Any, float]) -> Real:
        """Return what each terminal's rate counts, given what each would get alone."""
        averages = [
            self.averages.setdefault(name, _FIRST_SHARE * rate)
            for name, rate in rates_alone.items()
        ]
        return 1 / np.maximum(averages, 1e-9)

    def note_slot(self, rates: Mapping[Any, float]) -> None:
        """Move every average on by a slot, in which some terminals were given `rates`."""
        for name, average in self.averages.items():
            self.averages[name] = _MEMORY * average + (1 - _MEMORY) * rates.get(name, 0)

    def correct(self, name: Any, surplus: float, slots_ago: int) -> None:
        """Learn that a terminal got `surplus` more in a slot than was noted for it."""
        if name in self.averages:
            self.averages[name] += (1 - _MEMORY) * _MEMORY**slots_ago * surplus

    def keep_only(self, names: Container[Any]) -> None:
        """Forget the terminals that have left."""
        self.averages = {name: rate for name, rate in self.averages.items() if name in names}
