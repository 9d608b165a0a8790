"""The terminal's channel estimator, for pilots on all ports. Studies and terminals share it.

A band's covariance is taken to be a Kronecker product over subbands, terminal antennas and ports.
The cell's typical covariances give the first guess at the factors. One EM step then fits them to
this terminal, and a Wiener filter gives the estimate. The constants were chosen on held-out uplink
channels, where more steps or more classes gained under 2% in NMSE.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from common.gmm.kronecker import softmax
from common.mimo.hermitian import adjoint, flatten, from_eigen
from common.types import Complex, Real

_INDEPENDENT_ROWS = 8  # What a band counts for when it chooses among the cell's classes.
_CLASS_FLOOR = 0.02  # Of the mean power. No class is sure that a direction is empty.
_WHITE_SHARE = 0.002  # Of a first guess, so that a terminal unlike the cell's can leave it.
_LEAST_POWER = 0.01  # Of the noise's. A band that seems to be weaker is taken to have this.
_DETECTED = 3  # Standard errors by which a band's power must exceed the noise's to be believed.
# How much of its first guess each factor keeps: over the subbands, the terminal and the ports.
_KEPT_SHARES = (0.1, 0.1, 0.3)
_AXES = (1, 2, 3)


@dataclass(frozen=True, eq=False)
class ChannelPrior:
    """A cell's typical covariances, each with a mean of 1 on its diagonal.

    Attributes:
        port_covariances: (classes, n_tx, n_tx): of a channel's rows, as column vectors.
        band_covariances: (classes, subbands, subbands): of one element over the band.
    """

    port_covariances: Complex
    band_covariances: Complex


class _Filtered(NamedTuple):
    """A band's posterior, in the eigenbases of its three factors.

    Attributes:
        values: for each factor, its eigenvalues, shaped to broadcast over a band.
        bases: for each factor, its eigenvectors as columns.
        means: (samples, subbands, n_rx, n_tx): the coefficients' posterior means.
        variances: the same shape: their posterior variances.
    """

    values: list[Real]
    bases: list[Complex]
    means: Complex
    variances: Real


def fibres(bands: Complex, axis: int) -> Complex:
    """Return the vectors of each band along one of its axes, as columns: (samples, size, count)."""
    return np.moveaxis(bands, axis, 1).reshape(len(bands), bands.shape[axis], -1)


def _along(matrices: Complex, bands: Complex, axis: int) -> Complex:
    """Multiply each band along one of its axes by a matrix of its own."""
    moved_shape = np.moveaxis(bands, axis, 1).shape
    return np.moveaxis((matrices @ fibres(bands, axis)).reshape(moved_shape), 1, axis)


def _first_guess(classes: Complex, noisy: Complex, axis: int, noise: Real) -> Complex:
    """Mix the classes by how well each explains bands of power 1 in `noise`, (samples,)."""
    size = noisy.shape[axis]
    white = np.eye(size, dtype=np.complex64)
    if classes.shape[-1] != size:  # The prior was fitted on other subbands.
        return np.tile(white, (len(noisy), 1, 1))
    columns = fibres(noisy, axis)
    grams = columns @ adjoint(columns) / columns.shape[2]

    # Each band's power along each class's eigenvectors, and what the class expects there.
    values, vectors = np.linalg.eigh(classes)
    all_vectors = vectors.transpose(1, 0, 2).reshape(size, -1)
    powers = (all_vectors.conj() * (grams @ all_vectors)).real.sum(axis=1)
    powers = powers.reshape(-1, *values.shape)
    expected = np.maximum(values, 0) + _CLASS_FLOOR + noise[:, None, None]
    shares = softmax(-_INDEPENDENT_ROWS * (powers / expected + np.log(expected)).sum(axis=2))

    sound_classes = flatten(from_eigen(np.maximum(values, 0), vectors))
    mixed = (shares @ sound_classes).view(np.complex64).reshape(-1, size, size)
    return (1 - _WHITE_SHARE) * mixed + _WHITE_SHARE * white


def _filtered(factors: list[Complex], noisy: Complex, noise: Real) -> _Filtered:
    """Apply the Wiener filter of a Kronecker prior, whose eigenbases make it diagonal."""
    values = []
    bases = []
    for axis, factor in zip(_AXES, factors, strict=True):
        eigenvalues, basis = np.linalg.eigh(factor)
        other_axes = tuple(other for other in _AXES if other != axis)
        values.append(np.expand_dims(np.maximum(eigenvalues, 1e-6), other_axes))
        bases.append(basis)
        noisy = _along(adjoint(basis), noisy, axis)
    prior = values[0] * values[1] * values[2]
    gains = prior / (prior + noise[:, None, None, None])
    return _Filtered(values, bases, gains * noisy, gains * noise[:, None, None, None])


def _fitted_factor(posterior: _Filtered, axis: int) -> Complex:
    """Take EM's M-step for one factor, and scale it to a mean of 1 on its diagonal."""
    position = _AXES.index(axis)
    first, second = (values for other, values in enumerate(posterior.values) if other != position)
    # The step divides each vector by its prior power. Adding the mean power, which is 1, keeps the
    # vectors that are mostly noise from counting as much as the strong ones.
    weights = fibres(1 / (first * second + 1), axis)
    means = fibres(posterior.means, axis)
    uncertainty = (fibres(posterior.variances, axis) * weights).sum(axis=2)
    moments = (means * weights) @ adjoint(means)
    moments += uncertainty[:, :, None] * np.eye(len(moments[0]), dtype=np.float32)

    basis = posterior.bases[position]
    mean_diagonal = np.einsum("nii->n", moments).real / len(moments[0])
    return basis @ moments @ adjoint(basis) / mean_diagonal[:, None, None]


