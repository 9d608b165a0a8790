"""What 5G NR does today. Every precoder is decoded from packed bits, which are what is counted."""

import copy
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Self

from bs_server.design.scheduling.beliefs import SHARED_LAYERS
from common.errors import InvalidInputError
from common.link.names import MOST_LAYERS
from common.mimo.antennas import Panel
from common.nr.etype2 import ETypeII
from common.nr.ports import nr_panel
from common.nr.type1 import TypeI
from common.types import Complex
from gmmfb.study.case import Case, Feedback, SchemeTraining, Training
from gmmfb.study.methods.estimates import SOURCES
from gmmfb.study.registry import method
from gmmfb.study.scheme import Body, Scheme
from gmmfb.study.scheme_runs import run_scheme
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


class _Codebook(Scheme):
    """One of NR's codebooks. It keeps no state, and a terminal downloads nothing for it."""

    def __init__(self, make_codebook: _MakeCodebook, subbands: int) -> None:
        self._make_codebook = make_codebook
        self._subbands = subbands

    def __deepcopy__(self, copied: object) -> Self:
        return copy.copy(self)  # Terminals can share a codebook.

    def fit(self, training: SchemeTraining) -> None:
        self._codebook = self._make_codebook(training, training.point, self._subbands)
        self._options: dict[str, Any] = {"link": training.point.link}
        if isinstance(self._codebook, ETypeII):
            # Outside a scheduled cell, a study of one layer is usually one of the SGCS, for which
            # the plain selection is best.
            self._options["thorough"] = self._codebook.max_rank > 1 or training.point.in_loop

    def encode_many(self, channels: Complex) -> Sequence[Body]:
        reports = self._codebook.select(channels, self.terminal_snr_db, **self._options)
        return [self._codebook.pack(report) for report in reports]

    def encode(self, channel: Complex) -> Body:
        return self.encode_many(channel[None])[0]

    def decode(self, body: str) -> Complex:
        return self._codebook.decode(body)

    def download_bytes(self) -> int:
        return 0


def _feedback(make_codebook: _MakeCodebook, from_pilots: bool, case: Case) -> Feedback:
    estimates = case.estimate_bands() if from_pilots else None
    return run_scheme(_Codebook(make_codebook, case.bands.shape[1]), case, estimates).feedback


def _register(name: str, label: str, make_codebook: _MakeCodebook, keys: list[str]) -> None:
    """Register a codebook twice: on the true channel (h), and on pilots (y)."""
    for suffix, (source, from_pilots) in SOURCES.items():
        register = method(f"{name}-{suffix}", f"{label}, {source}", keys=keys, check=make_codebook)
        register(partial(_feedback, make_codebook, from_pilots))


_register("nr-type1", "Type I", partial(_type1, False), ["max_rank"])
_register("nr-type1-subband", "Type I by subband", partial(_type1, True), ["max_rank"])
_register("nr-etype2", "eType II", _etype2, ["max_rank", "combination"])
