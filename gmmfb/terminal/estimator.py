"""The interface of a channel estimator, which the built-in ones and anyone's own share."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from common.types import Complex, Real
from gmmfb.parts.checked import CheckedPart
from gmmfb.parts.part import Part, defines


class ChannelEstimator(Part):
    """A way from pilots to a channel estimate. Subclass it, and give it a `name` and `estimate`.

    Pass it as the setting `estimator`. It then serves every method that works from an estimate,
    NR's included. It is fitted once, and each terminal gets a copy, which may remember.

    Example:
        >>> import numpy as np
        >>> from common import generate_channels
        >>> from gmmfb import ChannelEstimator, compare
        >>> class Shrunk(ChannelEstimator):
        ...     name = "shrunk"
        ...
        ...     def estimate(self, observation, pilots, noise_variance):
        ...         return observation @ pilots.conj().mT / (1 + noise_variance)
        >>> cell = generate_channels(700, np.random.default_rng(0), array="4x1x2", n_rx=2)
        >>> options = {"array": "4x1x2", "methods": "nr-type1-y", "estimator": [Shrunk(), "ls"]}
        >>> shrunk, plain = compare(cell.uplink[:500], cell.downlink[500:], **options).values()
        >>> shrunk["nmse"] < plain["nmse"]
        True
    """

    def estimate(self, observation: Complex, pilots: Complex, noise_variance: float) -> Complex:
        """Estimate the channel. This is called in every slot that has pilots.

        Args:
            observation: `Y = H @ pilots + N`, (subbands, n_rx, n_p).
            pilots: (subbands or 1, n_tx, n_p).
            noise_variance: of each element of N. The cell's channels have mean |h|^2 = 1.

        Returns:
            (subbands, n_rx, n_tx).
        """
        raise NotImplementedError("define estimate(self, observation, pilots, noise_variance)")

    def predict(self, ahead: int) -> Complex:
        """Predict the channel, if the run predicts. By default `common.Predictor` does that.

        Args:
            ahead: how many slots after the last estimate.

        Returns:
            (subbands, n_rx, n_tx).
        """
        raise NotImplementedError

    def estimate_many(
        self, copies: Sequence[Any], observations: Complex, pilots: Complex, noise_variances: Real
    ) -> Complex:
        """Estimate for several terminals of one slot. Define this only for speed.

        Args:
            copies: each terminal's copy of this estimator.
            observations: (terminals, subbands, n_rx, n_p).
            pilots: (subbands or 1, n_tx, n_p).
            noise_variances: (terminals,).

        Returns:
            (terminals, subbands, n_rx, n_tx): what each copy's `estimate` would return.
        """
        each = zip(copies, observations, noise_variances.tolist(), strict=True)
        return np.array([one.estimate(seen, pilots, noise) for one, seen, noise in each])


class CheckedEstimator(CheckedPart, ChannelEstimator):
    """A user's estimator. It gets copies of all arrays, so it may write to them."""

    kind = "estimator"

    def estimate(self, observation: Complex, pilots: Complex, noise_variance: float) -> Complex:
        """Return the estimator's estimate."""
        returned = self.call("estimate", observation.copy(), pilots.copy(), noise_variance)
        return self.checked_channels("estimate", returned)

    def predict(self, ahead: int) -> Complex:
        """Return the estimator's prediction."""
        return self.checked_channels("predict", self.call("predict", ahead))

    def estimate_many(
        self, copies: Sequence[Any], observations: Complex, pilots: Complex, noise_variances: Real
    ) -> Complex:
        """Return several terminals' estimates, as one batch if the estimator can."""
        if not defines(self, "estimate_many"):
            return super().estimate_many(copies, observations, pilots, noise_variances)
        arrays = (array.copy() for array in (observations, pilots, noise_variances))
        returned = self.call("estimate_many", [one.wrapped_part for one in copies], *arrays)
        return self.checked_channels("estimate_many", returned, len(copies))