def estimate_bands(
    prior: ChannelPrior, observations: Complex, pilots: Complex, noise_variance: float | Real
) -> Complex:
    """Estimate channels from pilots on all ports.

    Args:
        prior: the cell's.
        observations: `Y = H @ pilots + N`, (samples, subbands, n_rx, n_tx).
        pilots: (n_tx, n_tx), unitary.
        noise_variance: of each element of N: one for all, or one for each sample.

    Returns:
        (samples, subbands, n_rx, n_tx).
    """
    # Undo the pilots, and scale each band to a signal power of 1.
    noisy = observations @ adjoint(pilots)
    powers = np.mean(np.abs(noisy) ** 2, axis=_AXES) - noise_variance
    is_in_the_noise = powers < _DETECTED * noise_variance / noisy[0].size ** 0.5
    powers = np.maximum(powers, _LEAST_POWER * noise_variance)
    # A band that the noise hides is not taken to be stronger than a terminal is in the long term.
    powers = np.where(is_in_the_noise, np.minimum(powers, 1), powers)
    scales = np.sqrt(powers)[:, None, None, None]
    noisy = (noisy / scales).astype(np.complex64)
    noise = (noise_variance / powers).astype(np.float32)

    # Terminals are turned every way, so the cell says nothing about their antennas.
    n_rx = noisy.shape[2]
    guesses = [
        _first_guess(prior.band_covariances, noisy, 1, noise),
        np.tile(np.eye(n_rx, dtype=np.complex64), (len(noisy), 1, 1)),
        _first_guess(prior.port_covariances, noisy, 3, noise),
    ]
    posterior = _filtered(guesses, noisy, noise)
    factors = [
        (1 - kept) * _fitted_factor(posterior, axis) + kept * guess
        for axis, guess, kept in zip(_AXES, guesses, _KEPT_SHARES, strict=True)
    ]

    posterior = _filtered(factors, noisy, noise)
    estimates = posterior.means
    for axis, basis in zip(_AXES, posterior.bases, strict=True):
        estimates = _along(basis, estimates, axis)
    return np.ascontiguousarray(estimates * scales, np.complex64)
