"""A terminal's receiver: the cell's pilots that it hears, and its channel estimator."""

from collections.abc import Hashable
from dataclasses import dataclass, field

import numpy as np

from common.mimo.hermitian import adjoint, times
from common.mimo.predictor import Predictor
from common.types import Complex
from gmmfb.parts.part import Part, defines
from gmmfb.terminal.estimator import ChannelEstimator


@dataclass(frozen=True)
class Receiver:
    """What the terminals of a method hear, and how they estimate their channels from it.

    Attributes:
        key: methods with equal keys share their estimates.
        pilots: (1, n_tx, n_p) for every slot, or the part whose `cell_pilots` chooses them. None if
            the terminals hear no pilots of the cell.
        estimator: None if the method works from no estimate.
        is_given: the channels are eigenvectors, a terminal's own result, and come as they are.
        energy: that of each pilot in a subband, over a data symbol's.
        density: the share of the resource blocks that carry the pilots.
        basis: (n_tx, n_p): the pilots, if they are orthonormal and span all the estimates.
    """

    key: Hashable
    pilots: Complex | Part | None = field(default=None, compare=False)
    estimator: ChannelEstimator | None = field(default=None, compare=False)
    is_given: bool = False
    energy: float = 1.0
    density: float = 1.0
    basis: Complex | None = field(default=None, compare=False)

    def pilots_in(self, slot: int) -> Complex | None:
        """Return the cell's pilots in a slot, (subbands or 1, n_tx, n_p), or None without any."""
        return self.pilots.cell_pilots(slot) if isinstance(self.pilots, Part) else self.pilots


def pilot_count(pilots: Complex) -> float:
    """Count pilots (subbands or 1, n_tx, n_p) on the mean over the subbands, without the zeros."""
    return float(np.count_nonzero(pilots.any(axis=1)) / len(pilots))


def unbiased_estimates(observations: Complex, pilots: Complex) -> Complex | None:
    """Return the channels plus white noise, or None if the pilots do not cover all ports evenly."""
    n_tx, count = pilots.shape[1:]
    if count != n_tx or np.abs(pilots @ adjoint(pilots) - np.eye(n_tx)).max() > 1e-3:
        return None
    return observations @ adjoint(pilots).astype(np.complex64)


class ChannelTracker:
    """One terminal's estimator and predictor.

    Args:
        estimator: the terminal's own copy.
        most_ahead: the furthest that it will be asked to predict, in slots.
        pilot_period: the slots between two bursts of pilots, until it has seen two.
        basis: the receiver's. The predictor works in it, which is faster if it has few columns.
    """

    def __init__(
        self, estimator: ChannelEstimator, most_ahead: int, pilot_period: int, basis: Complex | None
    ) -> None:
        self.estimator = estimator
        self._has_own_predictor = defines(estimator, "predict")
        self._predictor = Predictor(0 if self._has_own_predictor else most_ahead)
        self._spacing = pilot_period
        self._basis = basis
        self._last_slot: int | None = None

    def take(self, slot: int, estimate: Complex, unbiased: Complex | None) -> None:
        """Note a slot's estimate, and any unbiased one, which must be in the tracker's basis."""
        if self._last_slot is not None:
            self._spacing = slot - self._last_slot
        self._last_slot = slot
        self._estimate = estimate
        if self._predictor.ahead:
            in_basis = estimate if self._basis is None else times(estimate, self._basis)
            self._predictor.take(in_basis, unbiased)

    def predict(self, ahead: int, noise_variance: float) -> Complex:
        """Return the channel so many slots after the last estimate."""
        if not ahead:
            return self._estimate
        if self._has_own_predictor:
            return self.estimator.predict(ahead)
        predicted = self._predictor.between(noise_variance, ahead / self._spacing)
        return predicted if self._basis is None else times(predicted, adjoint(self._basis))
