"""A row: one method at one operating point, fitted and ready for the slot loop."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from common.channels.grids import evenly_spaced
from common.errors import InvalidInputError
from common.mimo.pilots import captured_share
from common.types import Complex, Integers
from gmmfb.channels.dataset import Dataset
from gmmfb.channels.scene import Scene
from gmmfb.config.settings import DEFAULT_ESTIMATOR, Point
from gmmfb.experiments.metrics import SNR_PERCENTILES
from gmmfb.fitting import fits
from gmmfb.fitting.disk_cache import Arrays, digest_of
from gmmfb.fitting.training import SchemeTraining
from gmmfb.parts.checked import CheckedPart
from gmmfb.parts.part import defines
from gmmfb.parts.registry import Entry
from gmmfb.schemes.case import CaseContext
from gmmfb.schemes.catalogue import find_method
from gmmfb.schemes.checked import CheckedScheme
from gmmfb.schemes.functions import FunctionScheme
from gmmfb.schemes.registry import Method
from gmmfb.schemes.scheme import Scheme, observed_by
from gmmfb.simulator.csi_calibration import NO_ERRORS, USUAL_ERRORS, CsiCalibration
from gmmfb.simulator.uplink import FeedbackSetup, FeedbackUplink
from gmmfb.terminal.acquisition import ChannelAcquisition
from gmmfb.terminal.estimator import CheckedEstimator
from gmmfb.terminal.estimators import ESTIMATORS
from gmmfb.terminal.receiver import Receiver
from gmmfb.terminal.timing import Timing

_SURVEYED = 500


class Request(NamedTuple):
    """A point, with what its names stand for. A cluster's worker does not know a user's names."""

    point: Point
    method: Method
    estimator: Entry

    @classmethod
    def of(cls, point: Point) -> "Request":
        """Look a point's names up."""
        return cls(point, find_method(point.method), ESTIMATORS.find(point.estimator))

    @property
    def is_portable(self) -> bool:
        """Whether it may run in another process. A user's code may rely on sharing this one."""
        return self.method.is_built_in and self.estimator.is_built_in


def _fitted(name: str, entry: Entry, checked: type[CheckedPart], training: SchemeTraining) -> Any:
    """Fit a scheme or an estimator. A user's is put behind checks."""
    if not entry.is_built_in:
        return checked(name, entry, training)
    part = copy.deepcopy(entry.part)
    part.fit(training)
    return part


def _estimating_receiver(data: Dataset, request: Request, training: SchemeTraining) -> Receiver:
    """Fit the point's estimator, and give it its own pilots or the run's."""
    point = request.point
    pilots = training.pilots.astype(np.complex64)
    if data.eigenvectors:
        return Receiver("given", pilots[None], is_given=True)
    estimator = _fitted(point.estimator, request.estimator, CheckedEstimator, training)
    # A user's estimator that has read the point may differ from row to row.
    identity = id(estimator.wrapped_part) if isinstance(estimator, CheckedPart) else None
    key = str(point.estimator), identity, request.method.downlink, digest_of(pilots)
    return Receiver(
        key,
        estimator if defines(estimator, "cell_pilots") else pilots[None],
        estimator,
        energy=point.pilot_energy,
        density=point.pilot_density,
        basis=pilots if request.estimator.is_built_in else None,
    )


def _burst_pilots(method: Method, training: SchemeTraining) -> Complex:
    """Return the pilots that a method's estimator gets, (n_tx, n_p)."""
    beams = training.point.pilot_beams
    if method.has_nr_array and (array := fits.nr_array(training, beams)):
        return array.weights
    return fits.beam_pilots(training, beams)


def _scheme_pilots(method: Method, training: SchemeTraining) -> Complex:
    """Return the pilots behind what a scheme observes, which its constructor may have set."""
    scheme = training.part or method.part
    has_estimate = scheme is not None and observed_by(scheme) == ("estimate",)
    return _burst_pilots(method, training) if has_estimate else fits.pilots_of(training)


