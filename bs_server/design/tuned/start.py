"""Where the tuned scheme's training starts: clusters of like channels, and pilots that see them."""

import numpy as np

from bs_server.design.codebook import Cluster, clusters_from_scores
from bs_server.design.tuned.objective import Parameters
from common.channels.grids import stacked
from common.mimo.hermitian import adjoint, flatten, pack, strongest_eigen
from common.mimo.pilots import complex_normal
from common.types import Complex, Integers

_SUBSPACE = 32
_SAMPLES = 16_384
_KMEANS_ROUNDS = 20


def _mean_gram(matrices: Complex) -> Complex:
    rows = matrices.reshape(-1, matrices.shape[-1])
    return (adjoint(rows) @ rows).astype(complex) / len(rows)


def cell_eigenvectors(channels: Complex) -> Complex:
    """The eigenvectors of the cell's mean `H^H H`, strongest first."""
    spaced = channels[:: 1 + len(channels) // 4096]
    return strongest_eigen(_mean_gram(spaced), channels.shape[-1])[1]


def first_clusters(
    channels: Complex, members: Integers, entries: int, rng: np.random.Generator
) -> list[Cluster]:
    """k-means on the normalised `H^H H` of some of `members`, in the cell's strongest subspace."""
    chosen = rng.permutation(members)[: max(_SAMPLES, entries)]
    basis = cell_eigenvectors(channels)[:, :_SUBSPACE].astype(np.complex64)
    points = np.empty((len(chosen), basis.shape[1] ** 2), np.float32)
    for start in range(0, len(chosen), 512):
        reduced = stacked(channels[chosen[start : start + 512]]) @ basis
        grams = adjoint(reduced) @ reduced
        norms = np.maximum(np.linalg.norm(flatten(grams), axis=1), 1e-20)
        packed = pack(grams) * np.sqrt(2 - np.eye(basis.shape[1], dtype=np.float32))
        points[start : start + 512] = packed.reshape(len(grams), -1) / norms[:, None]
    centres = points[:entries].copy()
    for _ in range(_KMEANS_ROUNDS):
        nearness = points @ centres.T - np.vecdot(centres, centres) / 2
        belongs = (nearness.argmax(axis=1) == np.arange(entries)[:, None]).astype(np.float32)
        sizes = belongs.sum(axis=1, keepdims=True)
        np.divide(belongs @ points, sizes, out=centres, where=sizes > 0)
    return [Cluster(chosen[cluster.members]) for cluster in clusters_from_scores(nearness)]


def first_pilots(channels: Complex, count: int, rng: np.random.Generator) -> Complex:
    """Random orthonormal combinations of the cell's `2 * count` strongest eigenvectors."""
    basis = cell_eigenvectors(channels)[:, : 2 * count]
    return basis @ np.linalg.qr(complex_normal((basis.shape[1], count), rng).astype(complex))[0]


def first_parameters(
    channels: Complex, clusters: list[Cluster], pilots: Complex, temperature: float
) -> Parameters:
    """Each component has the covariance of what its cluster shows through `pilots`."""
    covariances = np.array([_mean_gram(channels[own.members] @ pilots) for own in clusters])
    values, vectors = np.linalg.eigh(covariances)
    # A column of L that starts at zero would never get a gradient.
    factors = vectors * np.sqrt(np.maximum(values, 1e-3))[:, None, :] @ adjoint(vectors)
    return Parameters(
        pilots.astype(complex), factors, np.zeros(len(clusters)), np.log([temperature])
    )
