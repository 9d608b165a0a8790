"""Take the noise out of uplink channel estimates, keeping what precoder design depends on.

Each channel is filtered with a Kronecker prior of its own: the best of many transmit covariances
times the best of many receive covariances. The terminals' small GMM is too coarse for this. It
pulls every channel into one of a few subspaces, and a design then fits that imprint.
"""

from typing import NamedTuple

import numpy as np

from common.gmm.kronecker import softmax
from common.mimo.hermitian import adjoint, flatten, from_eigen
from common.parallel import blocks, parallel_map
from common.types import Complex, Integers, Progress, Real, part_of

_VECTORS_PER_DIMENSION = 32  # What a class needs for its covariance to stand out from the noise.
_MOST_TX_CLASSES = 512
_MOST_RX_CLASSES = 32
_MOST_COVARIANCE_ELEMENTS = 2**22  # Over all classes, which bounds the memory.
_SAMPLES = 32_768  # The classes are learned on at most so many.
_ITERATIONS = 12
_TASKS = 4
_SEED_SHARPNESS = 1e3  # Makes the first responsibilities all but hard.
_GAIN_ITERATIONS = 8
_FLOOR = 1e-3  # On eigenvalues and gains, where channels have mean |h|^2 = 1.
_TX_DONE = 0.8  # The transmit side's share of the work.


class _Classes(NamedTuple):
    """Covariances as eigenvalues (k, d) and eigenvectors (k, d, d), and each sample's class."""

    values: Real
    vectors: Complex
    labels: Integers


def _grams(groups: Complex) -> Real:
    """Each sample's mean `x x^H` over its vectors, flattened."""
    return flatten(groups.swapaxes(1, 2) @ groups.conj()) / groups.shape[1]


def _block_size(groups: Complex) -> int:
    """Return how many samples have Gram matrices that fit in the cache together."""
    return int(np.clip(2**20 // groups.shape[2] ** 2, 64, 1024))


def _without_noise(values: Real, counts: Real, noise: float) -> Real:
    """Eigenvalues (k, d) of sample covariances of `counts` vectors, less the noise's part.

    Noise alone fills the Marchenko-Pastur bulk. Eigenvalues above it are mapped back by the spiked
    model, and those inside it share what is left of the trace.
    """
    aspect = values.shape[1] / counts[:, None]
    levels = values / noise
    is_spike = levels > (1 + aspect**0.5) ** 2
    excess = levels - 1 - aspect
    spikes = np.where(is_spike, excess + np.sqrt(np.maximum(excess**2 - 4 * aspect, 0)), 0) / 2
    bulk = (levels - 1 - spikes).sum(axis=1) / np.maximum((~is_spike).sum(axis=1), 1)
    return np.maximum(noise * np.where(is_spike, spikes, bulk[:, None]), _FLOOR)


def _classify(
    groups: Complex, most: int, noise: float, rng: np.random.Generator, progress: Progress
) -> _Classes:
    """Run an EM in which all vectors of a sample, (samples, vectors, d), belong to one class."""
    _, vectors, size = groups.shape
    chosen = rng.permutation(len(groups))[:_SAMPLES]
    block_size = _block_size(groups)
    supported = len(chosen) * vectors // (_VECTORS_PER_DIMENSION * size)
    count = max(min(supported, most, len(chosen), _MOST_COVARIANCE_ELEMENTS // size**2), 1)

    # A class's score is `gram @ linear + offset`. At first a sample goes to the seed that it
    # resembles most.
    seeds = _grams(groups[chosen[:count]]) - noise * flatten(np.eye(size, dtype=np.complex64))
    linear = (
        _SEED_SHARPNESS * seeds / np.maximum(np.linalg.norm(seeds, axis=1, keepdims=True), 1e-20)
    )
    offsets = np.zeros(count, np.float32)

    def expect(members: Integers) -> tuple[Real, Real]:
        weights = np.zeros(count)
        sums = np.zeros(linear.shape, np.float32)
        for block in blocks(len(members), block_size):
            grams = _grams(groups[members[block]])
            shares = softmax(grams @ linear.T + offsets)
            weights = weights + shares.sum(axis=0)
            sums = sums + shares.T @ grams
        return weights, sums

    for iteration in range(_ITERATIONS):
        task_weights, task_sums = zip(
            *parallel_map(expect, np.array_split(chosen, _TASKS)), strict=True
        )
        # One average sample in every class keeps an empty one defined.
        weights = np.sum(task_weights, axis=0, dtype=float) + 1
        sums = np.sum(task_sums, axis=0, dtype=float)
        sums = sums + sums.sum(axis=0) / len(chosen)

        # The M-step, with the noise taken off each class's eigenvalues.
        covariances = (sums / weights[:, None]).view(complex).reshape(count, size, size)
        values, basis = np.linalg.eigh(covariances)
        values = _without_noise(values, weights * vectors, noise)
        linear = -vectors * flatten(from_eigen(1 / (values + noise), basis).astype(np.complex64))
        offsets = (np.log(weights) - vectors * np.log(values + noise).sum(axis=1)).astype("f4")
        progress((iteration + 1) / _ITERATIONS)

    def label(block: slice) -> Integers:
        return (_grams(groups[block]) @ linear.T + offsets).argmax(axis=1)

    labels = np.concatenate(parallel_map(label, blocks(len(groups), block_size)))
    shapes = values / values.mean(axis=1, keepdims=True)
    return _Classes(shapes.astype(np.float32), basis.astype(np.complex64), labels)


def _likeliest_gains(powers: Real, shape: Real, noise_variance: float) -> Real:
    """Return each channel's likeliest factor on the prior `shape`, by a fixed-point iteration."""
    gains = np.ones((len(shape), 1, 1), np.float32)
    for _ in range(_GAIN_ITERATIONS):
        variances = gains * shape + noise_variance
        weights = shape / variances
        observed = (weights * powers / variances).sum(axis=(1, 2), keepdims=True)
        expected = weights.sum(axis=(1, 2), keepdims=True)
        gains = np.maximum(gains * observed / expected, _FLOOR)
    return gains


def denoise(
    estimates: Complex, noise_variance: float, rng: np.random.Generator, progress: Progress
) -> Complex:
    """Return channels (samples, n_rx, n_tx) from estimates of them in white noise.

    The filter is the square root of Wiener's, which keeps the channels' covariance. Wiener's own
    has the least error but wipes out weak modes, and entries then get too few streams.
    """
    tx = _classify(estimates, _MOST_TX_CLASSES, noise_variance, rng, part_of(progress, 0, _TX_DONE))
    columns = estimates.swapaxes(1, 2)
    rx = _classify(columns, _MOST_RX_CLASSES, noise_variance, rng, part_of(progress, _TX_DONE, 1))
    channels = np.empty_like(estimates)

    def fill(block: slice) -> None:
        # In the eigenbases of a channel's two classes, its elements are independent.
        left = rx.vectors[rx.labels[block]]
        right = tx.vectors[tx.labels[block]]
        rotated = adjoint(left) @ estimates[block] @ right.conj()
        shape = rx.values[rx.labels[block], :, None] * tx.values[tx.labels[block], None, :]
        prior = _likeliest_gains(np.abs(rotated) ** 2, shape, noise_variance) * shape
        wiener = prior / (prior + noise_variance)
        channels[block] = left @ (np.sqrt(wiener) * rotated) @ right.swapaxes(1, 2)

    parallel_map(fill, blocks(len(estimates), _block_size(estimates)))
    return channels
