"""The two-stage fit of a Kronecker mixture."""

from dataclasses import replace

import numpy as np

from common.channels.grids import folded
from common.gmm.em import fit_mixture
from common.gmm.kronecker import KroneckerMixture, softmax
from common.gmm.scoring import Scorer
from common.parallel import blocks
from common.types import Complex, Progress, Real, no_progress, part_of


def fit_kronecker(
    channels: Complex,
    k_tx: int,
    k_rx: int,
    rng: np.random.Generator,
    *,
    means: bool = False,
    noise_variance: float = 0.0,
    progress: Progress = no_progress,
) -> tuple[KroneckerMixture, Real]:
    """Fit one mixture to all rows and one to all columns, then weigh their pairs by one E-step.

    Args:
        channels: (samples, n_rx, n_tx) or bands, scaled so that the noiseless mean |h|^2 is 1.
        means: fit means too. They are zero by default, since path phases are uniform.
        noise_variance: white noise in the channels, which the mixture is to exclude.

    Returns:
        The mixture, and its scores for the channels, (samples, k_tx * k_rx): the log
        responsibilities up to a constant per sample.
    """
    matrices = folded(channels)
    sides = ((matrices, k_tx, 0.0, 0.6), (matrices.swapaxes(1, 2), k_rx, 0.6, 0.75))
    tx, rx = (
        fit_mixture(
            groups,
            count,
            rng,
            means=means,
            noise_variance=noise_variance,
            progress=part_of(progress, start, stop),
        ).mixture
        for groups, count, start, stop in sides
    )
    prior = np.log(np.outer(tx.weights, rx.weights))
    mixture = KroneckerMixture(prior, tx.covariances, rx.covariances, tx.means, rx.means)
    scorer = Scorer(mixture, noise_variance)
    scores = np.empty((len(channels), prior.size), np.float32)
    # One made-up sample, shared by all components, keeps the weight of an empty one finite.
    counts = np.full(prior.size, 1 / prior.size)
    for block in blocks(len(channels), 2048):
        part = scorer.scores(channels[block])
        scores[block] = part - part.max(axis=1, keepdims=True)
        counts += softmax(part).sum(axis=0)
        progress(0.75 + 0.25 * block.stop / len(channels))
    log_weights = np.log(counts / counts.sum()).reshape(prior.shape)
    scores += (log_weights - prior).ravel()
    return replace(mixture, log_weights=log_weights), scores
