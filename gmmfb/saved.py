"""Score a model that was fitted before, as `compare` scores a method."""

from dataclasses import replace
from typing import Any

from bs_server.design.model import FeedbackModel
from common.channels.reader import ChannelSet
from common.channels.structure import doubt_about_layout
from common.errors import InvalidInputError, warn
from common.mimo.antennas import Panel
from common.protocol.chain import coded_size
from common.protocol.index import further_size
from gmmfb.api import Workplace, tabulate
from gmmfb.channels.dataset import Dataset
from gmmfb.channels.sources import Recorded
from gmmfb.fitting.training import TrainingData
from gmmfb.progress import ProgressCallbacks
from gmmfb.reporting.comparison import Comparison
from gmmfb.schemes.built_in import BuiltIn
from gmmfb.schemes.registry import SchemeName
from gmmfb.schemes.service import Differential, OneByte, Refined


def _method(model: FeedbackModel, report_bytes: int | None, differential: bool) -> SchemeName:
    if differential:
        coded_size(report_bytes, model.gmm.bits)
    scheme: BuiltIn
    if further_size(report_bytes, model.gmm.bits):
        model.refining()  # Refuses a model that has none.
        name = SchemeName("differential" if differential else "refined")
        scheme = (Differential if differential else Refined)(model=model)
    else:
        name = SchemeName(model.description.scheme)
        scheme = OneByte("gmm", model=model)
    name.method = replace(scheme.as_method(name), is_built_in=True)
    return name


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
    fixed = {
        "kind": "compare",
        "methods": [_method(model, settings["report_bytes"], differential)],
        "link": model.link,
        "bits": 1,
    }
    if not further_size(settings["report_bytes"], model.gmm.bits):  # The index has one size.
        fixed["report_bytes"] = None
    data = Dataset(TrainingData(grid, panel), Recorded(grid), eigenvectors=found.eigenvectors)
    return tabulate(data, settings | fixed, Workplace(), watch)
