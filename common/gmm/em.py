"""Expectation-maximisation for mixtures of circular complex Gaussians.

A log density is linear in the d^2 real numbers of `x x^H`, and so are the M-step's sums. One pass
builds those numbers for a cache-sized block, then uses them in two real matrix products. That takes
a quarter of the arithmetic of whitening and weighting the vectors component by component. Means
come for free by appending a 1 to each vector.
"""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from common.errors import InvalidInputError
from common.lanes import LANES, kernel, load, store
from common.mimo.hermitian import adjoint, from_eigen, pack, unpack
from common.parallel import blocks, parallel_map, single_threaded_blas
from common.types import Complex, Progress, Real, no_progress

FLOOR = 1e-3
"""The smallest eigenvalue of a covariance, as a share of the data's mean power."""
_MAX_CONDITION = 1e6  # What sums in single precision can resolve.
_BLOCK_FEATURES = 2**19  # A block's features fit in the cache,
_BLOCK_VECTORS = (128, 4096)  # but it has no fewer and no more vectors than these.
_MAX_TASKS = 16
_TASK_SUMS = 2**24  # Each task has sums of its own, and all of them hold at most so many numbers.
_LOWEST_LOG_SHARE = -30  # Smaller responsibilities would be subnormal, and slow.
_EIGH_BLOCK_ELEMENTS = 2**15
# The subsamples that EM starts on: vectors per component and dimension, and the most iterations.
_STAGES = ((32, 25), (128, 12))


@dataclass(frozen=True, eq=False)
class Mixture:
    """Weights (k,), covariances (k, d, d), and means (k, d) or None for zero means."""

    weights: Real
    covariances: Complex
    means: Complex | None = None


@dataclass(frozen=True, eq=False)
class EmResult:
    """A fitted mixture, with the mean log likelihood before each iteration on all the data."""

    mixture: Mixture
    log_likelihoods: tuple[float, ...]
    stopped: Literal["converged", "iterations"]


@kernel
def _outer_products(parts: Real, out: Real) -> None:
    """Write `pack(x x^H)` of each column x of `parts`, whose rows are re, im, re, ..., to `out`."""
    size = len(parts) // 2
    count = parts.shape[1]
    for row in range(size):
        for column in range(size):
            left = 2 * row * count
            right = 2 * column * count
            target = (row * size + column) * count
            for vector in range(0, count, LANES):
                left_real = load(parts, left + vector)
                left_imag = load(parts, left + count + vector)
                right_real = load(parts, right + vector)
                right_imag = load(parts, right + count + vector)
                # Real parts lie on and above the diagonal, and imaginary parts below it.
                if row <= column:
                    store(out, target + vector, left_real * right_real + left_imag * right_imag)
                else:
                    store(out, target + vector, left_imag * right_real - left_real * right_imag)


def _linear_form(mixture: Mixture, noise_variance: float) -> tuple[Real, Real]:
    """Coefficients (k, features) and offsets (k, 1) of the weighted log densities."""
    size = mixture.covariances.shape[-1]
    covariances = mixture.covariances + noise_variance * np.eye(size)
    precisions = np.linalg.inv(covariances)
    offsets = np.log(mixture.weights) - np.linalg.slogdet(covariances)[1] - size * np.log(np.pi)
    if mixture.means is not None:
        # With a 1 appended to x, x - mean is [I, -mean] times that longer vector.
        identity = np.broadcast_to(np.eye(size), precisions.shape)
        centring = np.concatenate([identity, -mixture.means[:, :, None]], axis=2)
        precisions = adjoint(centring) @ precisions @ centring
    # In -tr(precision x x^H), each packed entry off the diagonal stands for two.
    coefficients = pack(precisions) * (np.eye(precisions.shape[-1]) - 2)
    return coefficients.reshape(len(offsets), -1).astype("f4"), offsets[:, None].astype("f4")


