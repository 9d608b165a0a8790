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
    with tempfile.TemporaryDirectory() as folder:
        operator.export_model(model, path := Path(folder) / "model.npz")
        return FeedbackModel.load(path)


def recorded_nse(operator: Operator, bands: Complex, recorded: Sequence[Recorded]) -> Real:
    """The nSE of each recorded report on the band that it was for."""
    models = {model: download_model(operator, model) for model in {one.model for one in recorded}}

    def nse(one: Recorded) -> float:
        model = models[one.model]
        precoders = (model.subband_precoders if model.split(one.body)[1] else model.precoder)(
            one.body, one.snr_db
        )
        return normalized_se(bands[one.channel, None], precoders[None], one.snr_db)[0]

    with warnings.catch_warnings(action="ignore", category=GmmFeedbackWarning):  # Terminals told.
        return np.array([*map(nse, recorded)])
