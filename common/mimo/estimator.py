"""The terminal's channel estimator, for orthonormal pilots. Studies and terminals share it.

A band's covariance is taken to be a Kronecker product over subbands, terminal antennas and pilots.
The cell's typical covariances give the first guess at the factors. One EM step then fits them to
this terminal, and a Wiener filter gives the estimate. A terminal that remembers its factors only
filters in most later slots. The constants were chosen on held-out uplink channels, where more
steps or more classes gained under 2% in NMSE.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from common.gmm.kronecker import softmax
from common.mimo.hermitian import adjoint, flatten, from_eigen, times
from common.types import Booleans, Complex, Real

_INDEPENDENT_ROWS = 8  # What a band counts for when it chooses among the cell's classes.
_CLASS_FLOOR = 0.02  # Of the mean power. No class is sure that a direction is empty.
_WHITE_SHARE = 0.002  # Of a first guess, so that a terminal unlike the cell's can leave it.
_LEAST_POWER = 0.01  # Of the noise's. A band that seems to be weaker is taken to have this.
_DETECTED = 3  # Standard errors by which a band's power must exceed the noise's to be believed.
# How much of its first guess each factor keeps: over the subbands, the terminal and the pilots.
_KEPT_SHARES = (0.1, 0.1, 0.3)
_AXES = (1, 2, 3)
_UNITARY_TOLERANCE = 1e-3  # Pilots come over the wire in single precision.
_LEAST_TAKEN = 0.9
# The weights of later EM steps, by the observations since the first; and then of the regular ones.
_EARLY_STEPS = {1: 0.7, 4: 0.55}
_STEP_PERIOD = 8
_STEP_WEIGHT = 0.45
# Remembered factors are dropped if they add this share to the error that they expect.
_MOST_ADDED_ERROR = 0.45


@dataclass(frozen=True, eq=False)
class ChannelPrior:
    """A cell's typical covariances, each with a mean of 1 on its diagonal.

    Attributes:
        port_covariances: (classes, n_tx, n_tx): of a channel's rows, as column vectors.
        band_covariances: (classes, subbands, subbands): of one element over the band.
    """

    port_covariances: Complex
    band_covariances: Complex


class _Factor(NamedTuple):
    """Covariances along one axis, as eigenvalues (..., size) and eigenvectors (..., size, size)."""

    values: Real
    basis: Complex

    @classmethod
    def of(cls, covariances: Complex) -> "_Factor":
        values, basis = np.linalg.eigh(covariances.astype(np.complex64, copy=False))
        return cls(np.maximum(values, 1e-6), basis)


class _Classes(NamedTuple):
    """A cell's covariances along one axis, with their eigenvalues, and all eigenvectors as rows."""

    covariances: Complex
    values: Real
    vectors: Complex

    @classmethod
    def of(cls, covariances: Complex) -> "_Classes":
        values, basis = _Factor.of(covariances)
        return cls(from_eigen(values, basis), values, basis.mT.reshape(-1, values.shape[1]))


@dataclass(eq=False)
class CovarianceMemory:
    """What one terminal has learned of its covariances.

    Attributes:
        factors: over the subbands, its antennas and the pilots; empty before its first observation.
        age: the observations since the first one.
    """

    factors: Sequence[_Factor] = ()
    age: int = 0

    def next_step_weight(self) -> float:
        """Count an observation, and return the weight of its EM step; 0 if it has none."""
        self.age += 1
        return _EARLY_STEPS.get(self.age, 0 if self.age % _STEP_PERIOD else _STEP_WEIGHT)


def fibres(bands: Complex, axis: int) -> Complex:
    """Return the vectors of each band along one of its axes, as columns: (samples, size, count)."""
    return np.moveaxis(bands, axis, 1).reshape(len(bands), bands.shape[axis], -1)


def _transformed(bands: Complex, matrices: Sequence[Complex]) -> Complex:
    """Multiply each band along each of its three axes by a matrix of its own."""
    over_band, over_antennas, over_pilots = matrices
    samples, subbands, _, count = bands.shape
    rows = bands.reshape(samples, -1, count) @ over_pilots.mT
    rows = over_band @ rows.reshape(samples, subbands, -1)
    return over_antennas[:, None] @ rows.reshape(bands.shape)


