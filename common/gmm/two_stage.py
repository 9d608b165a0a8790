"""The two-stage fit of a Kronecker mixture."""

from dataclasses import replace
from functools import partial

import numpy as np

from common.channels.grids import folded
from common.gmm.em import fit_mixture
from common.gmm.kronecker import KroneckerMixture, softmax
from common.gmm.scoring import Scorer
from common.parallel import blocks
from common.types import Complex, Progress, Real, no_progress, part_of

_BLOCK = 2048
# The shares of the work that are done after the transmit and after the receive mixture.
_TX_DONE = 0.6
_RX_DONE = 0.75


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

    See equation (5) of Turan et al.

    Args:
        channels: (samples, n_rx, n_tx) or bands, scaled so that the noiseless mean |h|^2 is 1.
        k_tx: the components of the transmit mixture, which is fitted to the rows.
        k_rx: the components of the receive mixture, which is fitted to the columns.
        rng: for EM's starts.
        means: fit means too. They are zero by default, since path phases are uniform.
        noise_variance: white noise in the channels, which the mixture is to exclude.
        progress: called with the share of the work that is done.

    Returns:
        The mixture, and its scores for the channels, (samples, k_tx * k_rx): the log
        responsibilities up to a constant per sample.
    """
    rows = folded(channels)
    columns = rows.swapaxes(1, 2)
    fit_side = partial(fit_mixture, rng=rng, means=means, noise_variance=noise_variance)
    tx = fit_side(rows, k_tx, progress=part_of(progress, 0, _TX_DONE)).mixture
    rx = fit_side(columns, k_rx, progress=part_of(progress, _TX_DONE, _RX_DONE)).mixture

    # Score whole channels as if the two sides were independent, and count each pair's share.
    prior = np.log(np.outer(tx.weights, rx.weights))
    mixture = KroneckerMixture(prior, tx.covariances, rx.covariances, tx.means, rx.means)
    scorer = Scorer(mixture, noise_variance)
    scores = np.empty((len(channels), prior.size), np.float32)
    # One made-up sample, shared by all components, keeps the weight of an empty one finite.
    counts = np.full(prior.size, 1 / prior.size)
    for block in blocks(len(channels), _BLOCK):
        block_scores = scorer.scores(channels[block])
        scores[block] = block_scores - block_scores.max(axis=1, keepdims=True)
        counts += softmax(block_scores).sum(axis=0)
        part_of(progress, _RX_DONE, 1)(block.stop / len(channels))

    log_weights = np.log(counts / counts.sum()).reshape(prior.shape)
    scores += (log_weights - prior).ravel()
    return replace(mixture, log_weights=log_weights), scores
