"""The fits that the built-in methods share. Each returns plain arrays, to be kept on disk."""

from typing import Any

import numpy as np

from bs_server.design.codebook import (
    Update,
    clusters_from_scores,
    design_codebook,
    lloyd_codebook,
    single_entry,
)
from bs_server.design.doubts import doubts_about_result
from bs_server.design.fitting import fit_checked
from bs_server.design.settings import MOST_SUBBANDS, FitOptions, Scheme, check_settings
from common.channels.grids import bands_of, folded, thinned
from common.errors import warn
from common.gmm.full import FullMixture, fit_full, sample_covariance
from common.gmm.kronecker import KroneckerMixture, split_bits
from common.gmm.two_stage import fit_kronecker
from common.link.names import Link
from common.mimo.pilots import noise_variance
from common.types import Complex, Real, no_progress
from gmmfb.study.case import Case, SchemeTraining, Training, named_dft_pilots
from gmmfb.study.kept import Arrays


def _bands(training: Training) -> Complex:
    return bands_of(thinned(training.train_grid, MOST_SUBBANDS))


def full_scores(mixture: FullMixture, bands: Complex, pilots: Complex, noise: float) -> Real:
    """Return a full mixture's scores (samples, k), averaged over each band's subbands."""
    return mixture.scores(folded(bands), pilots, noise).reshape(*bands.shape[:2], -1).mean(axis=1)


def fit_mixture(training: Training, bits: int, kind: str) -> Arrays:
    """Fit a mixture. Return its parameters, and its `scores` for the training channels."""
    channels = _bands(training)
    rng = np.random.default_rng(training.seed)
    means = kind.endswith("means")
    if kind.startswith("full"):
        full = fit_full(folded(channels), 2**bits, rng, means=means)
        return vars(full) | {"scores": full_scores(full, channels, np.eye(channels.shape[3]), 0)}
    mixture, scores = fit_kronecker(
        channels, *split_bits(bits, channels.shape[2]), rng, means=means
    )
    return {name: value for name, value in vars(mixture).items() if value is not None} | {
        "scores": scores
    }


def mixture_of(case: Case) -> KroneckerMixture | FullMixture:
    """Return the mixture of a point."""
    arrays = case.fit(fit_mixture, bits=case.point.bits, kind=case.point.mixture)
    parameters = {name: values for name, values in arrays.items() if name != "scores"}
    if "covariances" in parameters:
        return FullMixture(**parameters)
    return KroneckerMixture(**parameters)


def fit_gmm_codebook(
    training: Training, bits: int, kind: str, snr_db: float, update: Update, link: Link
) -> Arrays:
    """Design one entry for each component of a mixture."""
    clusters = clusters_from_scores(training.fit(fit_mixture, bits=bits, kind=kind)["scores"])
    return {
        "codebook": design_codebook(
            _bands(training), clusters, noise_variance(snr_db), update, link=link
        )
    }


def fit_lloyd(training: Training, bits: int, snr_db: float, update: Update, link: Link) -> Arrays:
    """Design a codebook by Lloyd's algorithm."""
    rng = np.random.default_rng(training.seed)
    result = lloyd_codebook(
        _bands(training), 2**bits, noise_variance(snr_db), rng, update, link=link
    )
    return {"codebook": result.codebook}


def fit_single_entry(training: Training, snr_db: float, link: Link) -> Arrays:
    """Design one precoder for the whole cell."""
    return {"entry": single_entry(_bands(training), noise_variance(snr_db), link=link)}


def fit_sample_covariance(training: Training) -> Arrays:
    """Fit the prior of the sample-covariance LMMSE estimator."""
    return vars(sample_covariance(training.train))


def model_settings(case: Case | SchemeTraining) -> dict[str, Any]:
    """Return the settings of `fit_model` that a point gives."""
    point = case.point
    return {"bits": point.bits, "pilots": point.pilots, "snr_db": case.levels, "link": point.link}


def fit_model(
    training: Training,
    scheme: Scheme,
    bits: int,
    pilots: int,
    pilot_set: str,
    snr_db: tuple[float, ...],
    link: Link,
) -> Arrays:
    """Run the service's own fit. `pilot_set` is `learned`, or names DFT pilots to keep."""
    count_or_matrix = (
        pilots if pilot_set == "learned" else named_dft_pilots(training.panel, pilots, pilot_set)
    )
    options = FitOptions(
        scheme=scheme,
        bits=bits,
        pilots=count_or_matrix,
        snr_db=snr_db,
        link=link,
        array=training.array,
        element_order=training.element_order,
        seed=training.seed,
    )
    grid = training.train_grid
    model = fit_checked(grid, check_settings(grid.shape, options), no_progress)
    for doubt in doubts_about_result(model.description):  # The study has checked the channels.
        warn(doubt)
    return model.to_arrays()
