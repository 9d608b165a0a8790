"""Score a model that was fitted before, as `compare` scores a method."""

import copy
from dataclasses import replace
from typing import Any, Self

from bs_server.design.model import FeedbackModel
from common.channels.reader import ChannelSet
from common.channels.structure import doubt_about_layout
from common.errors import InvalidInputError, warn
from common.mimo.antennas import Panel
from common.mimo.estimator import CovarianceMemory
from common.protocol.chain import coded_size
from common.protocol.index import further_size
from common.types import Complex
from gmmfb.api import Workplace, tabulate
from gmmfb.channels.dataset import Dataset
from gmmfb.channels.sources import Recorded
from gmmfb.fitting.training import TrainingData
from gmmfb.parts.registry import CarriedName
from gmmfb.progress import ProgressCallbacks
from gmmfb.reporting.comparison import Comparison
from gmmfb.schemes.built_in import BuiltIn
from gmmfb.schemes.service import Differential, OneByte, Refined
from gmmfb.terminal.estimator import ChannelEstimator
from mt_client.cache import shared_refiner


class _ModelEstimator(ChannelEstimator):
    """The pilots of a model, and the estimator that a `Terminal` runs on them."""

    name = "model"

    def __init__(self, model: FeedbackModel) -> None:
        self._model = model
        self._memory = CovarianceMemory()

    def copy_for_terminal(self, snr_db: float) -> Self:
        copied = copy.copy(self)
        copied._memory = CovarianceMemory()
        return copied

    def cell_pilots(self, slot: int) -> Complex:
        return self._model.gmm.pilots[None]

    def estimate(self, observation: Complex, pilots: Complex, noise_variance: float) -> Complex:
        refiner = shared_refiner(self._model.gmm, self._model.refining(), self.terminal_snr_db)
        return refiner.estimate(observation, self._memory)


def _parts(model: FeedbackModel, report_bytes: int | None, differential: bool) -> dict[str, Any]:
    """Return the settings that run a model's reports of some size."""
    if differential:
        coded_size(report_bytes, model.gmm.bits)
    scheme: BuiltIn = OneByte("gmm", model=model)
    name = CarriedName(model.description.scheme)
    settings: dict[str, Any] = {"report_bytes": None}  # The index has one size.
    if further_size(report_bytes, model.gmm.bits):
        model.refining()  # Refuses a model that has none.
        name = CarriedName("differential" if differential else "refined")
        scheme = (Differential if differential else Refined)(model=model)
        settings = {"estimator": _ModelEstimator(model)}
    name.entry = replace(scheme.as_method(name, "red", "o"), is_built_in=True)
    return settings | {"methods": [name]}


def score_model(
    model: FeedbackModel,
    found: ChannelSet,
    differential: bool,
    settings: dict[str, Any],
    watch: ProgressCallbacks,
) -> Comparison:
    """Let terminals on a file's downlink channels report under a model.

    Args:
        model: any saved one.
        found: the channels.
        differential: longer reports build on each other.
        settings: a sweep's `snr_db`, `median_snr_db`, `report_bytes`, `warm_up` and `seeds`.
            Without an SNR, the model's own is taken.
        watch: for the progress.
    """
    description = model.description
    grid = found.grid
    if grid.shape[3:] != (description.n_rx, description.n_tx):
        raise InvalidInputError(
            f"the channels are (n_rx, n_tx) = {grid.shape[3:]}, but the model is for "
            f"{(description.n_rx, description.n_tx)}; use a file of its cell, and check the axes"
        )
    panel = Panel.of(description.array, description.element_order)
    if doubt := doubt_about_layout(grid, panel):
        warn(doubt)
    if settings["snr_db"] is None and settings["median_snr_db"] is None:
        if description.median_snr_db is None:
            settings = settings | {"snr_db": model.snr_db[0]}
        else:
            settings = settings | {"median_snr_db": description.median_snr_db}
    # Nothing is fitted, so the channels stand in for a training set, and for one of any size.
    fixed = {"kind": "compare", "link": model.link, "bits": 1}
    fixed |= _parts(model, settings["report_bytes"], differential)
    data = Dataset(TrainingData(grid, panel), Recorded(grid), eigenvectors=found.eigenvectors)
    return tabulate(data, settings | fixed, Workplace(), watch)
