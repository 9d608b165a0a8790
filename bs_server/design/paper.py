"""The paper's scheme: a Kronecker mixture fitted for likelihood, and one entry per component."""

from typing import NamedTuple

import numpy as np

from bs_server.design.codebook import clusters_from_scores
from bs_server.design.settings import FitSettings
from bs_server.design.training_set import Marks, TrainingSet
from common.gmm.kronecker import Gmm
from common.gmm.two_stage import fit_kronecker
from common.types import Complex, Progress, part_of

_MIXTURE_DONE = 0.8  # The mixture's share of the work.


class Design(NamedTuple):
    """A scheme's result: the GMM, and for each SNR a codebook and the held-out terminals' marks."""

    gmm: Gmm
    codebooks: list[Complex]
    held_out: list[Marks]


def design_paper_scheme(data: TrainingSet, settings: FitSettings, progress: Progress) -> Design:
    """Fit on all channels, as the paper does.

    The nSE to expect is that of a second codebook, designed without the held-out channels.
    """
    rng = np.random.default_rng(settings.seed)
    channels, noise = data.estimates or (data.channels, 0.0)
    mixture, scores = fit_kronecker(
        channels,
        *settings.components,
        rng,
        noise_variance=noise,
        progress=part_of(progress, 0, _MIXTURE_DONE),
    )
    gmm = Gmm(mixture, settings.pilots, "channel")
    clusters = clusters_from_scores(scores)
    trial_clusters = data.clusters(scores[data.kept], data.kept)
    codebooks = []
    trial_codebooks = []
    for snr_db in settings.snr_db:
        codebooks.append(data.design(clusters, snr_db))
        trial_codebooks.append(data.design(trial_clusters, snr_db))
        part_of(progress, _MIXTURE_DONE, 1)(len(codebooks) / len(settings.snr_db))
    return Design(gmm, codebooks, data.check(gmm, trial_codebooks, settings.snr_db))
