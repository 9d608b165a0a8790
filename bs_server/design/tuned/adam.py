"""Adam (Kingma and Ba, arXiv:1412.6980), ascending, for real and complex arrays."""

from collections.abc import Sequence

import numpy as np

from common.types import Complex

# How much of the gradient's running mean, and of its running square, a step keeps.
_MOMENTUM = 0.9
_MEMORY = 0.99


class Adam:
    """Updates `arrays` in place. Each has a learning rate of its own; 0 freezes it."""

    def __init__(self, arrays: Sequence[Complex], rates: Sequence[float]) -> None:
        self._state = [
            (array, rate, np.zeros_like(array), np.zeros(array.shape))
            for array, rate in zip(arrays, rates, strict=True)
        ]
        self._steps = 0

    def step(self, gradients: Sequence[Complex], scale: float) -> None:
        """Move along `gradients`, with all learning rates multiplied by `scale`."""
        self._steps += 1
        # Both running values start at zero, which this corrects for.
        scale *= (1 - _MEMORY**self._steps) ** 0.5 / (1 - _MOMENTUM**self._steps)
        for (array, rate, mean, square), gradient in zip(self._state, gradients, strict=True):
            mean += (1 - _MOMENTUM) * (gradient - mean)
            square += (1 - _MEMORY) * (np.abs(gradient) ** 2 - square)
            array += scale * rate * mean / (np.sqrt(square) + 1e-12)
