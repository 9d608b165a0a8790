"""Expectation-maximisation for mixtures of circular complex Gaussians.

A log density is linear in the d^2 real numbers of `x x^H`, and so are the M-step's sums. One pass
builds those numbers for a cache-sized block, then uses them in two real matrix products. That takes
a quarter of the arithmetic of whitening and weighting the vectors component by component. Means
come for free by appending a 1 to each vector.
"""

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
_BLOCK_FEATURES = 2**19
_MAX_TASKS = 16
_STAGES = ((64, 25), (256, 12))  # Vectors per component and dimension / 2, and iterations.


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
    """Column n of `out` is `pack(x x^H)` of column n of `parts`, whose rows are re, im, re, ..."""
    size, count = len(parts) // 2, parts.shape[1]
    for a in range(size):
        for b in range(size):
            x, y, target = 2 * a * count, 2 * b * count, (a * size + b) * count
            for n in range(0, count, LANES):
                xr, xi = load(parts, x + n), load(parts, x + count + n)
                yr, yi = load(parts, y + n), load(parts, y + count + n)
                store(out, target + n, xr * yr + xi * yi if a <= b else xi * yr - xr * yi)


def _linear_form(mixture: Mixture, noise_variance: float) -> tuple[Real, Real]:
    """Coefficients (k, features) and offsets (k, 1) of the weighted log densities."""
    size = mixture.covariances.shape[-1]
    covariances = mixture.covariances + noise_variance * np.eye(size)
    precisions = np.linalg.inv(covariances)
    offsets = np.log(mixture.weights) - np.linalg.slogdet(covariances)[1] - size * np.log(np.pi)
    if mixture.means is not None:
        identity = np.broadcast_to(np.eye(size), precisions.shape)
        centring = np.concatenate([identity, -mixture.means[:, :, None]], axis=2)
        precisions = adjoint(centring) @ precisions @ centring
    coefficients = pack(precisions) * (np.eye(precisions.shape[-1]) - 2)
    return coefficients.reshape(len(offsets), -1).astype("f4"), offsets[:, None].astype("f4")


