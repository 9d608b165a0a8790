"""The fits that the built-in methods share. Each returns plain arrays, to be kept on disk."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from bs_server.design.codebook import (
    Update,
    clusters_from_scores,
    design_codebook,
    lloyd_codebook,
    single_entry,
)
from bs_server.design.diagnostics import doubts_about_result
from bs_server.design.fitting import fit_checked
from bs_server.design.model import FeedbackModel
from bs_server.design.prior import fit_prior
from bs_server.design.refining import with_refinement
from bs_server.design.settings import MOST_SUBBANDS, FitOptions, Scheme, check_settings
from common.channels.grids import bands_of, evenly_spaced, folded, thinned
from common.errors import warn
from common.gmm.estimator import estimate_gmm
from common.gmm.full import FullMixture, fit_full, sample_covariance
from common.gmm.kronecker import KroneckerMixture, split_bits
from common.gmm.two_stage import fit_kronecker
from common.link.names import Link
from common.mimo.antennas import Panel, parse_array
from common.mimo.hermitian import adjoint, gram
from common.mimo.pilots import cell_beams, dft_pilots, noise_variance
from common.nr.virtual_array import VirtualArray, virtual_array
from common.protocol.wire import pack_gmm
from common.types import Complex, Real, no_progress
from gmmfb.fitting.disk_cache import Arrays
from gmmfb.fitting.training import SchemeTraining, Training
from gmmfb.rng import stream

_QUICK_TERMINALS = 30  # For each entry, of an index that only starts longer reports.


def named_dft_pilots(panel: Panel, count: int, pilot_set: str) -> Complex:
    """Return the pilots of a `pilot_set` such as `even` or `first:4x2`."""
    columns, _, split = pilot_set.partition(":")
    sizes = parse_array(split) if split else None
    return dft_pilots(
        panel.sizes, count, sizes, "first" if columns == "first" else "even", panel.order
    )


def all_port_pilots(panel: Panel) -> Complex:
    """Return the cell's pilots on all ports, (n_tx, n_tx)."""
    return dft_pilots(panel.sizes, panel.n_tx, element_order=panel.order)


def fit_cell_beams(training: Training) -> Arrays:
    """Find all the cell's beams, strongest first."""
    return {"beams": cell_beams(training.train_bands, training.panel.n_tx)}


def beam_pilots(training: Training, beams: int | None) -> Complex:
    """Return the cell's strongest beams, (n_tx, beams); or for None or all, DFT pilots."""
    if beams in (None, training.panel.n_tx):
        return all_port_pilots(training.panel)
    return training.fit(fit_cell_beams)["beams"][:, :beams]


def named_pilots(training: Training, count: int, pilot_set: str) -> Complex:
    """Return the pilots of a `pilot_set` that is not learned."""
    if pilot_set == "cell":
        return training.fit(fit_cell_beams)["beams"][:, :count]
    return named_dft_pilots(training.panel, count, pilot_set)


def nr_array(training: Training, ports: int | None) -> VirtualArray | None:
    """Return NR's smaller array of so many ports, or None if those are all."""
    if ports is None or ports == training.panel.n_tx:
        return None
    channel = training.fit(fit_usual_channel)["channel"]
    return virtual_array(training.panel, ports, adjoint(channel) @ channel)


def fit_estimator(training: Training) -> Arrays:
    """Fit the prior that a refinement of the same uplink carries."""
    return vars(fit_prior(training.train_bands))


def fit_usual_channel(training: Training) -> Arrays:
    """Find the channel (n_tx, n_tx) whose `H^H H` is the cell's mean, strongest row first."""
    rows = _bands(training).reshape(-1, training.panel.n_tx)
    n_rx = training.train.shape[1]
    values, vectors = np.linalg.eigh(gram(rows).astype(complex) * n_rx / len(rows))
    return {"channel": adjoint(vectors * np.sqrt(np.maximum(values, 0)))[::-1]}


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


