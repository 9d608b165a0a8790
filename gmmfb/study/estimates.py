"""The channel estimate and its prediction, which all methods with pilots on all ports share."""

from functools import partial

import numpy as np

from common.mimo.estimator import ChannelPrior, estimate_bands
from common.mimo.hermitian import adjoint
from common.mimo.predictor import Predictor
from common.parallel import blocks, parallel_map
from common.types import Complex

_BLOCK = 64


def estimated(
    prior: ChannelPrior, observations: Complex, pilots: Complex, noise_variance: float
) -> Complex:
    """Estimate bands (samples, subbands, n_rx, n_tx) from their observations, on all cores."""
    estimate = partial(estimate_bands, prior, pilots=pilots, noise_variance=noise_variance)
    parts = [observations[block] for block in blocks(len(observations), _BLOCK)]
    return np.concatenate(parallel_map(estimate, parts))


def predicted(
    estimates: Complex, observations: Complex, pilots: Complex, noise_variance: float, ahead: int
) -> Complex:
    """Run a `Predictor` along each track of a grid of estimates, as a `Terminal` does."""

    def along_track(terminal: int) -> list[Complex]:
        predictor = Predictor(ahead)
        slots = zip(estimates[terminal], observations[terminal] @ adjoint(pilots), strict=True)
        return [
            predictor.predict(estimate, noise_variance, observed) for estimate, observed in slots
        ]

    return np.array(parallel_map(along_track, range(len(estimates))))
