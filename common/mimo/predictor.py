"""Predict a terminal's channel from its own past. Studies and terminals share this.

Paths from different directions have different Doppler shifts. So each eigenbeam of the terminal's
recent channel gets a linear filter of its own, fitted by least squares over the last slots, the
subbands and the terminal's antennas. The constants were chosen on generated tracks.
"""

import math
from collections import deque

import numpy as np

from common.errors import InvalidInputError
from common.mimo.alignment import aligning_factors
from common.mimo.hermitian import adjoint, gram
from common.types import Complex

MOST_AHEAD = 64
"""The most slots that a predictor looks ahead."""
_ORDER = 8  # The estimates that a prediction is made from.
_WINDOW = 15  # The slots whose estimates a filter is fitted on.
_SAMPLES_PER_WEIGHT = 12  # The order is kept so low that each beam has this many to fit on.
_POOLED_SHARE = 0.02  # Of all beams' normal equations, which is added to each one's.
_RIDGE = 15  # In noise variances: how far a weak beam's filter is drawn to that of all beams.


def check_ahead(ahead: int) -> None:
    """Refuse a distance that no predictor looks ahead."""
    if not isinstance(ahead, int | np.integer) or not 0 <= ahead <= MOST_AHEAD:
        raise InvalidInputError(
            f"cannot predict {ahead!r} slots ahead; give a whole number from 0 to {MOST_AHEAD}"
        )


def _order(slots: int, samples_per_slot: int) -> int:
    """Return the highest order that so many slots can fit, or 0 if they are too few for any."""
    for order in range(min(_ORDER, slots), 0, -1):
        if (slots - order + 1) * samples_per_slot >= _SAMPLES_PER_WEIGHT * order:
            # A single pair of slots shows too little of how the channel moves.
            return order if slots > 1 else 0
    return 0


