"""One codebook entry for one cluster of channels. An entry is a factor V, with `Q = V V^H`."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from bs_server.design.step_size import BACK_OFF, next_step_size
from common.mimo.fast_rates import MeanRate
from common.mimo.hermitian import adjoint, strongest_eigen
from common.mimo.rates import project_to_simplex, water_filling
from common.types import Complex

_MOST_GROWTH = 100  # Of the step size, from one step to the next.


@dataclass(frozen=True, eq=False)
class PgdResult:
    """An entry (n_tx, rank), its mean rate in bit/s/Hz, and why the ascent stopped."""

    precoder: Complex
    rate: float
    stopped: Literal["converged", "steps"]


def lau_entry(objective: MeanRate) -> Complex:
    """Lau's heuristic: water-filling on the n_rx strongest eigenmodes of the mean `H^H H`."""
    gains, vectors = strongest_eigen(objective.mean_gram(), objective.n_rx)
    return vectors * np.sqrt(water_filling(gains, objective.noise_variance))


def _project(matrix: Complex, rank: int) -> Complex:
    """A factor of the nearest covariance with trace 1 and at most `rank` streams."""
    values, vectors = strongest_eigen(matrix, rank)
    return vectors * np.sqrt(project_to_simplex(values))


def pgd_entry(
    objective: MeanRate, start: Complex | None = None, steps: int = 20, tolerance: float = 1e-6
) -> PgdResult:
    """Maximise the mean rate subject to `trace Q = 1` and `rank Q <= n_rx`.

    See equations (16), (18) of Turan et al.

    Projected gradient ascent with Barzilai-Borwein step sizes. A step that would lower the rate
    is not taken, and the next is shorter.

    Args:
        objective: the mean rate of the cluster's channels.
        start: (n_tx, rank); Lau's entry by default.
        steps: how many candidates to try at most.
        tolerance: stop when a step changes the rate by less than this share.
    """

    def evaluate(factor: Complex) -> tuple[Complex, float, Complex]:
        rate, gradient = objective(factor[:, factor.any(axis=0)])
        return factor @ adjoint(factor), rate, gradient

    precoder = lau_entry(objective) if start is None else start.astype(complex)
    covariance, rate, gradient = evaluate(precoder)
    # The first step is as long as the covariance itself.
    step_size = float(np.linalg.norm(covariance) / (np.linalg.norm(gradient) + 1e-100))
    for _ in range(steps):
        candidate = _project(covariance + step_size * gradient, objective.n_rx)
        next_covariance, next_rate, next_gradient = evaluate(candidate)
        gain = next_rate - rate
        if gain > 0:
            move = next_covariance - covariance
            step_size = next_step_size(step_size, move, gradient - next_gradient, _MOST_GROWTH)
            precoder = candidate
            covariance = next_covariance
            rate = next_rate
            gradient = next_gradient
        else:
            step_size /= BACK_OFF
        if abs(gain) <= tolerance * rate:
            return PgdResult(precoder, rate / np.log(2), "converged")
    return PgdResult(precoder, rate / np.log(2), "steps")
