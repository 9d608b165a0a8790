"""Score the reports that a base station recorded, with the models that it holds."""

import tempfile
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from bs_server import FeedbackModel
from common import GmmFeedbackWarning, normalized_se
from common.types import Complex, Real
from mt_client import Operator
from mt_client.fleet import Recorded


def download_model(operator: Operator, model: str) -> FeedbackModel:
    """Fetch a whole model from the base station."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "model.npz"
        operator.export_model(model, path)
        return FeedbackModel.load(path)


def recorded_nse(operator: Operator, bands: Complex, recorded: Sequence[Recorded]) -> Real:
    """Return the nSE of each recorded report on the band that it was for."""
    models = {
        name: download_model(operator, name) for name in {report.model for report in recorded}
    }

    def nse(report: Recorded) -> float:
        model = models[report.model]
        _, further = model.split(report.body)
        if further:
            precoders = model.subband_precoders(report.body, report.snr_db)
        else:  # An index serves any number of subbands, not only the model's.
            precoders = model.precoder(report.body, report.snr_db)
        return normalized_se(bands[report.channel, None], precoders[None], report.snr_db)[0]

    # The terminals have already warned of an SNR that is far from the model's.
    with warnings.catch_warnings(action="ignore", category=GmmFeedbackWarning):
        return np.array([nse(report) for report in recorded])
