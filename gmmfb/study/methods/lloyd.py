"""The conventional scheme: Lloyd's codebook, searched with the true channel or an estimate."""

from bs_server.design.codebook import Update
from common.gmm.full import FullMixture
from common.link.merit import expected_table
from common.mimo.omp import estimate_omp
from common.types import Complex
from gmmfb.study.case import Case, Feedback
from gmmfb.study.methods import fits
from gmmfb.study.methods.estimates import gmm_estimates
from gmmfb.study.registry import method


def _codebook(case: Case, update: Update = "pgd") -> Complex:
    point = case.point
    return case.fit(
        fits.fit_lloyd, bits=point.bits, snr_db=case.design_snr_db, update=update, link=point.link
    )["codebook"]


def _searched(case: Case, codebook: Complex, estimates: Complex | None = None) -> Feedback:
    """Pick the entry with the highest rate on the estimates, or else on the true channels."""
    known = case.bands if estimates is None else estimates.reshape(case.bands.shape)
    entries = codebook[
        expected_table(known, codebook, case.noise_variance, case.point.link).argmax(axis=1)
    ]
    return Feedback(entries, case.point.bits, estimates=None if estimates is None else known)


@method("lloyd-pgd-h", "Lloyd, true channel")
def lloyd_pgd_h(case: Case) -> Feedback:
    """Search Lloyd's codebook, designed by PGD, with the true channel."""
    return _searched(case, _codebook(case))


@method("lloyd-lau-h", "Lloyd with Lau's entries, true channel")
def lloyd_lau_h(case: Case) -> Feedback:
    """Search Lloyd's codebook, designed by Lau's heuristic, with the true channel."""
    return _searched(case, _codebook(case, "lau"))


@method("lloyd-pgd-gmm", "Lloyd, GMM estimate")
def lloyd_pgd_gmm(case: Case) -> Feedback:
    """Search Lloyd's codebook with the GMM estimate."""
    return _searched(case, _codebook(case), gmm_estimates(case))


@method("lloyd-pgd-scov", "Lloyd, LMMSE estimate")
def lloyd_pgd_scov(case: Case) -> Feedback:
    """Search Lloyd's codebook with the sample-covariance LMMSE estimate."""
    codebook = _codebook(case)
    prior = FullMixture(**case.fit(fits.fit_sample_covariance))
    return _searched(
        case, codebook, prior.estimate(case.observe(), case.pilots, case.noise_variance)
    )


@method("lloyd-pgd-omp", "Lloyd, OMP estimate")
def lloyd_pgd_omp(case: Case) -> Feedback:
    """Search Lloyd's codebook with the estimate of orthogonal matching pursuit."""
    codebook = _codebook(case)
    order = case.element_order
    estimates = estimate_omp(
        case.observe(), case.pilots, case.array, case.channels, element_order=order
    )
    return _searched(case, codebook, estimates)