def mixture_of(training: SchemeTraining) -> KroneckerMixture | FullMixture:
    """Return the mixture of a point."""
    arrays = training.fit(fit_mixture, bits=training.point.bits, kind=training.point.mixture)
    parameters = {name: values for name, values in arrays.items() if name != "scores"}
    if "covariances" in parameters:
        return FullMixture(**parameters)
    return KroneckerMixture(**parameters)


def mixture_estimates(
    mixture: KroneckerMixture | FullMixture, observations: Complex, pilots: Complex, noise: float
) -> Complex:
    """Estimate channels from observations (samples, n_rx, n_p), under either kind of mixture."""
    if isinstance(mixture, FullMixture):
        return mixture.estimate(observations, pilots, noise)
    return estimate_gmm(mixture, observations, pilots, noise)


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


def model_settings(training: SchemeTraining) -> dict[str, Any]:
    """Return the settings of `fit_model` that a point gives."""
    point = training.point
    return {
        "bits": point.bits,
        "pilots": point.pilots,
        "snr_db": training.levels,
        "link": point.link,
    }


def fit_model(
    training: Training,
    scheme: Scheme,
    bits: int,
    pilots: int,
    pilot_set: str,
    snr_db: tuple[float, ...],
    link: Link,
    is_quick: bool = False,
) -> Arrays:
    """Run the service's own fit. `pilot_set` is `learned`, or names pilots to keep."""
    count_or_matrix = (
        pilots if pilot_set == "learned" else named_pilots(training, pilots, pilot_set)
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
    if is_quick:
        grid = grid[evenly_spaced(len(grid), min(len(grid), _QUICK_TERMINALS * 2**bits))]
    settings = replace(check_settings(grid.shape, options), is_quick=is_quick)
    model = fit_checked(grid, settings, no_progress, are_channels_checked=True)
    for doubt in () if is_quick else doubts_about_result(model.description):
        warn(doubt)
    return model.to_arrays()


def shared_model(
    training: SchemeTraining, fit: Callable[..., Arrays], **more: Any
) -> FeedbackModel:
    """Return the result of a fit as one object for all points, which then share its tables."""
    settings = model_settings(training) | more
    return training.memo.once(
        ("model", fit.__name__, repr(settings), training.seed),
        lambda: FeedbackModel.from_arrays(training.fit(fit, **settings)),
    )


def model_of(training: SchemeTraining, scheme: Scheme, pilot_set: str) -> FeedbackModel:
    """Return the service's model of a scheme, fitted for a point."""
    return shared_model(training, fit_model, scheme=scheme, pilot_set=pilot_set)


def pilots_of(training: SchemeTraining) -> Complex:
    """Return the pilots that a point's `pilot_set` names, (n_tx, n_p)."""
    point = training.point
    if point.pilot_set == "learned":
        return model_of(training, "tuned", "learned").gmm.pilots
    return named_pilots(training, point.pilots, point.pilot_set)


def fit_refined(
    training: Training, use: Any, layers: int | None, beams: int | None, **settings: Any
) -> Arrays:
    """Add a refinement to the `tuned` model of the same settings, for pilots on those beams."""
    plain = FeedbackModel.from_arrays(
        training.fit(fit_model, scheme="tuned", pilot_set="learned", **settings)
    )
    # As in the service's fit, the index is chosen from the tuned pilots within those of a burst.
    pilots = beam_pilots(training, beams)
    power = np.mean(np.abs(training.fit(fit_usual_channel)["channel"] @ pilots) ** 2)
    power *= training.panel.n_tx / training.train.shape[1]
    gmm = replace(plain.gmm.behind(pilots), pilot_power=float(f"{power:.3g}"))
    description = plain.description.model_copy(
        update={"pilots": pilots.shape[1], "download_bytes": len(pack_gmm(gmm))}
    )
    plain = replace(plain, gmm=gmm, description=description)
    rng = stream(training.seed, "refinement")
    return with_refinement(plain, training.train_bands, use, layers, rng).to_arrays()
