"""What 5G NR does today. Every precoder is decoded from packed bits, which are what is counted."""

import math
from functools import partial
from typing import Any, ClassVar

import numpy as np

from bs_server.design.scheduling.beliefs import SHARED_LAYERS
from common.errors import InvalidInputError
from common.link.names import MOST_LAYERS
from common.mimo.antennas import Panel
from common.mimo.hermitian import orthonormal_columns, times
from common.mimo.predictor import check_ahead
from common.nr.doppler import Doppler
from common.nr.etype2 import ETypeII
from common.nr.ports import MOST_QUALITY_SUBBANDS, nr_panel, precoders_per_subband
from common.nr.portsel import PORT_COUNTS, PortSelection
from common.nr.portsel_pilots import uplink_pilots
from common.nr.type1 import TypeI
from common.nr.virtual_array import FEWEST_PORTS_AT_HALF_DENSITY, VirtualArray
from common.types import Complex
from gmmfb.config.settings import Point
from gmmfb.fitting import fits
from gmmfb.fitting.training import SchemeTraining, Training
from gmmfb.schemes import operations
from gmmfb.schemes.built_in import BuiltIn, from_both_sources
from gmmfb.schemes.registry import Method, Style

_USUAL_INTERVALS = 4
_USUAL_SELECTED_PORTS = 32  # Each terminal needs its own, so Release 19's 64 seldom pay.


def is_defined(panel: Panel) -> bool:
    """Tell whether NR defines both of its codebooks for an array."""
    try:
        nr_panel(panel.sizes, panel.order, fewest_ports=4)
    except InvalidInputError:
        return False
    return True


def _in_groups(channels: Complex, width: int) -> Complex:
    """Stand for every `width` subbands by the strongest modes of their mean covariance."""
    *terminals, subbands, n_rx, n_tx = channels.shape
    groups = math.ceil(subbands / width)
    # The last group may be short, and is filled with its last subband.
    members = np.minimum(np.arange(groups * width), subbands - 1)
    stacked = channels[..., members, :, :].reshape(*terminals, groups, width * n_rx, n_tx)
    _, values, rows = np.linalg.svd(stacked, full_matrices=False)
    return (values[..., None] * rows)[..., :n_rx, :] / width**0.5


