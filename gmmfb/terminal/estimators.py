"""The built-in channel estimators, and all estimators by name."""

import copy
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from common.mimo.estimator import ChannelPrior, CovarianceMemory, WienerEstimator
from common.types import Complex, Real
from gmmfb.config.settings import DEFAULT_ESTIMATOR
from gmmfb.fitting import fits
from gmmfb.fitting.training import SchemeTraining
from gmmfb.parts.registry import Entry, Registry
from gmmfb.terminal.estimator import ChannelEstimator


class LeastSquares(ChannelEstimator):
    """Undoes the pilots, and knows nothing of the channel."""

    def estimate(self, observation: Complex, pilots: Complex, noise_variance: float) -> Complex:
        """Return the channel of least norm that explains the observation best."""
        return (observation @ np.linalg.pinv(pilots, rtol=1e-4)).astype(np.complex64)

    def estimate_many(
        self, copies: Sequence[Any], observations: Complex, pilots: Complex, noise_variances: Real
    ) -> Complex:
        """Do the same for several terminals."""
        return self.estimate(observations, pilots, 0)


class Wiener(ChannelEstimator):
    """The estimator of a `Terminal`: a Wiener filter under the terminal's own covariances."""

    def fit(self, training: SchemeTraining) -> None:
        """Learn the cell's typical covariances, which give the first guess at a terminal's."""
        prior = ChannelPrior(**training.fit(fits.fit_estimator))
        self._estimator = WienerEstimator(prior, training.pilots)
        self._memory = CovarianceMemory()

    def copy_for_terminal(self, snr_db: float) -> Self:
        """Make a copy that shares the cell's covariances, and has yet to learn its own."""
        copied = copy.copy(self)
        copied._memory = CovarianceMemory()
        return copied

    def estimate_many(
        self, copies: Sequence[Any], observations: Complex, pilots: Complex, noise_variances: Real
    ) -> Complex:
        """Estimate several terminals' channels."""
        memories = [one._memory for one in copies]
        return self._estimator.estimate(observations, noise_variances, memories)


ESTIMATORS: Registry[Entry] = Registry("estimator", ChannelEstimator, Entry)
ESTIMATORS.add_built_in(
    {DEFAULT_ESTIMATOR: Entry("Wiener", Wiener()), "ls": Entry("Least squares", LeastSquares())}
)
