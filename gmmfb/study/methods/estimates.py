"""The channel estimates that several methods share."""

from functools import partial

import numpy as np

from bs_server.design.prior import fit_prior
from common.gmm.estimator import estimate_gmm
from common.gmm.full import FullMixture
from common.mimo.estimator import ChannelPrior, estimate_bands
from common.mimo.pilots import dft_pilots
from common.parallel import blocks, parallel_map
from common.types import Complex
from gmmfb.study.case import Arrays, Case, Training
from gmmfb.study.methods import fits

_BLOCK = 64


def gmm_estimates(case: Case) -> Complex:
    """Estimate the case's `channels` with the point's mixture and pilots."""
    mixture = fits.mixture_of(case)
    if isinstance(mixture, FullMixture):
        return mixture.estimate(case.observe(), case.pilots, case.noise_variance)
    return estimate_gmm(mixture, case.observe(), case.pilots, case.noise_variance)


def fit_estimator(training: Training) -> Arrays:
    """Fit the prior that a refinement of the same uplink carries."""
    return vars(fit_prior(training.train_bands))


def shared_estimates(case: Case) -> Complex:
    """Estimate the case's `bands` from pilots on all ports, as a `Terminal` does."""
    prior = ChannelPrior(**case.fit(fit_estimator))
    pilots = dft_pilots(case.array, case.panel.n_tx, element_order=case.element_order)
    observations = case.observe_bands(pilots)
    estimate = partial(estimate_bands, prior, pilots=pilots, noise_variance=case.noise_variance)
    parts = [observations[block] for block in blocks(len(observations), _BLOCK)]
    return np.concatenate(parallel_map(estimate, parts))
