"""The single-user methods. Each returns the precoder that the base station ends up with."""

import numpy as np

from bs_server.design.codebook import Update
from bs_server.design.model import FeedbackModel
from bs_server.design.training_set import TrainingSet
from bs_server.design.tuned.training import redesign
from common.errors import InvalidInputError
from common.gmm.estimator import estimate_gmm
from common.gmm.full import FullMixture
from common.gmm.kronecker import Gmm
from common.gmm.scoring import Scorer
from common.mimo.fast_rates import best_entries
from common.mimo.hermitian import adjoint
from common.mimo.omp import estimate_omp
from common.mimo.rates import water_filling
from common.types import Complex, Integers
from gmmfb.study import fits
from gmmfb.study.case import Case
from gmmfb.study.registry import method
from mt_client import Encoder


@method("water-filling", "Water-filling")
def water_filled(case: Case) -> Complex:
    _, values, rows = np.linalg.svd(case.channels.astype(complex), full_matrices=False)
    return adjoint(rows) * np.sqrt(water_filling(values**2, case.noise_variance))[:, None, :]


@method("uniform", "Uniform power")
def uniform(case: Case) -> Complex:
    n_tx = case.channels.shape[2]
    return np.eye(n_tx) / n_tx**0.5


@method("eigenspace", "Uniform on eigenvectors")
def eigenspace(case: Case) -> Complex:
    basis = np.linalg.qr(adjoint(case.channels))[0]  # Any basis of the space gives the same Q.
    return basis / basis.shape[2] ** 0.5


@method("no-feedback", "No feedback")
def no_feedback(case: Case) -> Complex:
    return case.fit(fits.fit_single_entry, snr_db=case.point.snr_db)["entry"]


def _gmm_codebook(case: Case, update: Update) -> Complex:
    point = case.point
    return case.fit(
        fits.fit_gmm_codebook,
        bits=point.bits,
        kind=point.mixture,
        snr_db=point.snr_db,
        update=update,
    )["codebook"]


def _from_channel(case: Case) -> Integers:
    mixture = fits.mixture_of(case)
    if isinstance(mixture, FullMixture):
        return mixture.scores(case.channels, np.eye(case.channels.shape[2]), 0).argmax(axis=1)
    return Scorer(mixture, 0).best(case.channels)


def _from_pilots(case: Case) -> Integers:
    mixture = fits.mixture_of(case)
    if isinstance(mixture, FullMixture):
        return mixture.scores(case.observe(), case.pilots, case.noise_variance).argmax(axis=1)
    encoder = Encoder(Gmm(mixture, case.pilots, "channel"), case.point.snr_db)
    return encoder.encode_batch(case.observe())


@method("gmm-pgd-h", "GMM PGD, h")
def gmm_pgd_h(case: Case) -> Complex:
    return _gmm_codebook(case, "pgd")[_from_channel(case)]


@method("gmm-lau-h", "GMM Lau, h")
def gmm_lau_h(case: Case) -> Complex:
    return _gmm_codebook(case, "lau")[_from_channel(case)]


@method("gmm-pgd-y", "GMM PGD, y")
def gmm_pgd_y(case: Case) -> Complex:
    return _gmm_codebook(case, "pgd")[_from_pilots(case)]


@method("gmm-lau-y", "GMM Lau, y")
def gmm_lau_y(case: Case) -> Complex:
    return _gmm_codebook(case, "lau")[_from_pilots(case)]


def _lloyd(case: Case, update: Update = "pgd") -> Complex:
    point = case.point
    return case.fit(fits.fit_lloyd, bits=point.bits, snr_db=point.snr_db, update=update)["codebook"]


def _best_for(case: Case, codebook: Complex, channels: Complex) -> Complex:
    return codebook[best_entries(channels, codebook, case.noise_variance)]


def gmm_estimates(case: Case) -> Complex:
    """The GMM estimator's channels, from the point's mixture and pilots."""
    mixture = fits.mixture_of(case)
    if isinstance(mixture, FullMixture):
        return mixture.estimate(case.observe(), case.pilots, case.noise_variance)
    return estimate_gmm(mixture, case.observe(), case.pilots, case.noise_variance)


@method("lloyd-pgd-h", "Lloyd PGD, h")
def lloyd_pgd_h(case: Case) -> Complex:
    return _best_for(case, _lloyd(case), case.channels)


@method("lloyd-lau-h", "Lloyd Lau, h")
def lloyd_lau_h(case: Case) -> Complex:
    return _best_for(case, _lloyd(case, "lau"), case.channels)


@method("lloyd-pgd-gmm", "Lloyd PGD, GMM estimate")
def lloyd_pgd_gmm(case: Case) -> Complex:
    return _best_for(case, _lloyd(case), gmm_estimates(case))


@method("lloyd-pgd-scov", "Lloyd PGD, LMMSE estimate")
def lloyd_pgd_scov(case: Case) -> Complex:
    codebook, prior = _lloyd(case), FullMixture(**case.fit(fits.fit_sample_covariance))
    estimates = prior.estimate(case.observe(), case.pilots, case.noise_variance)
    return _best_for(case, codebook, estimates)


@method("lloyd-pgd-omp", "Lloyd PGD, OMP estimate")
def lloyd_pgd_omp(case: Case) -> Complex:
    codebook = _lloyd(case)
    estimates = estimate_omp(case.observe(), case.pilots, case.array, case.channels)
    return _best_for(case, codebook, estimates)


@method("gmm-redesign-y", "GMM, entries redesigned")
def gmm_redesign_y(case: Case) -> Complex:
    """The paper's encoder, with entries designed for the channels that it really sends to them."""
    codebook, mixture, pilots = _gmm_codebook(case, "pgd"), fits.mixture_of(case), case.pilots
    if isinstance(mixture, FullMixture):
        raise InvalidInputError("gmm-redesign-y needs a Kronecker mixture; drop one of the two")
    rng = np.random.default_rng(case.seed)
    data, gmm = (
        TrainingSet(case.train[:, None, None], len(codebook), rng),
        Gmm(mixture, pilots, "channel"),
    )
    better = redesign(data, gmm, codebook, case.point.snr_db, data.everything, rng, 2, 20)
    return better[_from_pilots(case)]


def indices_under(model: FeedbackModel, case: Case) -> Integers:
    """What terminals holding the model's GMM report."""
    return Encoder(model.gmm, case.point.snr_db).encode_batch(case.observe(model.gmm.pilots))


@method("tuned", "Tuned")
def tuned(case: Case) -> Complex:
    model = FeedbackModel.from_arrays(fits.model_arrays(case, "tuned", "learned"))
    return model.codebook()[indices_under(model, case)]


@method("tuned-fixed", "Tuned, fixed pilots")
def tuned_fixed(case: Case) -> Complex:
    model = FeedbackModel.from_arrays(fits.model_arrays(case, "tuned", case.point.pilot_set))
    return model.codebook()[indices_under(model, case)]