def _expect(groups: Complex, mixture: Mixture, noise_variance: float) -> tuple[float, Real, Real]:
    """Take the E-step, and the sums that the M-step needs.

    Returns:
        The summed log likelihood, the summed responsibilities (k,), and each component's weighted
        sum of `pack(x x^H)`, (k, features).
    """
    coefficients, offsets = _linear_form(mixture, noise_variance)
    _, per_group, size = groups.shape
    extended = size if mixture.means is None else size + 1
    fewest, most = _BLOCK_VECTORS
    groups_per_block = max(1, min(max(_BLOCK_FEATURES // extended**2, fewest), most) // per_group)
    # An odd number of tiles keeps the rows from landing on the same cache lines.
    width = (math.ceil(groups_per_block * per_group / LANES) | 1) * LANES

    def sum_over(task: slice) -> tuple[float, Real, Real]:
        parts = np.zeros((2 * extended, width), np.float32)
        parts[2 * size :: 2] = 1  # The appended 1, if there are means.
        features = np.empty((extended**2, width), np.float32)
        likelihood = 0.0
        counts = np.zeros(len(offsets))
        moments = np.zeros(coefficients.shape)
        task_groups = groups[task]
        for block in blocks(len(task_groups), groups_per_block):
            vectors = np.ascontiguousarray(task_groups[block], np.complex64).reshape(-1, size)
            count = len(vectors)
            parts[: 2 * size, :count] = vectors.view(np.float32).T
            _outer_products(parts, features)

            # Log densities (k, count), turned into responsibilities in place.
            shares = coefficients @ features[:, :count]
            shares += offsets
            peaks = shares.max(axis=0)
            shares -= peaks
            np.exp(np.maximum(shares, _LOWEST_LOG_SHARE, out=shares), out=shares)
            sums = shares.sum(axis=0)
            shares /= sums

            likelihood += float((peaks + np.log(sums)).sum(dtype=float))
            counts += shares.sum(axis=1)
            moments += (features[:, :count] @ shares.T).T
        return likelihood, counts, moments

    tasks = int(np.clip(_TASK_SUMS // coefficients.size, 2, _MAX_TASKS))
    groups_per_task = math.ceil(len(groups) / (tasks * groups_per_block)) * groups_per_block
    results = parallel_map(sum_over, blocks(len(groups), groups_per_task))
    likelihoods, counts, moments = zip(*results, strict=True)
    return sum(likelihoods), sum(counts[1:], counts[0]), sum(moments[1:], moments[0])


def _floored(covariances: Complex, floor: float, noise_variance: float) -> Complex:
    """The likeliest covariances whose eigenvalues, less the noise, are at least `floor`."""

    def floor_block(block: slice) -> Complex:
        values, vectors = np.linalg.eigh(covariances[block])
        lowest = np.maximum(floor, values[:, -1:] / _MAX_CONDITION)
        return from_eigen(np.maximum(values - noise_variance, lowest), vectors)

    block_size = _EIGH_BLOCK_ELEMENTS // covariances[0].size
    return np.concatenate(parallel_map(floor_block, blocks(len(covariances), block_size)))


def em_step(
    groups: Complex, mixture: Mixture, floor: float, noise_variance: float = 0.0
) -> tuple[Mixture, float]:
    """Take one iteration on all vectors.

    Args:
        groups: (samples, vectors per sample, d), with any strides; it is never copied whole.
        mixture: the current one.
        floor: the smallest eigenvalue allowed.
        noise_variance: white noise in the vectors, which the covariances are to exclude.

    Returns:
        The next mixture, and the mean log likelihood of the given one.
    """
    vectors = groups.shape[0] * groups.shape[1]
    size = groups.shape[2]
    likelihood, counts, sums = _expect(groups, mixture, noise_variance)
    extended = size if mixture.means is None else size + 1
    moments = unpack((sums / counts[:, None]).reshape(-1, extended, extended))
    covariances = moments[:, :size, :size]
    means = None
    if mixture.means is not None:  # The products with the appended 1 are the means.
        means = moments[:, :size, size]
        covariances = covariances - means[:, :, None] * means[:, None, :].conj()
    covariances = _floored(covariances, floor, noise_variance)
    return Mixture(counts / counts.sum(), covariances, means), likelihood / vectors


def _draw(groups: Complex, count: int, rng: np.random.Generator) -> Complex:
    """(count, 1, d): vectors picked at random, all different."""
    total = groups.shape[0] * groups.shape[1]
    picks = np.sort(rng.choice(total, min(count, total), replace=False))
    return groups[picks // groups.shape[1], picks % groups.shape[1]][:, None]


def _start(vectors: Complex, components: int, means: bool, rng: np.random.Generator) -> Mixture:
    """Start components around well-separated directions, ignoring phase, which is uniform."""
    vectors = vectors.astype(complex)
    directions = vectors / np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), 1e-100)

    # As in k-means++, draw each seed with odds that grow with its distance from the seeds so far.
    best_likeness = np.zeros(len(vectors))
    labels = np.zeros(len(vectors), int)
    for component in range(components):
        odds = np.maximum(1 - best_likeness, 1e-12)
        seed = directions[rng.choice(len(vectors), p=odds / odds.sum())]
        likeness = np.abs(directions @ seed.conj()) ** 2
        labels[likeness > best_likeness] = component
        best_likeness = np.maximum(best_likeness, likeness)

    # One average vector in every cluster keeps a small one's covariance sound.
    centre = vectors.mean(axis=0) if means else np.zeros(vectors.shape[1])
    centred = vectors - centre
    overall = centred.T @ centred.conj() / len(vectors)
    covariances = []
    for component in range(components):
        members = centred[labels == component]
        covariances.append((members.T @ members.conj() + overall) / (len(members) + 1))
    centres = np.tile(centre, (components, 1)) if means else None
    return Mixture(np.full(components, 1 / components), np.array(covariances), centres)


@single_threaded_blas()
def fit_mixture(
    groups: Complex,
    components: int,
    rng: np.random.Generator,
    *,
    means: bool = False,
    noise_variance: float = 0.0,
    iterations: int = 5,
    tolerance: float = 1e-4,
    progress: Progress = no_progress,
) -> EmResult:
    """Fit a mixture by EM, first on two growing subsamples and then on all vectors.

    Args:
        groups: (samples, vectors per sample, d).
        components: k.
        rng: for the start and the subsamples.
        means: fit means too; otherwise they are zero.
        noise_variance: white noise in the vectors, which the covariances are to exclude.
        iterations: the most on all vectors.
        tolerance: move on when an iteration gains fewer nats than this per vector and dimension.
        progress: called with the share of the work that is done.
    """
    count = groups.shape[0] * groups.shape[1]
    size = groups.shape[2]
    if count < components:
        raise InvalidInputError(
            f"{count} vectors cannot fit {components} components; use more data or fewer bits"
        )
    stages = [(_draw(groups, share * components * size, rng), limit) for share, limit in _STAGES]
    (small_sample, _), (large_sample, _) = stages
    stages.append((groups, iterations))

    signal_power = float(np.mean(np.abs(large_sample) ** 2)) - noise_variance
    floor = FLOOR * max(signal_power, 1e-6)
    start = _start(small_sample[:, 0], components, means, rng)
    mixture = Mixture(
        start.weights, _floored(start.covariances, floor, noise_variance), start.means
    )

    all_work = sum(data.size * limit for data, limit in stages)
    work_done = 0
    for data, limit in stages:
        history: list[float] = []
        converged = False
        while len(history) < limit and not converged:
            mixture, likelihood = em_step(data, mixture, floor, noise_variance)
            converged = bool(history) and likelihood - history[-1] < tolerance * size
            history.append(likelihood)
            progress((work_done + data.size * len(history)) / all_work)
        work_done += data.size * limit
    return EmResult(mixture, tuple(history), "converged" if converged else "iterations")
