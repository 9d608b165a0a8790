"""Learn a cell's typical covariances from its uplink, for the terminals' channel estimator."""

import numpy as np

from common.channels.grids import evenly_spaced
from common.mimo.estimator import ChannelPrior, fibres
from common.mimo.hermitian import adjoint, flatten, from_eigen, pack, unpack
from common.parallel import single_threaded_blas
from common.types import Complex

_PORT_CLASSES = 16
_BAND_CLASSES = 8
# The most elements in all classes of one kind, which bound the download.
_MOST_PORT_ELEMENTS = 3 * 2**14
_MOST_BAND_ELEMENTS = 2**16
_SAMPLES_PER_CLASS = 20
_MOST_SAMPLES = 4000
_MOST_GRAM_ELEMENTS = 2**24
_ROUNDS = 8
_FLOOR = 0.05  # On eigenvalues while classes are chosen, so that their weakest do not decide.


def _classes(bands: Complex, axis: int, most: int, most_elements: int) -> Complex:
    """Cluster the bands' covariances along an axis, whatever their power, by hard-decision EM."""
    size = bands.shape[axis]
    samples = min(len(bands), _MOST_SAMPLES, max(_MOST_GRAM_ELEMENTS // size**2, 1))
    count = max(min(most, samples // _SAMPLES_PER_CLASS, most_elements // size**2), 1)
    columns = fibres(bands[evenly_spaced(len(bands), samples)], axis)
    grams = columns @ adjoint(columns)
    mean_diagonals = np.maximum(np.einsum("nii->n", grams).real / size, 1e-30)
    points = flatten(grams) / mean_diagonals[:, None]

    # Each band starts with the seed that it resembles most.
    seeds = points[evenly_spaced(samples, count)]
    labels = (points @ (seeds / np.linalg.norm(seeds, axis=1, keepdims=True)).T).argmax(axis=1)
    for _ in range(_ROUNDS):
        # One average band in every class keeps an empty one defined.
        membership = (labels == np.arange(count)[:, None]).astype(np.float32)
        means = (membership @ points + points.mean(axis=0)) / (membership.sum(axis=1)[:, None] + 1)
        covariances = means.view(np.complex64).reshape(count, size, size)
        values, vectors = np.linalg.eigh(covariances)
        values = np.maximum(values, 0) + _FLOOR
        costs = points @ flatten(from_eigen(1 / values, vectors)).T + np.log(values).sum(axis=1)
        labels = costs.argmin(axis=1)
    # Round them as the download does, so that a study and a terminal agree.
    return unpack(pack(covariances).astype(np.float16).astype(np.float32))


@single_threaded_blas()
def fit_prior(bands: Complex) -> ChannelPrior:
    """Fit the estimator's prior to bands (samples, subbands, n_rx, n_tx), in single precision."""
    return ChannelPrior(
        port_covariances=_classes(bands, 3, _PORT_CLASSES, _MOST_PORT_ELEMENTS),
        band_covariances=_classes(bands, 1, _BAND_CLASSES, _MOST_BAND_ELEMENTS),
    )