def _first_guess(classes: _Classes, noisy: Complex, axis: int, noise: Real) -> Complex:
    """Mix the classes by how well each explains bands of power 1 in `noise`, (samples,)."""
    size = noisy.shape[axis]
    white = np.eye(size, dtype=np.complex64)
    if classes.values.shape[-1] != size:  # The prior was fitted on other subbands.
        return np.tile(white, (len(noisy), 1, 1))
    columns = fibres(noisy, axis)
    grams = columns @ adjoint(columns) / columns.shape[2]

    # Each band's power along each class's eigenvectors, and what the class expects there.
    powers = np.vecdot(classes.vectors, classes.vectors @ grams.mT).real
    powers = powers.reshape(-1, *classes.values.shape)
    expected = classes.values + _CLASS_FLOOR + noise[:, None, None]
    shares = softmax(-_INDEPENDENT_ROWS * (powers / expected + np.log(expected)).sum(axis=2))

    mixed = (shares @ flatten(classes.covariances)).view(np.complex64).reshape(-1, size, size)
    return (1 - _WHITE_SHARE) * mixed + _WHITE_SHARE * white


class _Posterior:
    """The Wiener filter of Kronecker priors, in the eigenbases that make it diagonal.

    Args:
        factors: each band's three.
        noisy: (samples, subbands, n_rx, n_p): bands of power 1, plus noise.
        noise: (samples,): its variance.
    """

    def __init__(self, factors: Sequence[_Factor], noisy: Complex, noise: Real) -> None:
        self.factors = factors
        over_band, over_antennas, over_pilots = (factor.values for factor in factors)
        self._values = (
            over_band[:, :, None, None],
            over_antennas[:, None, :, None],
            over_pilots[:, None, None, :],
        )
        self._noise = noise[:, None, None, None]
        self._prior = self._values[0] * self._values[1] * self._values[2]
        self._gains = self._prior / (self._prior + self._noise)
        self._coefficients = _transformed(noisy, [adjoint(factor.basis) for factor in factors])
        self._means = self._gains * self._coefficients

    def estimates(self) -> Complex:
        """Return the bands' posterior means."""
        return _transformed(self._means, [factor.basis for factor in self.factors])

    def fits(self) -> Booleans:
        """Tell which bands have their power about where their priors expect it."""
        # Power beyond the expected adds to the error, as far as the filter holds it back.
        surplus = np.abs(self._coefficients) ** 2 - self._prior - self._noise
        added_error = ((1 - self._gains) ** 2 * surplus).mean(axis=_AXES)
        # In strong noise the filter holds nearly all back, and the limit must shrink with the rest.
        error_share = (self._gains * self._noise).mean(axis=_AXES)
        return added_error < _MOST_ADDED_ERROR * error_share * (1 - error_share)

    def stepped(self, axis: int, weights: Real, samples: Booleans | slice = slice(None)) -> _Factor:
        """Move one factor of some samples towards EM's M-step, by `weights` from 0 to 1."""
        position = _AXES.index(axis)
        first, second = (one[samples] for at, one in enumerate(self._values) if at != position)
        # The step divides each vector by its prior power. Adding the mean power, which is 1, keeps
        # the vectors that are mostly noise from counting as much as the strong ones.
        shares = fibres(1 / (first * second + 1), axis)
        means = fibres(self._means[samples], axis)
        variances = fibres(self._gains[samples] * self._noise[samples], axis)
        identity = np.eye(means.shape[1], dtype=np.float32)
        moments = (means * shares) @ adjoint(means)
        moments += (variances * shares).sum(axis=2, keepdims=True) * identity

        # Scale it to a mean of 1 on its diagonal, and mix it with the old factor in its basis.
        mean_diagonal = np.einsum("nii->n", moments).real / len(identity)
        values, basis = (part[samples] for part in self.factors[position])
        kept = ((1 - weights[:, None]) * values)[..., None] * identity
        mixed = _Factor.of(moments * (weights / mean_diagonal)[:, None, None] + kept)
        return _Factor(mixed.values, basis @ mixed.basis)


def _remember(memories: Sequence[CovarianceMemory], factors: Sequence[_Factor]) -> None:
    for place, memory in enumerate(memories):
        # Copies, since a view would keep the whole batch alive.
        memory.factors = [_Factor(*(part[place].copy() for part in one)) for one in factors]


def suits_pilots(prior: ChannelPrior, pilots: Complex) -> bool:
    """Tell whether pilots are orthonormal, and take nearly as much of a cell as so many can."""
    count = pilots.shape[1]
    covariance = prior.port_covariances.mean(axis=0).conj()
    most = np.linalg.eigvalsh(covariance)[-count:].sum()
    is_orthonormal = np.abs(adjoint(pilots) @ pilots - np.eye(count)).max() < _UNITARY_TOLERANCE
    return bool(is_orthonormal and np.vdot(pilots, covariance @ pilots).real > _LEAST_TAKEN * most)


