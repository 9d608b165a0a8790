"""The service's own two schemes, through its own fit and encoder."""

import time

import numpy as np

from bs_server.design.model import FeedbackModel
from bs_server.design.settings import Scheme
from common.protocol.index import pack_index
from common.protocol.wire import pack_gmm
from common.types import Complex
from gmmfb.study.case import Case, Feedback, Sent
from gmmfb.study.methods import fits
from gmmfb.study.registry import method
from mt_client import Encoder

_TIMED_REPORTS = 20


def model_of(case: Case, scheme: Scheme, pilot_set: str) -> FeedbackModel:
    """Return the service's model of a scheme, fitted for the case's point."""
    arrays = case.fit(
        fits.fit_model, scheme=scheme, pilot_set=pilot_set, **fits.model_settings(case)
    )
    return FeedbackModel.from_arrays(arrays)


def learned_pilots(case: Case) -> Complex:
    """Return the pilots that the `tuned` scheme learns at the case's point."""
    return model_of(case, "tuned", "learned").gmm.pilots


def plain_reports(case: Case, model: FeedbackModel) -> Feedback:
    """Return what terminals that hold the model's GMM report."""
    encoder = Encoder(model.gmm, case.point.snr_db)
    observations = case.observe_bands(model.gmm.pilots)
    indices = encoder.encode_batch(observations)
    bodies = [pack_index(index, model.gmm.bits) for index in indices]
    gains = np.array([encoder.gain(band) for band in observations])
    sent = Sent(model, bodies, gains, np.full(len(bodies), case.point.snr_db))

    started = time.thread_time()
    timed = [encoder.scores(observation).argmax() for observation in observations[:_TIMED_REPORTS]]
    seconds = (time.thread_time() - started) / len(timed)
    return Feedback(
        model.codebook(case.point.snr_db)[indices],
        model.gmm.bits,
        sent=sent,
        download_bytes=len(pack_gmm(model.gmm)),
        encode_seconds=seconds,
    )


@method("gmm", "GMM")
def gmm(case: Case) -> Feedback:
    """Send the index of the paper's scheme."""
    return plain_reports(case, model_of(case, "gmm", case.point.pilot_set))


@method("tuned", "Tuned")
def tuned(case: Case) -> Feedback:
    """Send the index of the scheme whose mixture, pilots and entries are trained for rate."""
    return plain_reports(case, model_of(case, "tuned", "learned"))


@method("tuned-fixed", "Tuned, fixed pilots")
def tuned_fixed(case: Case) -> Feedback:
    """Send the index of the tuned scheme, with the point's pilots and not learned ones."""
    return plain_reports(case, model_of(case, "tuned", case.point.pilot_set))
