"""The paper's scheme: one entry per component, picked from the channel or from the pilots."""

import numpy as np

from bs_server.design.codebook import Update
from bs_server.design.training_set import TrainingSet
from bs_server.design.tuned.training import redesign
from common.errors import InvalidInputError
from common.gmm.full import FullMixture
from common.gmm.kronecker import Gmm
from common.gmm.scoring import Scorer
from common.types import Complex
from gmmfb.study.case import Case, Feedback
from gmmfb.study.methods import fits
from gmmfb.study.registry import method


def _codebook(case: Case, update: Update) -> Complex:
    point = case.point
    settings = {"bits": point.bits, "kind": point.mixture, "snr_db": point.snr_db}
    return case.fit(fits.fit_gmm_codebook, update=update, **settings)["codebook"]


def _picked(case: Case, codebook: Complex, from_pilots: bool) -> Feedback:
    mixture = fits.mixture_of(case)
    pilots, noise = (
        (case.pilots, case.noise_variance) if from_pilots else (np.eye(case.panel.n_tx), 0)
    )
    seen = case.observe_bands() if from_pilots else case.bands
    if isinstance(mixture, FullMixture):
        indices = fits.full_scores(mixture, seen, pilots, noise).argmax(axis=1)
    else:
        indices = Scorer(mixture.through(pilots), noise).best(seen)
    return Feedback(codebook[indices], case.point.bits)


@method("gmm-pgd-h", "GMM PGD, h")
def gmm_pgd_h(case: Case) -> Feedback:
    return _picked(case, _codebook(case, "pgd"), from_pilots=False)


@method("gmm-lau-h", "GMM Lau, h")
def gmm_lau_h(case: Case) -> Feedback:
    return _picked(case, _codebook(case, "lau"), from_pilots=False)


@method("gmm-pgd-y", "GMM PGD, y")
def gmm_pgd_y(case: Case) -> Feedback:
    return _picked(case, _codebook(case, "pgd"), from_pilots=True)


@method("gmm-lau-y", "GMM Lau, y")
def gmm_lau_y(case: Case) -> Feedback:
    return _picked(case, _codebook(case, "lau"), from_pilots=True)


@method("gmm-redesign-y", "GMM, entries redesigned")
def gmm_redesign_y(case: Case) -> Feedback:
    """The paper's encoder, with entries designed for the channels that it really sends to them."""
    codebook, mixture, pilots = _codebook(case, "pgd"), fits.mixture_of(case), case.pilots
    if isinstance(mixture, FullMixture):
        raise InvalidInputError("gmm-redesign-y needs a Kronecker mixture; drop one of the two")
    rng = np.random.default_rng(case.seed)
    data, gmm = TrainingSet(case.train_grid, len(codebook), rng), Gmm(mixture, pilots, "channel")
    better = redesign(data, gmm, codebook, case.point.snr_db, data.everything, rng, 2, 20)
    return _picked(case, better, from_pilots=True)
