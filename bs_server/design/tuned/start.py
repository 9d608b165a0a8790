"""Where the tuned scheme's training starts: clusters of like channels, and pilots that see them."""

import numpy as np

from bs_server.design.codebook import Cluster, clusters_from_scores
from bs_server.design.tuned.objective import Parameters
from common.channels.grids import stacked
from common.mimo.hermitian import adjoint, flatten, pack
from common.mimo.pilots import cell_beams, complex_normal
from common.parallel import blocks
from common.types import Complex, Integers

_SUBSPACE = 32  # Dimensions that k-means works in, which bounds its cost on a large array.
_SAMPLES = 16_384
_KMEANS_ROUNDS = 20
_BLOCK = 512
_VARIANCE_FLOOR = 1e-3  # A column of L that started at zero would never get a gradient.


def _mean_gram(matrices: Complex) -> Complex:
    rows = matrices.reshape(-1, matrices.shape[-1])
    return (adjoint(rows) @ rows).astype(complex) / len(rows)


def first_clusters(
    channels: Complex, members: Integers, entries: int, rng: np.random.Generator
) -> list[Cluster]:
    """Cluster some of `members` by k-means on their normalised `H^H H`."""
    chosen = rng.permutation(members)[: max(_SAMPLES, entries)]
    basis = cell_beams(channels, min(_SUBSPACE, channels.shape[-1])).astype(np.complex64)
    size = basis.shape[1]

    # Each H^H H in the cell's strongest subspace, as a real vector of norm 1. Packed entries off
    # the diagonal stand for two.
    packing_weights = np.sqrt(2 - np.eye(size, dtype=np.float32))
    points = np.empty((len(chosen), size**2), np.float32)
    for block in blocks(len(chosen), _BLOCK):
        reduced = stacked(channels[chosen[block]]) @ basis
        grams = adjoint(reduced) @ reduced
        norms = np.maximum(np.linalg.norm(flatten(grams), axis=1), 1e-20)
        points[block] = (pack(grams) * packing_weights).reshape(len(grams), -1) / norms[:, None]

    centres = points[:entries].copy()
    for _ in range(_KMEANS_ROUNDS):
        nearness = points @ centres.T - np.vecdot(centres, centres) / 2
        membership = (nearness.argmax(axis=1) == np.arange(entries)[:, None]).astype(np.float32)
        sizes = membership.sum(axis=1, keepdims=True)
        np.divide(membership @ points, sizes, out=centres, where=sizes > 0)
    return [Cluster(chosen[cluster.members]) for cluster in clusters_from_scores(nearness)]


def first_pilots(channels: Complex, count: int, rng: np.random.Generator) -> Complex:
    """Draw orthonormal combinations of the cell's `2 * count` strongest eigenvectors."""
    basis = cell_beams(channels, min(2 * count, channels.shape[-1]))
    return basis @ np.linalg.qr(complex_normal((basis.shape[1], count), rng).astype(complex))[0]


def first_parameters(
    channels: Complex, clusters: list[Cluster], pilots: Complex, temperature: float
) -> Parameters:
    """Give each component the covariance of what its cluster shows through `pilots`."""
    covariances = np.array([_mean_gram(channels[cluster.members] @ pilots) for cluster in clusters])
    values, vectors = np.linalg.eigh(covariances)
    factors = vectors * np.sqrt(np.maximum(values, _VARIANCE_FLOOR))[:, None, :] @ adjoint(vectors)
    return Parameters(
        pilots.astype(complex), factors, np.zeros(len(clusters)), np.log([temperature])
    )
