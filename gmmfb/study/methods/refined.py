"""Refined reports on top of the tuned scheme's index. Every precoder is decoded from the body."""

from typing import Any

import numpy as np

from bs_server.design.model import FeedbackModel
from bs_server.design.refining import with_refinement
from bs_server.design.settings import check_refinement
from common.protocol.index import further_size, gain_level
from common.types import Complex
from gmmfb.study.case import Arrays, Case, Feedback, Sent, Training
from gmmfb.study.methods import fits
from gmmfb.study.methods.estimates import shared_estimates
from gmmfb.study.registry import method
from gmmfb.study.spec import Point
from mt_client.encoder import Encoder
from mt_client.refining import RefinedEncoder

_KEYS = ("report_bytes", "max_rank", "refine")
_REFINEMENT_STREAM = 5  # Beside the seed, so that it shares no draws with the index's fit.


def _settings(training: Training, point: Point) -> dict[str, Any]:
    """Check and return the use and the layers. As NR's, the rank is at most the channels'."""
    use = point.refine or ("multi-user" if point.in_loop else "single-user")
    _, n_rx, n_tx = training.train.shape
    layers = min(point.max_rank, n_rx, n_tx) if point.max_rank else None
    check_refinement(training.train_grid.shape, use, layers, point.link)
    further_size(point.report_bytes, point.bits)
    return {"use": use, "layers": layers}


def fit_refined(training: Training, use: Any, layers: int | None, **settings: Any) -> Arrays:
    """Add a refinement to the `tuned` model of the same settings."""
    plain = FeedbackModel.from_arrays(
        training.fit(fits.fit_model, scheme="tuned", pilot_set="learned", **settings)
    )
    rng = np.random.default_rng([training.seed, _REFINEMENT_STREAM])
    return with_refinement(plain, training.train_bands, use, layers, rng).to_arrays()


def _model(case: Case) -> FeedbackModel:
    settings = fits.model_settings(case) | _settings(case, case.point)
    return FeedbackModel.from_arrays(case.fit(fit_refined, **settings))


def _feedback(case: Case, model: FeedbackModel, estimates: Complex | None) -> Feedback:
    """Encode the estimates, or else the true channels, and decode the bodies."""
    encoder = RefinedEncoder(model.gmm, model.refining(), case.point.snr_db)
    size = case.point.report_bytes or 1
    known_bands = case.bands if estimates is None else estimates
    bodies = [encoder.encode_channel(band, size) for band in known_bands]

    decoded = [model.subband_precoders(body, case.point.snr_db) for body in bodies]
    rank = max(band.shape[2] for band in decoded)
    precoders = np.array(
        [np.pad(band, ((0, 0), (0, 0), (0, rank - band.shape[2]))) for band in decoded]
    )
    if estimates is None:
        pilot_powers = np.mean(np.abs(case.bands @ model.gmm.pilots) ** 2, axis=(1, 2, 3))
        gains = np.array([gain_level(power) for power in pilot_powers])
    else:  # As a `Terminal` measures them. Pilots on all ports also show it the model's own.
        measure = Encoder(model.gmm, case.point.snr_db).gain
        gains = np.array([measure(band) for band in case.observe_bands(model.gmm.pilots)])
    sent = Sent(model, bodies, gains, np.full(len(bodies), case.point.snr_db))
    return Feedback(precoders, 8 * size, estimates=estimates, sent=sent)


@method("refined-h", "Refined, h", keys=_KEYS, check=_settings)
def refined_h(case: Case) -> Feedback:
    """Send refined reports of the true channel."""
    model = _model(case)
    assert model.description.refinement is not None
    model.description.refinement.estimation_errors = []  # The scheduler need expect none.
    return _feedback(case, model, None)


@method("refined-y", "Refined, y", keys=_KEYS, check=_settings)
def refined_y(case: Case) -> Feedback:
    """Send refined reports of the channel that is estimated from pilots on all ports."""
    return _feedback(case, _model(case), shared_estimates(case))