def _expect(groups: Complex, mixture: Mixture, noise_variance: float) -> tuple[float, Real, Real]:
    """The summed log likelihood, responsibilities (k,) and weighted `pack(x x^H)` (k, features)."""
    coefficients, offsets = _linear_form(mixture, noise_variance)
    _, per_group, size = groups.shape
    extended = size + (mixture.means is not None)
    step = max(1, min(max(_BLOCK_FEATURES // extended**2, 128), 4096) // per_group)
    # An odd number of tiles keeps the rows from landing on the same cache lines.
    width = (-(-step * per_group // LANES) | 1) * LANES

    def of(task: slice) -> tuple[float, Real, Real]:
        parts = np.zeros((2 * extended, width), np.float32)
        parts[2 * size :: 2] = 1
        features = np.empty((extended**2, width), np.float32)
        total, counts, moments = 0.0, np.zeros(len(offsets)), np.zeros(coefficients.shape)
        own = groups[task]
        for block in blocks(len(own), step):
            vectors = np.ascontiguousarray(own[block], np.complex64).reshape(-1, size)
            count = len(vectors)
            parts[: 2 * size, :count] = vectors.view(np.float32).T
            _outer_products(parts, features)
            shares = coefficients @ features[:, :count]
            shares += offsets
            peaks = shares.max(axis=0)
            shares -= peaks
            np.exp(np.maximum(shares, -30, out=shares), out=shares)
            sums = shares.sum(axis=0)
            shares /= sums
            total += float((peaks + np.log(sums)).sum(dtype=float))
            counts += shares.sum(axis=1)
            moments += (features[:, :count] @ shares.T).T
        return total, counts, moments

    tasks = int(np.clip(2**24 // coefficients.size, 2, _MAX_TASKS))
    per_task = -(-len(groups) // (tasks * step)) * step
    totals, counts, moments = zip(*parallel_map(of, blocks(len(groups), per_task)), strict=True)
    return sum(totals), sum(counts[1:], counts[0]), sum(moments[1:], moments[0])


def _floored(covariances: Complex, floor: float, noise_variance: float) -> Complex:
    """The likeliest covariances whose eigenvalues, less the noise, are at least `floor`."""

    def of(block: slice) -> Complex:
        values, vectors = np.linalg.eigh(covariances[block])
        lowest = np.maximum(floor, values[:, -1:] / _MAX_CONDITION)
        return from_eigen(np.maximum(values - noise_variance, lowest), vectors)

    step = 2**15 // covariances[0].size
    return np.concatenate(parallel_map(of, blocks(len(covariances), step)))


def em_step(
    groups: Complex, mixture: Mixture, floor: float, noise_variance: float = 0.0
) -> tuple[Mixture, float]:
    """One iteration on all vectors.

    Args:
        groups: (samples, vectors per sample, d), with any strides; it is never copied whole.
        floor: the smallest eigenvalue allowed.
        noise_variance: white noise in the vectors, which the covariances are to exclude.

    Returns:
        The next mixture, and the mean log likelihood of the given one.
    """
    count, size = groups.shape[0] * groups.shape[1], groups.shape[2]
    total, counts, sums = _expect(groups, mixture, noise_variance)
    extended = size + (mixture.means is not None)
    moments = unpack((sums / counts[:, None]).reshape(-1, extended, extended))
    covariances, means = moments[:, :size, :size], None
    if mixture.means is not None:
        means = moments[:, :size, size]
        covariances = covariances - means[:, :, None] * means[:, None, :].conj()
    covariances = _floored(covariances, floor, noise_variance)
    return Mixture(counts / counts.sum(), covariances, means), total / count


def _draw(groups: Complex, count: int, rng: np.random.Generator) -> Complex:
    """(count, 1, d): vectors picked at random, all different."""
    total = groups.shape[0] * groups.shape[1]
    picks = np.sort(rng.choice(total, min(count, total), replace=False))
    return groups[picks // groups.shape[1], picks % groups.shape[1]][:, None]


def _start(vectors: Complex, components: int, means: bool, rng: np.random.Generator) -> Mixture:
    """Components around well-separated directions. Distances ignore phase, which is uniform."""
    vectors = vectors.astype(complex)
    directions = vectors / np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), 1e-100)
    nearest, labels = np.zeros(len(vectors)), np.zeros(len(vectors), int)
    for component in range(components):
        odds = np.maximum(1 - nearest, 1e-12)
        seed = directions[rng.choice(len(vectors), p=odds / odds.sum())]
        likeness = np.abs(directions @ seed.conj()) ** 2
        labels[likeness > nearest] = component
        nearest = np.maximum(nearest, likeness)
    centre = vectors.mean(axis=0) * means
    centred = vectors - centre
    overall = centred.T @ centred.conj() / len(vectors)
    clusters = (centred[labels == component] for component in range(components))
    covariances = np.array([(own.T @ own.conj() + overall) / (len(own) + 1) for own in clusters])
    centres = np.tile(centre, (components, 1)) if means else None
    return Mixture(np.full(components, 1 / components), covariances, centres)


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
    """Fit a mixture to the vectors in `groups`, (samples, vectors per sample, d).

    EM runs on two growing subsamples, then for at most `iterations` on everything. It moves on
    when an iteration gains less than `tolerance` nats per vector and dimension.
    """
    count, size = groups.shape[0] * groups.shape[1], groups.shape[2]
    if count < components:
        raise InvalidInputError(
            f"{count} vectors cannot fit {components} components; use more data or fewer bits"
        )
    stages = [(_draw(groups, share * components * size // 2, rng), n) for share, n in _STAGES]
    stages.append((groups, iterations))
    floor = FLOOR * max(float(np.mean(np.abs(stages[1][0]) ** 2)) - noise_variance, 1e-6)
    start = _start(stages[0][0][:, 0], components, means, rng)
    mixture = Mixture(
        start.weights, _floored(start.covariances, floor, noise_variance), start.means
    )
    work, done = sum(data.size * limit for data, limit in stages), 0
    for data, limit in stages:
        history: list[float] = []
        converged = False
        while len(history) < limit and not converged:
            mixture, likelihood = em_step(data, mixture, floor, noise_variance)
            converged = bool(history) and likelihood - history[-1] < tolerance * size
            history.append(likelihood)
            progress((done + data.size * len(history)) / work)
        done += data.size * limit
    return EmResult(mixture, tuple(history), "converged" if converged else "iterations")
