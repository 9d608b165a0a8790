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
from mt_client.refining import RefinedEncoder

_KEYS = ("report_bytes", "max_rank", "refine")


def _settings(training: Training, point: Point) -> dict[str, Any]:
    """The use and the layers. Like NR's, the rank is no higher than the channels'."""
    use = point.refine or ("multi-user" if point.in_loop else "single-user")
    layers = point.max_rank and min(point.max_rank, *training.train.shape[1:])
    check_refinement(training.train_grid.shape, use, layers)
    further_size(point.report_bytes, point.bits)
    return {"use": use, "layers": layers}


def fit_refined(training: Training, use: Any, layers: int | None, **settings: Any) -> Arrays:
    plain = FeedbackModel.from_arrays(
        training.fit(fits.fit_model, scheme="tuned", pilot_set="learned", **settings)
    )
    rng = np.random.default_rng([training.seed, 5])
    return with_refinement(plain, training.train_bands, use, layers, rng).to_arrays()


def _model(case: Case) -> FeedbackModel:
    point = case.point
    settings = {"bits": point.bits, "pilots": point.pilots, "snr_db": point.snr_db}
    return FeedbackModel.from_arrays(case.fit(fit_refined, **settings, **_settings(case, point)))


def _feedback(case: Case, model: FeedbackModel, estimates: Complex | None) -> Feedback:
    encoder, size = (
        RefinedEncoder(model.gmm, model.refining(), case.point.snr_db),
        case.point.report_bytes or 1,
    )
    known = case.bands if estimates is None else estimates
    bodies = [encoder.encode_channel(band, size) for band in known]
    decoded = [model.subband_precoders(body) for body in bodies]
    rank = max(one.shape[2] for one in decoded)
    precoders = np.array(
        [np.pad(one, ((0, 0), (0, 0), (0, rank - one.shape[2]))) for one in decoded]
    )
    gains = np.array(
        [*map(gain_level, np.mean(np.abs(known @ model.gmm.pilots) ** 2, axis=(1, 2, 3)))]
    )
    return Feedback(precoders, 8 * size, estimates=estimates, sent=Sent(model, bodies, gains))


@method("refined-h", "Refined, h", keys=_KEYS, check=_settings)
def refined_h(case: Case) -> Feedback:
    return _feedback(case, _model(case), None)


@method("refined-y", "Refined, y", keys=_KEYS, check=_settings)
def refined_y(case: Case) -> Feedback:
    return _feedback(case, _model(case), shared_estimates(case))
