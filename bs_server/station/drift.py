"""Recent index use, and how far it has moved from that of training."""

from typing import Literal, NamedTuple

import numpy as np

from common.protocol.messages import Drift, ModelDescription
from common.types import Real

_SMALLEST_WINDOW = 4096
_REPORTS_PER_INDEX = 16  # A large codebook needs a larger window.
# With less, the state stays `collecting`.
_REPORTS_NEEDED = 200
_VOTES_NEEDED = 20
# A report is kept as one number: the terminal's number, then the SNR's level, then the index.
_INDEX_BITS = 16
_LEVEL_BITS = 4


class Summary(NamedTuple):
    """Each index's share of recent reports and of training, and the drift between the two."""

    use: Real
    expected_use: Real
    drift: Drift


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

        The distance is the total variation, less what chance alone would give. A terminal that
        stands still repeats its index, so chance is judged by the number of independent votes:
        the distinct pairs of terminal and index.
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
        votes = len(np.unique(reports))
        chance = np.minimum(np.sqrt(2 / np.pi * expected * (1 - expected) / votes), 2 * expected)
        distance = max(0.0, float(np.abs(use - expected).sum() - chance.sum()) / 2)

        state: Literal["collecting", "steady", "drifting"] = "collecting"
        if len(reports) >= _REPORTS_NEEDED and votes >= _VOTES_NEEDED:
            state = "drifting" if distance > threshold else "steady"
        drift = Drift(state=state, distance=distance, threshold=threshold, reports=len(reports))
        return Summary(use, expected, drift)
