"""From a pilot observation to a feedback index."""

import math

import numpy as np

from common.errors import InvalidInputError, warn
from common.gmm.kronecker import Gmm
from common.gmm.scoring import Scorer
from common.mimo.pilots import doubt_about_snr, noise_variance
from common.protocol.index import gain_level
from common.types import Complex, Integers

_NOT_FINITE = "the observation holds NaN or infinite values; observe the pilots again"

_REAL = "the observation is real, so half of it is lost; pass complex samples, I + 1j * Q"
_SCALE = (
    "the observation is far too {}; scale it so that the noise has variance 10^(-snr_db / 10) and "
    "the cell's channels have mean |h|^2 = 1, as scale_observation and unit_power do"
)
# How far the mean power may lie from the cell's: for one terminal, and for a batch of many.
_ONE_ABOVE, _MANY_BELOW, _MANY_ABOVE, _MANY = 40, 8, 6, 50


class Encoder:
    """Picks the GMM component that is most responsible for `Y = H @ gmm.pilots + N`.

    Y must be scaled so that the cell's channels have mean |h|^2 = 1 and the noise has variance
    `10 ** (-snr_db / 10)`; see `common.scale_observation`. A `GmmFeedbackWarning` tells if it
    plainly is not. A wideband Y has the same pilots in every subband, and gets one index.
    """

    def __init__(self, gmm: Gmm, snr_db: float) -> None:
        if not isinstance(gmm, Gmm):
            raise InvalidInputError(
                f"an Encoder takes a Gmm, not a {type(gmm).__name__}; pass model.gmm, or "
                "unpack_gmm of the download"
            )
        self.gmm, self.snr_db, self._noise = gmm, snr_db, noise_variance(snr_db)
        self._scorer = Scorer(gmm.observed(), self._noise)
        self.scores = self._scorer.score_one
        self._shape = (gmm.n_rx, gmm.pilots.shape[1])
        self._usual = None if gmm.pilot_power is None else gmm.pilot_power + self._noise
        if doubt := doubt_about_snr(snr_db, gmm.snr_db):
            warn(doubt)

    def _doubt(self, values: Complex, count: int) -> str | None:
        """What is wrong with `count` observations, judged by their power."""
        power = np.vdot(values, values).real / values.size
        if not values.item(0).imag and not values.imag.any():
            return _REAL
        # Noise alone exceeds this, but for a chance of e^-20 (Chernoff's bound).
        share = power / self._noise
        if share < 0.5 and values.size * (share - 1 - math.log(share + 1e-300)) > 20:
            return _SCALE.format("weak, below even the noise")
        if self._usual is not None:
            if count >= _MANY and power < self._usual / _MANY_BELOW:
                return _SCALE.format("weak for this cell")
            if power > self._usual * (_MANY_ABOVE if count >= _MANY else _ONE_ABOVE):
                return _SCALE.format("strong for this cell")
        return None

    def encode(self, observation: Complex) -> int:
        """The index for one observation, (n_rx, n_p) or (subbands, n_rx, n_p)."""
        observation = np.asarray(observation)
        if observation.shape[-2:] != self._shape or observation.ndim > 3 or not observation.size:
            raise InvalidInputError(
                f"the observation has shape {observation.shape}; give (n_rx, pilots) = "
                f"{self._shape}, with any subbands in front, or use encode_batch for many"
            )
        scores = self.scores(observation)
        index = int(scores.argmax())
        if not math.isfinite(scores[index]):
            raise InvalidInputError(_NOT_FINITE)
        if doubt := self._doubt(observation, 1):
            warn(doubt)
        return index

    def gain(self, observation: Complex) -> int:
        """The level, 0 to 31, of the pilots' mean power above the noise: for the scheduler."""
        return gain_level(float(np.mean(np.abs(observation) ** 2)) - self._noise)

    def encode_batch(self, observations: Complex) -> Integers:
        """(samples,): the indices for observations (samples, [subbands,] n_rx, n_p)."""
        observations = np.asarray(observations)
        fits = observations.shape[-2:] == self._shape and all(observations.shape[1:])
        if not fits or observations.ndim not in (3, 4):
            raise InvalidInputError(
                f"the observations have shape {observations.shape}; give (samples, "
                f"{self._shape[0]}, {self._shape[1]}), or the same with subbands after the samples"
            )
        if not np.isfinite(observations).all():
            raise InvalidInputError(_NOT_FINITE)
        if not len(observations):
            return np.zeros(0, int)
        if doubt := self._doubt(observations, len(observations)):
            warn(doubt)
        return self._scorer.best(observations)
