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

_VECTORS_PER_DIMENSION = 32
_MOST_TX_CLASSES, _MOST_RX_CLASSES = 512, 32
_SAMPLES, _ITERATIONS, _GAIN_ITERATIONS = 32_768, 12, 8
_FLOOR = 1e-3


class _Classes(NamedTuple):
    """Covariances as eigenvalues (k, d) and eigenvectors (k, d, d), and each sample's class."""

    values: Real
    vectors: Complex
    labels: Integers


def _grams(groups: Complex) -> Real:
    """Each sample's mean `x x^H` over its vectors, flattened."""
    return flatten(groups.swapaxes(1, 2) @ groups.conj()) / groups.shape[1]


def _block_size(groups: Complex) -> int:
    return int(np.clip(2**20 // groups.shape[2] ** 2, 64, 1024))


def _without_noise(values: Real, counts: Real, noise: float) -> Real:
    """Eigenvalues (k, d) of sample covariances of `counts` vectors, less the noise's part.

    Noise alone fills the Marchenko-Pastur bulk. Eigenvalues above it are mapped back by the spiked
    model, and those inside it share what is left of the trace.
    """
    ratio, level = values.shape[1] / counts[:, None], values / noise
    above, excess = level > (1 + ratio**0.5) ** 2, level - 1 - ratio
    spikes = above * (excess + np.sqrt(np.maximum(excess**2 - 4 * ratio, 0))) / 2
    rest = (level - 1 - spikes).sum(axis=1) / np.maximum((~above).sum(axis=1), 1)
    return np.maximum(noise * np.where(above, spikes, rest[:, None]), _FLOOR)


def _classify(
    groups: Complex, most: int, noise: float, rng: np.random.Generator, progress: Progress
) -> _Classes:
    """EM in which all vectors of a sample, (samples, vectors, d), belong to one class."""
    _, vectors, size = groups.shape
    chosen, step = rng.permutation(len(groups))[:_SAMPLES], _block_size(groups)
    count = int(np.clip(len(chosen) * vectors // (_VECTORS_PER_DIMENSION * size), 1, most))
    count = min(count, len(chosen), max(2**22 // size**2, 1))
    # At first a sample goes to the seed that it resembles most.
    seeds = _grams(groups[chosen[:count]]) - noise * flatten(np.eye(size, dtype=np.complex64))
    linear = 1e3 * seeds / np.maximum(np.linalg.norm(seeds, axis=1, keepdims=True), 1e-20)
    offsets = np.zeros(count, np.float32)

    def expect(members: Integers) -> tuple[Real, Real]:
        weights, sums = np.zeros(count), np.zeros(linear.shape, np.float32)
        for block in blocks(len(members), step):
            grams = _grams(groups[members[block]])
            shares = softmax(grams @ linear.T + offsets)
            weights, sums = weights + shares.sum(axis=0), sums + shares.T @ grams
        return weights, sums

    for iteration in range(_ITERATIONS):
        parts = parallel_map(expect, np.array_split(chosen, 4))
        weights, sums = (np.sum(part, axis=0, dtype=float) for part in zip(*parts, strict=True))
        # One average sample in every class keeps an empty one defined.
        weights, sums = weights + 1, sums + sums.sum(axis=0) / len(chosen)
        covariances = (sums / weights[:, None]).view(complex).reshape(count, size, size)
        values, basis = np.linalg.eigh(covariances)
        values = _without_noise(values, weights * vectors, noise)
        linear = -vectors * flatten(from_eigen(1 / (values + noise), basis).astype(np.complex64))
        offsets = (np.log(weights) - vectors * np.log(values + noise).sum(axis=1)).astype("f4")
        progress((iteration + 1) / _ITERATIONS)

    def label(block: slice) -> Integers:
        return (_grams(groups[block]) @ linear.T + offsets).argmax(axis=1)

    labels = np.concatenate(parallel_map(label, blocks(len(groups), step)))
    shapes = values / values.mean(axis=1, keepdims=True)
    return _Classes(shapes.astype(np.float32), basis.astype(np.complex64), labels)


def denoise(
    estimates: Complex, noise_variance: float, rng: np.random.Generator, progress: Progress
) -> Complex:
    """Channels (samples, n_rx, n_tx) from estimates of them in white noise.

    The filter is the square root of Wiener's, which keeps the channels' covariance. Wiener's own
    has the least error but wipes out weak modes, and entries then get too few streams.
    """
    tx = _classify(estimates, _MOST_TX_CLASSES, noise_variance, rng, part_of(progress, 0, 0.8))
    columns = estimates.swapaxes(1, 2)
    rx = _classify(columns, _MOST_RX_CLASSES, noise_variance, rng, part_of(progress, 0.8, 1))
    channels = np.empty_like(estimates)

    def fill(block: slice) -> None:
        left, right = rx.vectors[rx.labels[block]], tx.vectors[tx.labels[block]]
        rotated = adjoint(left) @ estimates[block] @ right.conj()
        shape = rx.values[rx.labels[block], :, None] * tx.values[tx.labels[block], None, :]
        powers, gain = np.abs(rotated) ** 2, np.ones((len(shape), 1, 1), np.float32)
        for _ in range(_GAIN_ITERATIONS):  # The likeliest power of each channel, by fixed point.
            total = gain * shape + noise_variance
            weight = shape / total
            seen, expected = (
                x.sum(axis=(1, 2), keepdims=True) for x in (weight * powers / total, weight)
            )
            gain = np.maximum(gain * seen / expected, _FLOOR)
        wiener = gain * shape / (gain * shape + noise_variance)
        channels[block] = left @ (np.sqrt(wiener) * rotated) @ right.swapaxes(1, 2)

    parallel_map(fill, blocks(len(estimates), _block_size(estimates)))
    return channels
