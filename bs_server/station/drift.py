"""Recent index use, and how far it has moved from that of training."""

from typing import Literal

import numpy as np

from common.protocol.messages import Drift, ModelDescription
from common.types import Real

_SMALLEST_WINDOW = 4096
_REPORTS_PER_INDEX = 16
_REPORTS_NEEDED, _VOTES_NEEDED = 200, 20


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
        self._reports[self._count % self._size] = terminal << 20 | level << 16 | index
        self._count += 1

    def summary(self, threshold: float) -> tuple[Real, Real, Drift]:
        """Recent use, expected use, and the drift between them.

        The distance is the total variation, less what chance alone would give. A terminal that
        stands still repeats its index, so chance is judged by the number of independent votes:
        the distinct pairs of terminal and index.
        """
        reports = self._reports[: min(self._count, self._size)]
        state: Literal["collecting", "steady", "drifting"] = "collecting"
        use, expected, distance = np.zeros(self._entries), self._expected[0], 0.0
        if len(reports):
            use = np.bincount(reports & 0xFFFF, minlength=self._entries) / len(reports)
            levels = np.bincount(reports >> 16 & 0xF, minlength=len(self._expected))
            expected = levels @ self._expected / len(reports)
            votes = len(np.unique(reports))
            # The mean absolute deviation of a binomial share, in its normal approximation.
            chance = np.minimum(
                np.sqrt(2 / np.pi * expected * (1 - expected) / votes), 2 * expected
            )
            distance = max(0.0, float(np.abs(use - expected).sum() - chance.sum()) / 2)
            if len(reports) >= _REPORTS_NEEDED and votes >= _VOTES_NEEDED:
                state = "drifting" if distance > threshold else "steady"
        drift = Drift(state=state, distance=distance, threshold=threshold, reports=len(reports))
        return use, expected, drift
