"""Recent index use, and how far it has moved from that of training."""

from typing import Literal, NamedTuple

import numpy as np

from common.protocol.messages import Drift, ModelDescription
from common.types import Integers, Real

_SMALLEST_WINDOW = 4096
_REPORTS_PER_INDEX = 16  # A large codebook needs a larger window.
# With less, the state stays `collecting`.
_REPORTS_NEEDED = 200
_VOTES_NEEDED = 20
_DEVIATIONS = 2.5  # Of the distance that chance gives, which are taken off beside its mean.
# A report is kept as one number: the terminal's number, then the SNR's level, then the index.
_INDEX_BITS = 16
_LEVEL_BITS = 4


class Summary(NamedTuple):
    """Each index's share of recent reports and of training, and the drift between the two."""

    use: Real
    expected_use: Real
    drift: Drift


def _votes(reports: Integers, expected: Real) -> float:
    """Return how many independent reports would scatter about `expected` as much as these do.

    Terminals are independent, but one terminal's reports are not: it stands still, or moves among a
    few indices. So each adds its squared weight, times how far its own use lies from the cell's.
    """
    _, repeats = np.unique(reports, return_counts=True)  # Of one index by one terminal.
    _, by_terminal = np.unique(reports >> (_INDEX_BITS + _LEVEL_BITS), return_counts=True)
    collision = float(expected @ expected)
    scatter = (repeats @ repeats - collision * (by_terminal @ by_terminal)) / len(reports) ** 2
    return min((1 - collision) / max(scatter, 1e-12), len(reports))


class IndexWindow:
    """The last reports of a cell on one model, in constant memory."""

    def __init__(self, description: ModelDescription) -> None:
        self._expected = np.array([point.index_use for point in description.operating_points])
        self._entries = self._expected.shape[1]
        self._size = max(_SMALLEST_WINDOW, _REPORTS_PER_INDEX * self._entries)
        self._reports = np.zeros(self._size, np.int64)
        self._count = 0

    def add(self, terminal: int, level: int, index: int) -> None:
        """Note that terminal number `terminal`, on the codebook of `level`, reported `index`."""
        self._reports[self._count % self._size] = (
            terminal << _LEVEL_BITS | level
        ) << _INDEX_BITS | index
        self._count += 1

    def summary(self, threshold: float) -> Summary:
        """Compare recent index use with that of training.

        The distance is the total variation, less what chance alone may give.
        """
        reports = self._reports[: min(self._count, self._size)]
        if not len(reports):
            drift = Drift(state="collecting", distance=0.0, threshold=threshold, reports=0)
            return Summary(np.zeros(self._entries), self._expected[0], drift)

        indices = reports % 2**_INDEX_BITS
        levels = (reports >> _INDEX_BITS) % 2**_LEVEL_BITS
        use = np.bincount(indices, minlength=self._entries) / len(reports)
        expected = (
            np.bincount(levels, minlength=len(self._expected)) @ self._expected / len(reports)
        )
        # The mean absolute deviation of a binomial share, in its normal approximation.
        votes = max(_votes(reports, expected), 1)
        chance = np.minimum(np.sqrt(2 / np.pi * expected * (1 - expected) / votes), 2 * expected)
        # The sum of those deviations varies too, which matters when the votes are few.
        by_chance = chance.sum() + _DEVIATIONS * np.sqrt((1 - 2 / np.pi) / votes)
        distance = max(0.0, float(np.abs(use - expected).sum() - by_chance) / 2)

        state: Literal["collecting", "steady", "drifting"] = "collecting"
        if len(reports) >= _REPORTS_NEEDED and round(votes) >= _VOTES_NEEDED:
            state = "drifting" if distance > threshold else "steady"
        drift = Drift(state=state, distance=distance, threshold=threshold, reports=len(reports))
        return Summary(use, expected, drift)
