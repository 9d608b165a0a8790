"""What 5G NR does today. Every precoder is decoded from packed bits, which are what is counted."""

from typing import Any

from bs_server.design.scheduling.beliefs import SHARED_LAYERS
from common.errors import InvalidInputError
from common.link.names import MOST_LAYERS
from common.mimo.antennas import Panel
from common.nr.etype2 import ETypeII
from common.nr.ports import nr_panel
from common.nr.type1 import TypeI
from common.types import Complex
from gmmfb.methods.built_in import BuiltIn, from_both_sources
from gmmfb.methods.point import Point
from gmmfb.methods.registry import Method
from gmmfb.methods.training import SchemeTraining, Training


def is_defined(panel: Panel) -> bool:
    """Tell whether NR defines both of its codebooks for an array."""
    try:
        nr_panel(panel.sizes, panel.order, fewest_ports=4)
    except InvalidInputError:
        return False
    return True


class _Codebook(BuiltIn):
    """One of NR's codebooks. It keeps no state, and a terminal downloads nothing for it."""

    def _make(self, training: Training, point: Point, subbands: int) -> Any:
        raise NotImplementedError

    def check(self, training: Training, point: Point) -> None:
        self._make(training, point, subbands=1)

    def fit(self, training: SchemeTraining) -> None:
        self._codebook = self._make(training, training.point, training.subbands)
        self._options: dict[str, Any] = {"link": training.point.link}

    def encode_many(self, channels: Complex) -> list[str]:
        reports = self._codebook.select(channels, self.terminal_snr_db, **self._options)
        return [self._codebook.pack(report) for report in reports]

    def decode(self, body: str) -> Complex:
        return self._codebook.decode(body)

    def costs(self) -> dict[str, float | None]:
        return {"download_bytes": 0}


class _TypeI(_Codebook):
    keys = ("max_rank",)

    def __init__(self, from_pilots: bool, by_subband: bool) -> None:
        super().__init__(from_pilots)
        self._by_subband = by_subband

    def _make(self, training: Training, point: Point, subbands: int) -> TypeI:
        return TypeI(
            training.array,
            subbands,
            subband_reports=self._by_subband,
            max_rank=point.max_rank or MOST_LAYERS,
            element_order=training.element_order,
        )


class _ETypeII(_Codebook):
    keys = ("max_rank", "combination")

    def _make(self, training: Training, point: Point, subbands: int) -> ETypeII:
        # In a scheduled cell, its coefficients are better spent on the layers that share a slot.
        usual_rank = SHARED_LAYERS if point.in_loop else MOST_LAYERS
        return ETypeII(
            training.array,
            subbands,
            point.combination or 1,
            max_rank=point.max_rank or usual_rank,
            element_order=training.element_order,
            orthonormal=True,
        )

    def fit(self, training: SchemeTraining) -> None:
        super().fit(training)
        # Outside a scheduled cell, a study of one layer is usually one of the SGCS, for which the
        # plain selection is best.
        self._options["thorough"] = self._codebook.max_rank > 1 or training.point.in_loop


METHODS = {
    **from_both_sources("nr-type1", "Type I", _TypeI, by_subband=False),
    **from_both_sources("nr-type1-subband", "Type I by subband", _TypeI, by_subband=True),
    **from_both_sources("nr-etype2", "eType II", _ETypeII),
    "nr-y": Method(
        "NR at its best",
        members=("nr-etype2-y", "nr-type1-y", "nr-type1-subband-y"),
        keys=("max_rank", "combination"),
    ),
}
