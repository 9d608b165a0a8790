"""From a pilot observation to a feedback index."""

import math

import numpy as np

from common.errors import InvalidInputError
from common.gmm.kronecker import Gmm
from common.gmm.scoring import Scorer
from common.mimo.pilots import noise_variance
from common.types import Complex, Integers

_NOT_FINITE = "the observation holds NaN or infinite values; observe the pilots again"


class Encoder:
    """Picks the GMM component that is most responsible for `Y = H @ gmm.pilots + N`.

    Y must be scaled so that the cell's channels have mean |h|^2 = 1 and the noise has variance
    `10 ** (-snr_db / 10)`.
    """

    def __init__(self, gmm: Gmm, snr_db: float) -> None:
        self.gmm, self.snr_db = gmm, snr_db
        self._scorer = Scorer(gmm.observed(), noise_variance(snr_db))
        self._shape = (gmm.n_rx, gmm.pilots.shape[1])

    def encode(self, observation: Complex) -> int:
        """The index for one observation, (n_rx, n_p)."""
        observation = np.asarray(observation)
        if observation.shape != self._shape:
            raise InvalidInputError(
                f"the observation has shape {observation.shape}; give (n_rx, pilots) = "
                f"{self._shape}, or use encode_batch for many"
            )
        scores = self._scorer.score_one(observation)
        index = int(scores.argmax())
        if not math.isfinite(scores[index]):
            raise InvalidInputError(_NOT_FINITE)
        return index

    def encode_batch(self, observations: Complex) -> Integers:
        """(samples,): the indices for observations (samples, n_rx, n_p)."""
        observations = np.asarray(observations)
        if observations.shape[1:] != self._shape:
            raise InvalidInputError(
                f"the observations have shape {observations.shape}; give (samples, "
                f"{self._shape[0]}, {self._shape[1]})"
            )
        if not np.isfinite(observations).all():
            raise InvalidInputError(_NOT_FINITE)
        return self._scorer.best(observations) if len(observations) else np.zeros(0, int)
