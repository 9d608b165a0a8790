"""The channel estimate that the paper's baselines share."""

from common.gmm.estimator import estimate_gmm
from common.gmm.full import FullMixture
from common.types import Complex
from gmmfb.study.case import Case
from gmmfb.study.methods import fits

SOURCES = {"h": ("true channel", False), "y": ("noisy pilots", True)}
"""For the last letter of a method's name: its words, and whether the channel is estimated."""


def gmm_estimates(case: Case) -> Complex:
    """Estimate the case's `channels` with the point's mixture and pilots."""
    mixture = fits.mixture_of(case)
    if isinstance(mixture, FullMixture):
        return mixture.estimate(case.observe(), case.pilots, case.noise_variance)
    return estimate_gmm(mixture, case.observe(), case.pilots, case.noise_variance)