def context_of(
    data: Dataset, request: Request, levels: tuple[float, ...], uplink: Callable[[], Complex]
) -> CaseContext:
    """Gather what a method may use in its fit. `levels` are the SNRs to design for."""
    point, method, estimator = request
    trained_on = data.on_downlink if method.downlink else data.training
    assert trained_on is not None
    training_for = partial(SchemeTraining, trained_on, point, levels, data.source().band_shape[0])
    training = training_for(partial(_scheme_pilots, method), method.version)
    training.estimator_has_pilots = defines(estimator.part, "cell_pilots")
    of_estimator = training_for(partial(_burst_pilots, method), estimator.version)
    receiver = partial(_estimating_receiver, data, request, of_estimator)
    return CaseContext(training, data.eigenvectors, uplink, receiver)


def _receiver_for(scheme: Scheme, request: Request, context: CaseContext) -> Receiver:
    """Return the pilots and the estimator that give a scheme what it observes."""
    observed = observed_by(scheme)
    plain = Receiver(None, energy=request.point.pilot_energy, density=request.point.pilot_density)
    if request.method.has_own_pilots:
        has_estimator = "estimate" in observed and request.point.estimator != DEFAULT_ESTIMATOR
        return replace(context.receiver(), pilots=None) if has_estimator else plain
    if "estimate" in observed:
        return context.receiver()
    if "pilots" not in observed:
        return Receiver(None)
    pilots = scheme if defines(scheme, "cell_pilots") else fits.pilots_of(context.training)[None]
    return replace(plain, key=request.point, pilots=pilots)


@dataclass(frozen=True, eq=False)
class Row:
    """A point that is ready to run.

    Attributes:
        request: its settings, method and estimator.
        setup: how its terminals observe and report.
        calibration: what the base station has learned about the method.
        context: for a function that has not yet been run on any tracks, what it needs for that.
        settings_read: those that a user's function has read.
    """

    request: Request
    setup: FeedbackSetup
    calibration: CsiCalibration
    context: CaseContext | None = None
    settings_read: set[str] = field(default_factory=set)

    @classmethod
    def fitted(cls, request: Request, context: CaseContext, timing: Timing) -> "Row":
        """Fit a point's scheme and its estimator."""
        point, method, _ = request
        usual_channel = context.training.fit(fits.fit_usual_channel)["channel"]
        errors = NO_ERRORS if method.is_ideal else USUAL_ERRORS
        calibration = CsiCalibration(str(point.method), point.link, usual_channel, errors)
        scheme = Scheme()  # A function gets its own from `on`.
        receiver = Receiver(None)
        if not method.function:
            scheme = _fitted(point.method, method, CheckedScheme, context.training)
            receiver = _receiver_for(scheme, request, context)
        setup = FeedbackSetup(
            scheme,
            receiver,
            timing.at_once() if method.is_ideal else timing,
            usual_channel,
            # Only a scheduler and link adaptation need gains.
            with_gains=point.in_loop and (point.link == "nr" or not method.takes_turns),
            has_exact_gains=method.is_ideal,
            is_audited=not request.is_portable,
            uplink_snr_db=point.uplink_snr_db if method.has_own_pilots else None,
        )
        return cls(request, setup, calibration, context if method.function else None)

    @property
    def point(self) -> Point:
        """Its settings."""
        return self.request.point

    @property
    def timing(self) -> Timing:
        """The course of its run."""
        return self.setup.timing

    def at(self, point: Point) -> "Row":
        """Return the row for a point that differs only in its traffic."""
        return replace(self, request=self.request._replace(point=point))

    def with_timing(self, timing: Timing) -> "Row":
        """Return the row for a run of another course."""
        return replace(self, setup=replace(self.setup, timing=timing))

    def on(self, scene: Scene) -> "Row":
        """Return the row for some terminals. Only a function of whole tracks needs them."""
        function = self.request.method.function
        if function is None or self.context is None:
            return self
        scheme = FunctionScheme(function, self.context, scene, self.timing, self.settings_read)
        receiver = _receiver_for(scheme, self.request, self.context)
        setup = replace(self.setup, scheme=scheme, receiver=receiver)
        return replace(self, setup=setup, context=None)

    def tally_of(self, uplink: FeedbackUplink) -> Arrays:
        """Return what its terminals have sent in one part of a run, and the settings read."""
        scheme, receiver = self.setup.scheme, self.setup.receiver
        read = set(self.settings_read)
        for part in (scheme, receiver.estimator):
            read |= part.settings_read if isinstance(part, CheckedPart) else set()
        # A scheme's constructor may have set what it observes, which its class does not show.
        if isinstance(scheme, CheckedScheme) and isinstance(receiver.pilots, np.ndarray):
            read |= {"estimator", "pilot_beams"} if receiver.estimator else {"pilots", "pilot_set"}
            read.add("pilot_density")
        arrays = {name: np.array(value) for name, value in vars(uplink.tally).items()}
        return arrays | {"settings_read": np.array(sorted(read), str)}

    def costs(self, parts: Sequence[Arrays]) -> dict[str, Any]:
        """Return what the row costs, from the `tally_of` each part of its run."""
        scheme = self.setup.scheme

        def total(name: str) -> float:
            return sum(float(part[name]) for part in parts)

        if not total("observations"):
            raise InvalidInputError(
                f"the terminals of {self.point.method} had no pilots in any slot that counts; let "
                "cell_pilots return some, in slot 0 for snapshots"
            )
        seconds = joined(parts, "encode_seconds")
        costs = {
            "mean_bits": total("bits") / total("turns") / self.timing.period,
            "pilots": total("pilots") / total("observations") or None,
            "download_bytes": scheme.download_bytes(),
            "parameter_count": scheme.parameter_count(),
            "encode_flops": scheme.encode_flops(),
            # The first calls may have loaded code.
            "encode_seconds": np.median(seconds) if len(seconds) else None,
            "pilots_per_slot": joined(parts, "pilots_per_slot").mean(),
            "reports": total("reports"),
        }
        if audits := [audit for part in parts for audit in part["audits"]]:
            costs |= zip(("power", "gain", "conjugate_gain"), np.mean(audits, axis=0), strict=True)
        if not observed_by(scheme):
            costs |= {"pilots": 0, "encode_seconds": None}
        if isinstance(scheme, FunctionScheme):
            costs |= scheme.costs
            costs["pilots_per_slot"] = (
                costs["pilots"] and costs["pilots"] / self.timing.pilot_period
            )
        return costs | ({"pilots_per_slot": None} if costs["pilots"] is None else {})


