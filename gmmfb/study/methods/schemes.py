"""The service's own two schemes, through its own fit and encoder."""

import numpy as np

from bs_server.design.model import FeedbackModel
from bs_server.design.settings import Scheme
from common.protocol.index import pack_index
from common.types import Complex
from gmmfb.study.case import Case, Feedback, Sent
from gmmfb.study.methods import fits
from gmmfb.study.registry import method
from mt_client import Encoder


def model_of(case: Case, scheme: Scheme, pilot_set: str) -> FeedbackModel:
    point = case.point
    settings = {"bits": point.bits, "pilots": point.pilots, "snr_db": point.snr_db}
    return FeedbackModel.from_arrays(
        case.fit(fits.fit_model, scheme=scheme, pilot_set=pilot_set, **settings)
    )


def learned_pilots(case: Case) -> Complex:
    return model_of(case, "tuned", "learned").gmm.pilots


def plain_reports(case: Case, model: FeedbackModel) -> Feedback:
    """What terminals that hold the model's GMM report."""
    encoder, seen = Encoder(model.gmm, case.point.snr_db), case.observe_bands(model.gmm.pilots)
    indices = encoder.encode_batch(seen)
    bodies = [pack_index(index, model.gmm.bits) for index in indices]
    sent = Sent(model, bodies, np.array([*map(encoder.gain, seen)]))
    return Feedback(model.codebook()[indices], model.gmm.bits, sent=sent)


@method("gmm", "GMM")
def gmm(case: Case) -> Feedback:
    return plain_reports(case, model_of(case, "gmm", case.point.pilot_set))


@method("tuned", "Tuned")
def tuned(case: Case) -> Feedback:
    return plain_reports(case, model_of(case, "tuned", "learned"))


@method("tuned-fixed", "Tuned, fixed pilots")
def tuned_fixed(case: Case) -> Feedback:
    return plain_reports(case, model_of(case, "tuned", case.point.pilot_set))
