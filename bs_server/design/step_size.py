"""The step size of a gradient ascent, for the entries of both links."""

import numpy as np

from common.types import Complex

BACK_OFF = 4
"""After a step that gained nothing, the step size is divided by this."""


def next_step_size(
    step_size: float, move: Complex, gradient_fall: Complex, most_growth: float
) -> float:
    """Return Barzilai and Borwein's step size: the inverse curvature along the last move."""
    curvature = float(np.vdot(move, gradient_fall).real)
    secant = float(np.vdot(move, move).real) / curvature if curvature > 0 else np.inf
    return min(secant, most_growth * step_size)