def captured_power(row: Row, scene: Scene) -> dict[str, float]:
    """Return the share of some scored terminals' power that a row's beams take, if it has any."""
    basis = row.setup.receiver.basis
    if basis is None or basis.shape[1] == len(basis) or row.request.method.has_own_pilots:
        return {}
    terminals = evenly_spaced(scene.source.terminals, min(scene.source.terminals, _SURVEYED))
    return {"captured_power": captured_share(scene.source.at(0, terminals), basis)}


def joined(parts: Sequence[Arrays], name: str) -> Any:
    """Join one array of each part of a run."""
    return np.concatenate([np.atleast_1d(part[name]) for part in parts])


def figure_arrays(figures: dict[str, Any], scene: Scene | None, parts: Sequence[Arrays]) -> Arrays:
    """Return the figures that are known, the terminals' SNRs, and the settings that were read."""
    if scene is not None:
        snrs_db = scene.snr_db + 10 * np.log10(scene.powers)
        figures |= {name: np.percentile(snrs_db, share) for name, share in SNR_PERCENTILES.items()}
    known = {name: value for name, value in figures.items() if value is not None}
    arrays = {name: np.array([value], float) for name, value in known.items() if value == value}
    return arrays | {"settings_read": np.unique(joined(parts, "settings_read"))}


def acquisition_for(rows: Sequence[Row], scene: Scene, terminals: Integers) -> ChannelAcquisition:
    """Make the receivers of some terminals, which the rows share."""
    most_ahead = max(row.setup.furthest_ahead for row in rows)
    return ChannelAcquisition(scene, terminals, most_ahead, rows[0].timing.pilot_period)
