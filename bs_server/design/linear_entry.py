"""One codebook entry for NR's link: a rank, and equally strong columns that climb throughput."""

import numpy as np

from bs_server.design.step_size import BACK_OFF, next_step_size
from common.channels.grids import as_bands, evenly_spaced
from common.link.coding import smooth_throughput_and_slopes
from common.link.names import MOST_LAYERS
from common.link.receiver import layer_sinrs, sinr_gradient
from common.mimo.hermitian import adjoint, gram, strongest_eigen
from common.types import Complex, Integers

_FIRST_STEP = 0.1  # The length of the first move, for an entry of norm 1.
_MOST_GROWTH = 10  # Of the step size, from one step to the next.
_TOLERANCE = 1e-5
_RANK_MATRICES = 512  # Ranks are compared on about so many of a cluster's matrices,
_RANK_STEPS = 3  # after so many steps.


class MeanThroughput:
    """The mean smooth throughput of fixed bands, as a function of their one precoder.

    Args:
        bands: (samples, subbands, n_rx, n_tx), scaled to noise of variance 1.
    """

    def __init__(self, bands: Complex) -> None:
        self.bands = bands
        self._rows = bands.reshape(-1, bands.shape[3])

    def __call__(self, precoder: Complex) -> tuple[float, Complex]:
        """Return the throughput of a precoder (n_tx, rank), and its gradient."""
        effective = (self._rows @ precoder).reshape(*self.bands.shape[:3], -1)
        values, slopes = smooth_throughput_and_slopes(layer_sinrs(effective))
        by_effective = sinr_gradient(effective, slopes).reshape(len(self._rows), -1)
        return float(values.mean()), adjoint(adjoint(by_effective) @ self._rows) / len(values)

    def strongest_beams(self, count: int, apart_from: Complex) -> Complex:
        """Return the strongest eigenvectors of the mean `H^H H`, orthogonal to given columns."""
        basis = np.linalg.qr(apart_from)[0]
        projector = np.eye(len(basis)) - basis @ adjoint(basis)
        return strongest_eigen(projector @ gram(self._rows) @ projector, count)[1]


def _equal_powers(columns: Complex) -> Complex:
    norms = np.maximum(np.linalg.norm(columns, axis=0), 1e-30)
    return (columns / norms / columns.shape[1] ** 0.5).astype(np.complex64)


def _climb(objective: MeanThroughput, start: Complex, steps: int) -> tuple[float, Complex]:
    """Ascend with Barzilai-Borwein steps, keeping every column's power. Return value and entry."""

    def evaluate(precoder: Complex) -> tuple[float, Complex]:
        value, gradient = objective(precoder)
        # Keep only the part of each column's gradient that turns it.
        outwards = np.vecdot(precoder.T, gradient.T).real * precoder.shape[1]
        return value, gradient - precoder * outwards

    precoder = _equal_powers(start)
    value, gradient = evaluate(precoder)
    step_size = _FIRST_STEP / (float(np.linalg.norm(gradient)) + 1e-30)
    for _ in range(steps):
        candidate = _equal_powers(precoder + step_size * gradient)
        next_value, next_gradient = evaluate(candidate)
        gain = next_value - value
        if gain > 0:
            step_size = next_step_size(
                step_size, candidate - precoder, gradient - next_gradient, _MOST_GROWTH
            )
            precoder = candidate
            value = next_value
            gradient = next_gradient
        else:
            step_size /= BACK_OFF
        if abs(gain) <= _TOLERANCE * value:
            break
    return value, precoder


def _starts(objective: MeanThroughput, start: Complex | None, highest_rank: int) -> list[Complex]:
    """List the entries to compare: one of each rank, or `start` with a layer less and one more."""
    n_tx = objective.bands.shape[3]
    if start is None:
        beams = objective.strongest_beams(highest_rank, apart_from=np.zeros((n_tx, 0)))
        return [beams[:, :rank] for rank in range(1, highest_rank + 1)]
    layers = start[:, start.any(axis=0)][:, :highest_rank]
    starts = [layers]
    if layers.shape[1] > 1:
        gains = np.linalg.norm(objective.bands.reshape(-1, n_tx) @ layers, axis=0)
        starts.append(np.delete(layers, gains.argmin(), axis=1))
    if layers.shape[1] < highest_rank:
        starts.append(np.hstack([layers, objective.strongest_beams(1, apart_from=layers)]))
    return starts


def linear_entry(
    channels: Complex, members: Integers, noise_variance: float, start: Complex | None, steps: int
) -> Complex:
    """Design the entry with the highest mean throughput for a cluster.

    Args:
        channels: (samples, n_rx, n_tx), or bands.
        members: the cluster's samples.
        noise_variance: for a transmit power of 1.
        start: an entry to improve; by default the cluster's strongest eigenvectors.
        steps: the most to climb. With 0, only the rank is chosen.

    Returns:
        (n_tx, up to 4), of power 1, with zero columns last.
    """
    bands = (as_bands(channels)[members] / noise_variance**0.5).astype(np.complex64)
    samples, subbands, n_rx, n_tx = bands.shape
    highest_rank = min(MOST_LAYERS, n_rx, n_tx)
    objective = MeanThroughput(bands)

    sample = MeanThroughput(
        bands[evenly_spaced(samples, min(samples, max(_RANK_MATRICES // subbands, 1)))]
    )
    starts = _starts(objective, start, highest_rank)
    values = [_climb(sample, columns, min(steps, _RANK_STEPS))[0] for columns in starts]
    _, precoder = _climb(objective, starts[np.argmax(values)], steps)
    return np.pad(precoder, ((0, 0), (0, highest_rank - precoder.shape[1])))
