"""From a pilot observation to a feedback index."""

import math

import numpy as np

from common.errors import InvalidInputError, warn
from common.gmm.kronecker import Gmm
from common.gmm.scoring import gmm_scorer
from common.mimo.pilots import doubt_about_snr, noise_variance
from common.protocol.index import gain_level
from common.types import Complex, Integers

_NOT_FINITE = "the observation holds NaN or infinite values; observe the pilots again"
_REAL = "the observation is real, so half of it is lost; pass complex samples, I + 1j * Q"
_SCALE = (
    "the observation is far too {}; scale it so that the noise has variance 10^(-snr_db / 10) and "
    "the cell's channels have mean |h|^2 = 1, as scale_observation and unit_power do"
)

# The factors by which an observation's power may differ from the cell's. One terminal may be in a
# deep fade, but the mean of a large batch may not.
_LARGE_BATCH = 50
_ONE_ABOVE = 40
_BATCH_ABOVE = 6
_BATCH_BELOW = 8
# An observation is taken to be below the noise if it has under this share of the noise's power, and
# noise alone would be so weak with a chance under e^-20.
_BELOW_NOISE = 0.5
_LOG_ODDS = 20


class Encoder:
    """Picks the GMM component that is most responsible for `Y = H @ gmm.pilots + N`.

    Y must be scaled so that the cell's channels have mean |h|^2 = 1 and the noise has variance
    `10 ** (-snr_db / 10)`; see `common.scale_observation`. A `GmmFeedbackWarning` tells if it
    plainly is not. A wideband Y has the same pilots in every subband, and gets one index.

    Args:
        gmm: the model's, such as `model.gmm` or `unpack_gmm` of the download.
        snr_db: the SNR of a channel with mean |h|^2 = 1, in dB.

    Example:
        >>> import numpy as np
        >>> from bs_server import fit
        >>> from common import generate_channels, observe, unit_power
        >>> from mt_client import Encoder
        >>> rng = np.random.default_rng(0)
        >>> cell = generate_channels(500, rng, array=(8, 1), n_rx=2)
        >>> model = fit(cell.uplink, bits=3, pilots=4, snr_db=10)
        >>> observation = observe(unit_power(cell.downlink)[0], model.gmm.pilots, 10, rng)
        >>> Encoder(model.gmm, snr_db=10).encode(observation) in range(2**3)
        True
    """

    def __init__(self, gmm: Gmm, snr_db: float) -> None:
        if not isinstance(gmm, Gmm):
            raise InvalidInputError(
                f"an Encoder takes a Gmm, not a {type(gmm).__name__}; pass model.gmm, or "
                "unpack_gmm of the download"
            )
        self.gmm = gmm
        self.snr_db = snr_db
        self._noise = noise_variance(snr_db)
        self.scorer = gmm_scorer(gmm, self._noise)
        self.scores = self.scorer.score_one
        self._shape = (gmm.n_rx, gmm.pilots.shape[1])
        self._usual_power = None if gmm.pilot_power is None else gmm.pilot_power + self._noise
        if doubt := doubt_about_snr(snr_db, gmm.snr_db):
            warn(doubt)

    def _doubt(self, values: Complex, count: int) -> str | None:
        """Return a warning if `count` observations are real, or plainly at the wrong scale."""
        # The first test settles nearly every case at no cost.
        if not values.item(0).imag and not values.imag.any():
            return _REAL
        power = np.vdot(values, values).real / values.size
        share = power / self._noise
        # Chernoff's bound on the chance that noise alone is as weak as this.
        if (
            share < _BELOW_NOISE
            and values.size * (share - 1 - math.log(share + 1e-300)) > _LOG_ODDS
        ):
            return _SCALE.format("weak, below even the noise")
        if self._usual_power is None:
            return None
        is_large_batch = count >= _LARGE_BATCH
        if is_large_batch and power < self._usual_power / _BATCH_BELOW:
            return _SCALE.format("weak for this cell")
        if power > self._usual_power * (_BATCH_ABOVE if is_large_batch else _ONE_ABOVE):
            return _SCALE.format("strong for this cell")
        return None

    def encode(self, observation: Complex) -> int:
        """Choose the index for one observation.

        Args:
            observation: Y, (n_rx, n_p) or (subbands, n_rx, n_p).

        Returns:
            The index, from 0 to 2^B - 1.
        """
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
        """Measure the pilots' mean power above the noise, for the scheduler.

        Args:
            observation: Y, (n_rx, n_p) or (subbands, n_rx, n_p).

        Returns:
            A level from 0 to 31. Levels are 1.5 dB apart, and 16 stands for a power of 1.
        """
        return gain_level(float(np.mean(np.abs(observation) ** 2)) - self._noise)

    def encode_batch(self, observations: Complex) -> Integers:
        """Choose the indices for many observations.

        Args:
            observations: (samples, n_rx, n_p) or (samples, subbands, n_rx, n_p).

        Returns:
            (samples,): indices from 0 to 2^B - 1.
        """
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
        return self.scorer.best(observations)