class _Codebook(BuiltIn):
    """One of NR's codebooks. A terminal downloads nothing for it.

    If the band has more subbands than NR has precoders, neighbouring subbands share one.
    """

    keys: ClassVar[tuple[str, ...]] = ("max_rank", "combination")
    scales_with_snr = True

    def _make(self, panel: Panel, point: Point, subbands: int) -> Any:
        raise NotImplementedError

    def _most_precoders(self, point: Point) -> float:
        """Return the most precoders over the band that NR has for a point."""
        return math.inf

    def _max_rank(self, point: Point) -> int:
        # In a scheduled cell, coefficients are better spent on the layers that share a slot.
        return point.max_rank or (SHARED_LAYERS if point.in_loop else MOST_LAYERS)

    def _virtual_array(self, training: Training, point: Point) -> VirtualArray | None:
        """Return the smaller array that a point's pilots stand for, if they are fewer than all."""
        nr_panel(training.array, training.element_order, fewest_ports=2)
        return fits.nr_array(training, point.pilot_beams)

    def _set_up(self, training: Training, point: Point, subbands: int) -> tuple[int, Any]:
        """Return how many subbands share a precoder, and the codebook."""
        width = max(math.ceil(subbands / self._most_precoders(point)), 1)
        virtual = self._virtual_array(training, point)
        panel = Panel(virtual.sizes) if virtual else training.panel
        ports = point.pilot_beams or panel.n_tx
        if point.pilot_density < 1 and ports < FEWEST_PORTS_AT_HALF_DENSITY:
            raise InvalidInputError(
                f"NR has a density of 0.5 only from {FEWEST_PORTS_AT_HALF_DENSITY} ports on, and "
                f"{point.method} has {ports}; give pilot_density=1, or more ports"
            )
        return width, self._make(panel, point, math.ceil(subbands / width))

    def check(self, training: Training, point: Point) -> None:
        self._set_up(training, point, training.train_grid.shape[2])

    def fit(self, training: SchemeTraining) -> None:
        super().fit(training)
        self._width, self._codebook = self._set_up(training, training.point, training.subbands)
        self._options: dict[str, Any] = {"link": training.point.link}
        virtual = self._virtual_array(training, training.point)
        self._weights = virtual.weights.astype(np.complex64) if virtual else None

    def encode_many(self, channels: Complex) -> list[str]:
        channels = np.asarray(channels)
        if self._weights is not None:
            channels = times(channels, self._weights)
        if self._width > 1:
            channels = _in_groups(channels, self._width)
        reports = self._codebook.select(channels, self.terminal_snr_db, **self._options)
        return [self._codebook.pack(report) for report in reports]

    def decode(self, body: str) -> Complex:
        precoders = self._codebook.decode(body)
        if self._weights is not None:
            precoders = self._weights @ precoders.astype(np.complex64)
        if self._width == 1:
            return precoders
        return precoders[..., np.arange(self.band_shape[0]) // self._width, :, :]

    def as_method(self, label: str, colour: str, marker: str, **more: Any) -> Method:
        return super().as_method(label, colour, marker, **{"has_nr_array": True} | more)

    def _operations(self, shape: tuple[int, ...]) -> float:
        raise NotImplementedError

    def download_bytes(self) -> int:
        return 0

    def parameter_count(self) -> int:
        return 0

    def encode_flops(self) -> float:
        _, n_rx, n_tx = self.band_shape
        ports = n_tx if self._weights is None else self._weights.shape[1]
        return self._operations((self._codebook.subbands, n_rx, ports))


class _TypeI(_Codebook):
    keys = ("max_rank",)

    def __init__(self, observes: str, by_subband: bool = False) -> None:
        super().__init__(observes)
        self._by_subband = by_subband

    def _most_precoders(self, point: Point) -> float:
        return MOST_QUALITY_SUBBANDS if self._by_subband else math.inf

    def _make(self, panel: Panel, point: Point, subbands: int) -> TypeI:
        return TypeI(
            panel.sizes,
            subbands,
            subband_reports=self._by_subband,
            max_rank=point.max_rank or MOST_LAYERS,
            element_order=panel.order,
        )

    def _operations(self, shape: tuple[int, ...]) -> float:
        ranks = range(1, self._codebook.max_rank + 1)
        entries = [rank for rank in ranks for _ in self._codebook.codewords(rank)]
        return operations.codebook_search(shape, entries)


class _ETypeII(_Codebook):
    keys: ClassVar[tuple[str, ...]] = ("max_rank", "combination", "combining")
    _first_with_six_beams = 7  # These combinations need R = 1, and have at most two layers.

    def _most_layers(self, point: Point) -> int:
        return 2 if (point.combination or 1) >= self._first_with_six_beams else MOST_LAYERS

    def as_method(self, label: str, colour: str, marker: str, **more: Any) -> Method:
        return super().as_method(label, colour, marker, most_layers=self._most_layers, **more)

    def _most_precoders(self, point: Point) -> float:
        has_six_beams = (point.combination or 1) >= self._first_with_six_beams
        return MOST_QUALITY_SUBBANDS * (1 if has_six_beams else 2)

    def _shared_arguments(self, panel: Panel, point: Point, subbands: int) -> dict[str, Any]:
        return {
            "array": panel.sizes,
            "subbands": subbands,
            "combination": point.combination or 1,
            "max_rank": self._max_rank(point),
            "element_order": panel.order,
            "orthonormal": True,
            "precoders_per_subband": precoders_per_subband(subbands),
        }

    def _make(self, panel: Panel, point: Point, subbands: int) -> ETypeII | Doppler:
        return ETypeII(**self._shared_arguments(panel, point, subbands))

    def fit(self, training: SchemeTraining) -> None:
        super().fit(training)
        # Outside a scheduled cell, a study of one layer is usually one of the SGCS, for which the
        # plain selection is best.
        self._options["thorough"] = self._codebook.max_rank > 1 or training.point.in_loop
        self._options["combining"] = bool(training.point.combining)

    def _operations(self, shape: tuple[int, ...]) -> float:
        engine = self._codebook._engine
        sizing = engine._sizings[-1]
        grid_beams = math.prod(engine._bases.shape[:2])
        return operations.type2(shape, sizing.beams, grid_beams, sizing.rank, sizing.intervals)


class _Doppler(_ETypeII):
    """Its intervals share the report period, and it predicts the middle of each."""

    keys = ("max_rank", "combination", "intervals", "combining")
    remembers = True
    _first_with_six_beams = 8

    def _intervals(self, point: Point) -> tuple[int, int]:
        """Return how many intervals a report has, and the slots of each."""
        period = point.report_period
        intervals = point.intervals or min(_USUAL_INTERVALS, 2 ** int(math.log2(period)))
        return intervals, math.ceil(period / intervals)

    def _aheads(self, point: Point) -> list[int]:
        intervals, slots = self._intervals(point)
        middles = np.arange(intervals) * slots + (slots - 1) // 2
        # Intervals that lie beyond the period need only continue the last one that is used.
        return ((point.delay or 0) + np.minimum(middles, point.report_period - 1)).tolist()

    def _make(self, panel: Panel, point: Point, subbands: int) -> Doppler:
        check_ahead(max(self._aheads(point)))
        intervals, _ = self._intervals(point)
        return Doppler(intervals=intervals, **self._shared_arguments(panel, point, subbands))

    def fit(self, training: SchemeTraining) -> None:
        super().fit(training)
        point = self._point = training.point
        aheads = self._aheads(point)
        # The last one gives the gains: those of the period's middle, as for any other report.
        middle = (point.delay or 0) + (point.report_period - 1) // 2
        self.prediction_slots = (*aheads, min(middle, max(aheads)))

    def terminal_estimates(self, channels: Complex) -> Complex:
        return channels[:, -1]

    def encode_many(self, channels: Complex) -> list[str]:
        return super().encode_many(channels[:, :-1])

    def decode(self, body: str) -> Complex:
        _, slots = self._intervals(self._point)
        return np.repeat(super().decode(body).astype(np.complex64), slots, axis=0)


class _PortSelection(_Codebook):
    """Each base-station end forms its terminal's pilots, and keeps them to decode the report."""

    keys = ("max_rank", "combination", "uplink_snr_db")
    uses = ("pilot_beams",)
    is_stateless = False

    def _virtual_array(self, training: Training, point: Point) -> None:
        """Return None, since its ports are beams of the whole array."""

    def _make(self, panel: Panel, point: Point, subbands: int) -> PortSelection:
        n_tx = min(nr_panel(panel.sizes, panel.order, fewest_ports=4).n_tx, _USUAL_SELECTED_PORTS)
        ports = point.pilot_beams or max(count for count in PORT_COUNTS if count <= n_tx)
        combination = point.combination or 1
        return PortSelection(
            ports, subbands, combination, max_rank=self._max_rank(point), tap_window=4
        )

    def fit(self, training: SchemeTraining) -> None:
        super().fit(training)
        self._array = training.array
        self._element_order = training.element_order

    def _operations(self, shape: tuple[int, ...]) -> float:
        codebook = self._codebook
        taps, window = codebook._layout.taps, codebook._layout.window
        through_pilots = (*shape[:2], codebook.ports)
        tap_choices = window - 1 if taps > 1 else 1
        return operations.port_selection(through_pilots, taps, tap_choices, codebook.max_rank)

    def pilots(self, uplink: Complex) -> Complex:
        self._pilots = uplink_pilots(uplink, self._array, self._codebook.ports, self._element_order)
        return self._pilots

    def decode(self, body: str) -> Complex:
        # The pilots of one subband are not orthonormal, so the layers are made so afterwards.
        layers = self._pilots @ super().decode(body)
        return orthonormal_columns(layers) / layers.shape[-1] ** 0.5


METHODS = {
    **from_both_sources("nr-type1", _TypeI, "Type I", "pink", "v"),
    **from_both_sources(
        "nr-type1-subband", partial(_TypeI, by_subband=True), "Type I by subband", "pink", "2"
    ),
    **from_both_sources("nr-etype2", _ETypeII, "eType II", "sky", "s"),
    "nr-doppler-y": _Doppler().as_method("Doppler, noisy pilots", "green", ">"),
    "nr-portsel-y": _PortSelection().as_method(
        "Port selection, noisy pilots", "black", "<", has_nr_array=False
    ),
    "nr-y": Method(
        "NR at its best",
        members=("nr-etype2-y", "nr-doppler-y", "nr-type1-y", "nr-type1-subband-y"),
        style=Style("blue", "s"),
        keys=("max_rank", "combination", "intervals", "combining"),
        uses=("estimator", "predict", "pilot_beams", "pilot_density"),
    ),
}
