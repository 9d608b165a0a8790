"""The paper's scheme: one entry per component, picked from the channel or from the pilots."""

import numpy as np

from bs_server.design.codebook import PGD_STEPS, Update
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
    settings = {
        "bits": point.bits,
        "kind": point.mixture,
        "snr_db": case.design_snr_db,
        "link": point.link,
    }
    return case.fit(fits.fit_gmm_codebook, update=update, **settings)["codebook"]


def _picked(case: Case, codebook: Complex, from_pilots: bool) -> Feedback:
    """Pick the entry of the most responsible component, given the pilots or the true channel."""
    mixture = fits.mixture_of(case)
    if from_pilots:
        pilots = case.pilots
        noise = case.noise_variance
        observations = case.observe_bands()
    else:
        pilots = np.eye(case.panel.n_tx)
        noise = 0
        observations = case.bands
    if isinstance(mixture, FullMixture):
        indices = fits.full_scores(mixture, observations, pilots, noise).argmax(axis=1)
    else:
        indices = Scorer(mixture.through(pilots), noise).best(observations)
    return Feedback(codebook[indices], case.point.bits)


@method("gmm-pgd-h", "GMM, true channel")
def gmm_pgd_h(case: Case) -> Feedback:
    """Pick among entries designed by PGD, by p(k | h)."""
    return _picked(case, _codebook(case, "pgd"), from_pilots=False)


@method("gmm-lau-h", "GMM with Lau's entries, true channel")
def gmm_lau_h(case: Case) -> Feedback:
    """Pick among entries designed by Lau's heuristic, by p(k | h)."""
    return _picked(case, _codebook(case, "lau"), from_pilots=False)


@method("gmm-pgd-y", "GMM, noisy pilots")
def gmm_pgd_y(case: Case) -> Feedback:
    """Pick among entries designed by PGD, by p(k | y). This is the paper's scheme."""
    return _picked(case, _codebook(case, "pgd"), from_pilots=True)


@method("gmm-lau-y", "GMM with Lau's entries, noisy pilots")
def gmm_lau_y(case: Case) -> Feedback:
    """Pick among entries designed by Lau's heuristic, by p(k | y)."""
    return _picked(case, _codebook(case, "lau"), from_pilots=True)


@method("gmm-redesign-y", "GMM, entries redesigned")
def gmm_redesign_y(case: Case) -> Feedback:
    """Keep the paper's encoder, but design entries for the channels that it sends to them."""
    codebook = _codebook(case, "pgd")
    mixture = fits.mixture_of(case)
    pilots = case.pilots
    if isinstance(mixture, FullMixture):
        raise InvalidInputError(
            "gmm-redesign-y needs a Kronecker mixture; drop the method, or the full mixture"
        )
    rng = np.random.default_rng(case.seed)
    data = TrainingSet(case.train_grid, len(codebook), rng, link=case.point.link)
    gmm = Gmm(mixture, pilots, "channel")
    better = redesign(
        data, gmm, codebook, case.design_snr_db, data.everything, rng, draws=2, steps=PGD_STEPS
    )
    return _picked(case, better, from_pilots=True)