class WienerEstimator:
    """Estimates channels within the span of a cell's pilots.

    Args:
        prior: the cell's.
        pilots: (n_tx, n_p), with orthonormal columns.
    """

    def __init__(self, prior: ChannelPrior, pilots: Complex) -> None:
        self._undo_pilots = adjoint(pilots).astype(np.complex64)
        behind_pilots = pilots.T @ prior.port_covariances @ pilots.conj()
        mean_diagonals = np.einsum("nii->n", behind_pilots).real / pilots.shape[1]
        self._pilot_classes = _Classes.of(behind_pilots / (mean_diagonals[:, None, None] + 1e-30))
        self._band_classes = _Classes.of(prior.band_covariances)

    def _first(self, noisy: Complex, noise: Real) -> _Posterior:
        """Estimate without a memory: guess the factors, and take one EM step."""
        # Terminals are turned every way, so the cell says nothing about their antennas.
        guesses = [
            _first_guess(self._band_classes, noisy, 1, noise),
            np.tile(np.eye(noisy.shape[2], dtype=np.complex64), (len(noisy), 1, 1)),
            _first_guess(self._pilot_classes, noisy, 3, noise),
        ]
        posterior = _Posterior(list(map(_Factor.of, guesses)), noisy, noise)
        factors = [
            posterior.stepped(axis, np.full_like(noise, 1 - kept))
            for axis, kept in zip(_AXES, _KEPT_SHARES, strict=True)
        ]
        return _Posterior(factors, noisy, noise)

    def _later(
        self, noisy: Complex, noise: Real, memories: Sequence[CovarianceMemory]
    ) -> tuple[Complex, Booleans]:
        """Filter with remembered factors, and let those learn. Also tell which bands fit them."""
        by_axis = zip(*(memory.factors for memory in memories), strict=True)
        factors = [_Factor(*map(np.array, zip(*one, strict=True))) for one in by_axis]
        posterior = _Posterior(factors, noisy, noise)
        weights = np.array([memory.next_step_weight() for memory in memories], np.float32)
        if (is_due := weights > 0).any():
            learners = [memories[place] for place in np.flatnonzero(is_due).tolist()]
            stepped = [posterior.stepped(axis, weights[is_due], is_due) for axis in _AXES]
            _remember(learners, stepped)
        return posterior.estimates(), posterior.fits()

    def estimate(
        self,
        observations: Complex,
        noise_variance: float | Real,
        memories: Sequence[CovarianceMemory] | None = None,
    ) -> Complex:
        """Estimate the channels of some terminals.

        Args:
            observations: `Y = H @ pilots + N`, (samples, subbands, n_rx, n_p).
            noise_variance: of each element of N: one for all, or one for each sample.
            memories: each terminal's, which this updates. By default each band stands alone.

        Returns:
            (samples, subbands, n_rx, n_tx).
        """
        # Scale each band to a signal power of 1.
        powers = np.mean(np.abs(observations) ** 2, axis=_AXES) - noise_variance
        is_in_the_noise = powers < _DETECTED * noise_variance / observations[0].size ** 0.5
        powers = np.maximum(powers, _LEAST_POWER * noise_variance)
        # A band that the noise hides is not taken to be stronger than the long-term mean.
        powers = np.where(is_in_the_noise, np.minimum(powers, 1), powers)
        scales = np.sqrt(powers).astype(np.float32)[:, None, None, None]
        noisy = (observations * (1 / scales)).astype(np.complex64, copy=False)
        noise = (noise_variance / powers).astype(np.float32)

        # A terminal starts again if it has no factors yet, or if its channel has jumped.
        memories = memories or [CovarianceMemory() for _ in noisy]
        estimates = np.empty_like(noisy)
        is_done = np.zeros(len(noisy), bool)
        shape = noisy.shape[1:]
        has_factors = [tuple(len(f.values) for f in one.factors) == shape for one in memories]
        if known := np.flatnonzero(has_factors).tolist():
            of_known = [memories[place] for place in known]
            estimates[known], is_done[known] = self._later(noisy[known], noise[known], of_known)
        if new := np.flatnonzero(~is_done).tolist():
            posterior = self._first(noisy[new], noise[new])
            estimates[new] = posterior.estimates()
            _remember([memories[place] for place in new], posterior.factors)
            for place in new:
                memories[place].age = 0
        return times(estimates * scales, self._undo_pilots)
