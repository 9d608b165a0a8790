"""Score the reports that a base station recorded, with the models that it holds."""

import tempfile
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bs_server import FeedbackModel
from common import GmmFeedbackWarning, normalized_se, throughput
from common.link.merit import layer_counts
from common.link.names import MOST_LAYERS
from common.types import Complex, Real
from mt_client import Operator
from mt_client.fleet import Recorded


def download_model(operator: Operator, model: str) -> FeedbackModel:
    """Fetch a whole model from the base station."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "model.npz"
        operator.export_model(model, path)
        return FeedbackModel.load(path)


class Scores(NamedTuple):
    """Each band's nSE, and its throughput in bit/s/Hz: NaN if it has too many layers for NR."""

    nse: Real
    throughput: Real


def score(bands: Complex, precoders: Complex, snr_db: float) -> Scores:
    """Score bands under one precoder for all, or under one for each band and subband."""
    nse = normalized_se(bands, precoders, snr_db)
    if layer_counts(precoders[None]).max() > MOST_LAYERS:
        return Scores(nse, np.full(len(nse), np.nan))
    return Scores(nse, throughput(bands, precoders, snr_db))


def recorded_scores(operator: Operator, bands: Complex, recorded: Sequence[Recorded]) -> Scores:
    """Score each recorded report on the band that it was for."""
    models = {
        name: download_model(operator, name) for name in {report.model for report in recorded}
    }

    def score_report(report: Recorded) -> Scores:
        model = models[report.model]
        _, further = model.split(report.body)
        if further:
            precoders = model.subband_precoders(report.body, report.snr_db)[None]
        else:  # An index serves any number of subbands, not only the model's.
            precoders = model.precoder(report.body, report.snr_db)
        return score(bands[report.channel, None], precoders, report.snr_db)

    # The terminals have already warned of an SNR that is far from the model's.
    with warnings.catch_warnings(action="ignore", category=GmmFeedbackWarning):
        return Scores(*np.hstack([score_report(report) for report in recorded]))
