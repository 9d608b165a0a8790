"""What 5G NR does today. Every precoder is decoded from packed bits, which are what is counted."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from bs_server.design.scheduling.beliefs import SHARED_LAYERS
from common.errors import InvalidInputError
from common.link.names import MOST_LAYERS
from common.mimo.antennas import Panel
from common.nr.etype2 import ETypeII
from common.nr.ports import nr_panel
from common.nr.type1 import TypeI
from gmmfb.study.case import Case, Feedback, Training
from gmmfb.study.methods.estimates import shared_estimates
from gmmfb.study.registry import method
from gmmfb.study.spec import Point

_MakeCodebook = Callable[..., Any]


def is_defined(panel: Panel) -> bool:
    """Tell whether NR defines both of its codebooks for an array."""
    try:
        nr_panel(panel.sizes, panel.order, fewest_ports=4)
    except InvalidInputError:
        return False
    return True


def _type1(by_subband: bool, training: Training, point: Point, subbands: int = 1) -> TypeI:
    return TypeI(
        training.array,
        subbands,
        subband_reports=by_subband,
        max_rank=point.max_rank or MOST_LAYERS,
        element_order=training.element_order,
    )


def _etype2(training: Training, point: Point, subbands: int = 1) -> ETypeII:
    # In a scheduled cell, its coefficients are better spent on the layers that can share a slot.
    usual_rank = SHARED_LAYERS if point.in_loop else MOST_LAYERS
    return ETypeII(
        training.array,
        subbands,
        point.combination or 1,
        max_rank=point.max_rank or usual_rank,
        element_order=training.element_order,
        orthonormal=True,
    )


def _feedback(make_codebook: _MakeCodebook, from_pilots: bool, case: Case) -> Feedback:
    samples, subbands = case.bands.shape[:2]
    codebook = make_codebook(case, case.point, subbands)
    estimates = shared_estimates(case) if from_pilots else None
    known_bands = case.bands if estimates is None else estimates
    options: dict[str, Any] = {"link": case.point.link}
    if isinstance(codebook, ETypeII):
        # A study of one layer is usually one of the SGCS, for which the plain selection is best.
        options["thorough"] = codebook.max_rank > 1
    reports = codebook.select(known_bands, case.point.snr_db, **options)

    precoders = np.zeros((samples, subbands, case.panel.n_tx, codebook.max_rank), np.complex64)
    sizes = np.zeros(samples, int)
    for sample, report in enumerate(reports):
        bits = codebook.pack(report)
        sizes[sample] = len(bits)
        precoders[sample, ..., : report.rank] = codebook.decode(bits)
    return Feedback(precoders, sizes, estimates=estimates)


def _register(name: str, label: str, make_codebook: _MakeCodebook, keys: list[str]) -> None:
    """Register a codebook twice: on the true channel (h), and on pilots (y)."""
    for source, from_pilots in (("h", False), ("y", True)):
        register = method(f"{name}-{source}", f"{label}, {source}", keys=keys, check=make_codebook)
        register(partial(_feedback, make_codebook, from_pilots))


_register("nr-type1", "Type I", partial(_type1, False), ["max_rank"])
_register("nr-type1-subband", "Type I subband", partial(_type1, True), ["max_rank"])
_register("nr-etype2", "eType II", _etype2, ["max_rank", "combination"])