class Predictor:
    """Predicts one terminal's channel a fixed number of slots ahead. Call it once in every slot.

    It needs no training and no knowledge of the speed. Until it has seen enough slots, it returns
    the estimate as it is. Each slot may have a phase and a timing offset of its own.

    Args:
        ahead: how many slots ahead, from 0 to 64.

    Example:
        >>> import numpy as np
        >>> from common import Predictor, generate_channels, unit_power
        >>> rng = np.random.default_rng(0)
        >>> cell = generate_channels(1, rng, array=(8, 1), n_rx=2, subbands=13, slots=12, speeds=30)
        >>> *past, next_channel = unit_power(cell.downlink)[0]
        >>> predictor = Predictor(ahead=1)
        >>> predictions = [predictor.predict(channel, noise_variance=1e-3) for channel in past]
        >>> errors = [np.linalg.norm(guess - next_channel) for guess in (predictions[-1], past[-1])]
        >>> bool(errors[0] < errors[1] / 2)
        True
    """

    def __init__(self, ahead: int) -> None:
        check_ahead(ahead)
        self.ahead = int(ahead)
        self._estimates: deque[Complex] = deque(maxlen=_WINDOW + self.ahead)
        self._observed: deque[Complex] = deque(maxlen=_WINDOW + self.ahead)
        self._forecasts: dict[int, Complex] = {}

    def predict(
        self, estimate: Complex, noise_variance: float, observed: Complex | None = None
    ) -> Complex:
        """Take in one slot, and predict from it and the slots before.

        Args:
            estimate: this slot's channel estimate, (subbands, n_rx, n_tx) or (n_rx, n_tx).
            noise_variance: of each element of the observation.
            observed: the channel plus that noise, in the same shape, if there are pilots on all
                ports. Filters are fitted to it, since unlike an estimate it is unbiased.

        Returns:
            The channel `ahead` slots later, in the shape of `estimate`.
        """
        self.take(estimate, observed)
        return self.forecast(noise_variance) if self.ahead else np.asarray(estimate)

    def take(self, estimate: Complex, observed: Complex | None = None) -> None:
        """Take in one slot without predicting, which costs far less.

        Args:
            estimate: as for `predict`.
            observed: as for `predict`.
        """
        estimate = np.asarray(estimate)
        observed = estimate if observed is None else np.asarray(observed)
        shape = self._estimates[-1].shape if self._estimates else estimate.shape
        if estimate.ndim < 2 or not estimate.shape == observed.shape == shape:
            raise InvalidInputError(
                f"the estimate has shape {estimate.shape} and the observation {observed.shape}; "
                "give both as (subbands, n_rx, n_tx), and alike in every slot"
            )
        if not (np.isfinite(estimate).all() and np.isfinite(observed).all()):
            raise InvalidInputError("the channel holds NaN or infinite values; observe again")
        self._estimates.append(estimate.astype(np.complex64))
        self._observed.append(observed.astype(np.complex64))
        self._forecasts.clear()

    def between(self, noise_variance: float, ahead: float) -> Complex:
        """Predict for a time between two of the slots that are taken in, by interpolation.

        Args:
            noise_variance: of each element of the observation.
            ahead: how far after the last one, such as 0.5 for two slots with pilots in every 4th.

        Returns:
            The channel at that time, in the shape of the estimates.
        """
        earlier, later = math.floor(ahead), math.ceil(ahead)
        for step in {earlier, later} - self._forecasts.keys():
            self._forecasts[step] = self.forecast(noise_variance, step)
        share = np.float32(ahead - earlier)
        return (1 - share) * self._forecasts[earlier] + share * self._forecasts[later]

    def forecast(self, noise_variance: float, ahead: int | None = None) -> Complex:
        """Predict from the slots that have been taken in.

        Args:
            noise_variance: of each element of the observation.
            ahead: how many slots after the last one; at most, and by default, the predictor's.

        Returns:
            The channel in that slot, in the shape of the estimates.
        """
        ahead = self.ahead if ahead is None else ahead
        if not self._estimates or not 0 <= ahead <= self.ahead:
            raise InvalidInputError(
                f"cannot predict {ahead} slots ahead; take a slot in first, and ask for 0 to "
                f"{self.ahead}"
            )
        estimates = list(self._estimates)[-_WINDOW - ahead :]
        slots = len(estimates)
        shape = estimates[-1].shape
        n_tx = shape[-1]
        order = _order(slots - ahead, estimates[-1].size // n_tx)
        if not (ahead and order):
            return estimates[-1].copy()

        # Go to the eigenbeams of the recent transmit covariance: (beams, slots, samples).
        rows = np.concatenate(estimates).reshape(-1, n_tx)
        _, beams = np.linalg.eigh(gram(rows))
        past = (beams.T @ rows.T).reshape(n_tx, slots, -1)
        targets = slots - ahead - order + 1  # The last slots, which the filters are to predict.
        observed_rows = np.concatenate(list(self._observed)[-targets:]).reshape(-1, n_tx)
        seen = (beams.T @ observed_rows.T).reshape(n_tx, targets, -1)

        # Take out the phase and the timing that a receiver adds to each slot.
        by_subband = (n_tx, slots, -1, shape[-2])
        if (factors := aligning_factors(past.reshape(by_subband))) is not None:
            past = (past.reshape(by_subband) * factors).reshape(past.shape)
            seen = (seen.reshape(n_tx, targets, -1, shape[-2]) * factors[-targets:]).reshape(
                seen.shape
            )

        # Each beam's normal equations, for predicting a slot from `order` slots that end `ahead`
        # before it. They are sums of blocks of the correlations between the slots.
        windows = np.arange(targets)[:, None] + np.arange(order)
        early = past[:, :-ahead]
        conjugates = early.conj()
        among_past = (conjugates @ early.mT)[:, windows[:, :, None], windows[:, None]]
        past_to_seen = conjugates @ seen.mT
        grams = among_past.sum(axis=1, dtype=complex)
        crosses = past_to_seen[:, windows, windows[:, :1]].sum(axis=1, dtype=complex)[..., None]
        grams += _POOLED_SHARE * grams.sum(axis=0)
        crosses += _POOLED_SHARE * crosses.sum(axis=0)

        # Where the data say little, the filter of all beams keeps the last estimate, and each
        # beam's own follows that of all.
        ridge = _RIDGE * noise_variance + 1e-6 * np.abs(grams).max() + 1e-30
        identity = np.eye(order)
        keep_last = identity[:, -1:]
        of_all = np.linalg.solve(
            grams.sum(axis=0) + ridge * identity, crosses.sum(axis=0) + ridge * keep_last
        )
        filters = np.linalg.solve(grams + ridge * identity, crosses + ridge * of_all)

        predicted = (filters.mT.astype(np.complex64) @ past[:, -order:])[:, 0]  # (beams, samples)
        return (predicted.T @ adjoint(beams)).reshape(shape)
