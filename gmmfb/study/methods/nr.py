"""What 5G NR does today. Every precoder is decoded from packed bits, which are what is counted."""

import contextlib
from collections.abc import Callable
from functools import partial

import numpy as np

from common.errors import InvalidInputError
from common.mimo.antennas import Panel
from common.nr.etype2 import ETypeII
from common.nr.ports import nr_panel
from common.nr.type1 import TypeI
from gmmfb.study.case import Case, Feedback, Training
from gmmfb.study.methods.estimates import shared_estimates
from gmmfb.study.registry import method
from gmmfb.study.spec import Point

_Make = Callable[[Training, Point, int], TypeI | ETypeII]


def is_defined(panel: Panel) -> bool:
    with contextlib.suppress(InvalidInputError):
        return bool(nr_panel(panel.sizes, panel.order, 4))
    return False


def _type1(by_subband: bool, training: Training, point: Point, subbands: int = 1) -> TypeI:
    rank, order = point.max_rank or 4, training.element_order
    return TypeI(
        training.array, subbands, subband_reports=by_subband, max_rank=rank, element_order=order
    )


def _etype2(training: Training, point: Point, subbands: int = 1) -> ETypeII:
    rank, order = point.max_rank or (2 if point.in_loop else 4), training.element_order
    return ETypeII(
        training.array, subbands, point.combination or 1, max_rank=rank, element_order=order
    )


def _feedback(make: _Make, from_pilots: bool, case: Case) -> Feedback:
    codebook = make(case, case.point, case.bands.shape[1])
    estimates = shared_estimates(case) if from_pilots else None
    reports = codebook.select(case.bands if estimates is None else estimates, case.point.snr_db)
    packed = [codebook.pack(report) for report in reports]  # type: ignore[arg-type]
    precoders = np.zeros((*case.bands.shape[:2], case.panel.n_tx, codebook.max_rank), np.complex64)
    for own, decoded in zip(precoders, map(codebook.decode, packed), strict=True):
        own[..., : decoded.shape[2]] = decoded
    return Feedback(precoders, np.array([*map(len, packed)]), estimates=estimates)


for _name, _label, _make, _keys in (
    ("nr-type1", "Type I", partial(_type1, False), ["max_rank"]),
    ("nr-type1-subband", "Type I subband", partial(_type1, True), ["max_rank"]),
    ("nr-etype2", "eType II", partial(_etype2), ["max_rank", "combination"]),
):
    for _source in "hy":
        method(f"{_name}-{_source}", f"{_label}, {_source}", keys=_keys, check=_make)(
            partial(_feedback, _make, _source == "y")
        )
