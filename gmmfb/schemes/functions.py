"""Methods that are functions of a whole `Case`, and what lets the simulator play them."""

import copy
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from bs_server.design.model import nearest_level
from common.channels.grids import bands_of, folded
from common.errors import InvalidInputError
from common.mimo.pilots import noise_variance
from common.types import Booleans, Complex, Integers, Real
from gmmfb.channels.scene import Scene
from gmmfb.channels.sources import Recorded
from gmmfb.config.settings import Point, WatchedPoint
from gmmfb.fitting import fits
from gmmfb.fitting.training import SchemeTraining, Training
from gmmfb.simulator.codec import MOST_POWER, Codec, Sensed, linear_estimates
from gmmfb.terminal.acquisition import ChannelAcquisition, PilotObservation
from gmmfb.terminal.timing import Timing


@dataclass(frozen=True, eq=False)
class Feedback:
    """What a method may return in place of bare precoders, to say what they cost.

    Attributes:
        precoders: in any shape that `method` allows, of power 1 at most.
        bits: everything that a terminal sends: one number, or one for each band.
        pilots: how many were sent; by default as many as the method observed.
        estimates: the terminals' channel estimates, shaped like `bands`, for the NMSE. A scheduler
            gets the gains that these show.
        sent: is not used.
        download_bytes: what a terminal needs from the base station before its first report.
        encode_seconds: the processor time for one report.
    """

    precoders: Complex
    bits: float | Real | None = None
    pilots: int | None = None
    estimates: Complex | None = None
    sent: None = None
    download_bytes: int | None = None
    encode_seconds: float | None = None


class ReportSlots(NamedTuple):
    """For each of (terminals, slots): whether a report is sent, and whether it arrives."""

    sends: Booleans
    arrives: Booleans

    @property
    def held(self) -> Integers:
        """For each sample, counted track by track, the last one whose report has arrived."""
        is_new = self.arrives.copy()
        is_new[:, 0] = True
        return np.maximum.accumulate(np.where(is_new.ravel(), np.arange(is_new.size), 0))


class Surroundings(NamedTuple):
    """What a case has beside its channels.

    Attributes:
        training: for the point.
        eigenvectors: whether the channels are made of a file's eigenvectors.
        uplink: gives a grid of uplink tracks like those that are scored.
    """

    training: SchemeTraining
    eigenvectors: bool
    uplink: Callable[[], Complex]


class Case(Training):
    """One operating point, as a method sees it. A study makes it.

    It also has all that `Training` has. If terminals are near and far, a single-user method is
    called once for each of their SNRs, on the terminals that work at it, scaled to about unit
    power.

    Attributes:
        bands: the true downlink channels, (samples, subbands, n_rx, n_tx). A practical method only
            styles at `observe_bands`. For a multi-user method, each `terminals` in a row are served
            together.
        channels: the same, folded to (samples, n_rx, n_tx), for a method that knows no subbands.
        grid: the same as (terminals, slots, subbands, n_rx, n_tx).
        point: the settings: `snr_db`, `pilots`, `bits`, `terminals` and so on.
        noise_variance: that of the point's SNR, for a transmit power of 1.
        levels: the SNRs in dB that a model needs codebooks for: the point's, or several if
            terminals are near and far.
        own_snrs_db: if the case's terminals are near and far, the SNR of each; otherwise None.
        pilots_seen: the most pilots that the method has observed.
        url: is always None, since a base station takes only the service's own reports.
        eigenvectors: whether the channels are made of a file's eigenvectors, and have no gains.
    """

    url = None
    own_snrs_db: Real | None

    def __init__(
        self, around: Surroundings, scene: Scene, timing: Timing, settings_read: set[str]
    ) -> None:
        training = around.training
        super().__init__(training._data, training.seed, training._version)
        self.eigenvectors = around.eigenvectors
        self.levels = training.levels
        self._around = around
        self._timing = timing
        self._settings_read = settings_read
        self._take_all(training.point, scene, scene.source.slots or timing.slots)

    def _take_all(self, point: Point, scene: Scene, slots: int) -> None:
        """Look at all of a scene's terminals, at the cell's scale."""
        self._whole_scene = scene
        self._take(
            point, replace(scene, own_snrs_db=None), np.arange(scene.source.terminals), slots
        )
        self.own_snrs_db = scene.own_snrs_db

    def _take(self, point: Point, scene: Scene, terminals: Integers, slots: int) -> None:
        self._point = point
        self._scene = scene
        self._terminals = terminals
        self._slots = slots
        self._widest_pilots: Complex | None = None
        self.point: Point = WatchedPoint.of(point, self._settings_read)
        self.noise_variance = noise_variance(point.snr_db)
        self.own_snrs_db = None
        self.pilots_seen: int | None = None
        self.grid = np.stack([scene.channels(slot, terminals) for slot in range(slots)], axis=1)
        self.bands = bands_of(self.grid)
        self.channels = folded(self.grid)

    def _seen(
        self, look: Callable[[PilotObservation], Complex], ahead: int | None = None
    ) -> Complex:
        """Gather what the terminals see in every slot, as bands. Only estimates have an `ahead`."""
        estimator = fits.estimator_of(self, self.eigenvectors, is_used=ahead is not None)
        ahead = ahead or 0
        acquisition = ChannelAcquisition(self._scene, self._terminals, estimator, ahead)
        places = np.arange(len(self._terminals))
        by_slot = [
            look(PilotObservation(acquisition.look(slot), places, self._point.snr_db, ahead))
            for slot in range(self._slots)
        ]
        return bands_of(np.stack(by_slot, axis=1))

    @property
    def design_snr_db(self) -> float:
        """The one of `levels` that is nearest to the point's SNR. Fit for this, in dB."""
        return self.levels[nearest_level(self.levels, self._point.snr_db)]

    @property
    def timing(self) -> ReportSlots:
        """Which slots of each track have a report, and which of those arrive."""
        pairs = [(terminal, slot) for terminal in self._terminals for slot in range(self._slots)]
        sends = np.array([self._timing.cadence(one).is_due(slot) for one, slot in pairs])
        is_lost = np.array([self._timing.is_lost(*pair) for pair in pairs])
        shape = self.grid.shape[:2]
        return ReportSlots(sends.reshape(shape), (sends & ~is_lost).reshape(shape))

    def by_snr(self) -> Iterator[tuple[Integers, float, "Case"]]:
        """Split near and far terminals into cases that each have one SNR.

        Returns:
            For each SNR: its terminals, the factor that their channels were scaled by, and the
            case.
        """
        assert self.own_snrs_db is not None
        for snr_db in np.unique(self.own_snrs_db).tolist():
            terminals = np.flatnonzero(self.own_snrs_db == snr_db)
            part = copy.copy(self)
            part._take(
                replace(self._point, snr_db=snr_db), self._whole_scene, terminals, self._slots
            )
            yield terminals, 10 ** ((self._point.snr_db - snr_db) / 20), part

    def uplink_tracks(self) -> Complex:
        """Return an uplink grid to tune on, with terminals as far and as fast as the case's."""
        return self._around.uplink()

    def on(self, grid: Complex, point: Point | None = None) -> "Case":
        """Move the case to other channels.

        Args:
            grid: (terminals, slots, subbands, n_rx, n_tx), at the scale of the case's own.
            point: the settings there; by default the same.

        Returns:
            A case with the same fits.
        """
        point = point or self._point
        point = Point(**{name: getattr(point, name) for name in vars(self._point)})
        scene = Scene(Recorded(grid), point.snr_db, seed=self.seed, name="moved")
        moved = copy.copy(self)
        is_near_and_far = self.own_snrs_db is not None
        moved._take_all(point, scene.near_and_far() if is_near_and_far else scene, grid.shape[1])
        return moved

    @cached_property
    def pilots(self) -> Complex:
        """(n_tx, n_p): the pilots that the point's `pilot_set` names."""
        return fits.pilots_of(self._around.training.at(self.point))

    def _note(self, pilots: Complex) -> None:
        if pilots.shape[1] > (self.pilots_seen or 0):
            self.pilots_seen = pilots.shape[1]
            self._widest_pilots = pilots

    def observe_bands(self, pilots: Complex | None = None) -> Complex:
        """Observe pilots in every band, as `Y = H @ pilots + N`. All methods get the same noise.

        Args:
            pilots: (n_tx, n_p), with columns of norm 1; by default the point's.

        Returns:
            (samples, subbands, n_rx, n_p).
        """
        sent = self.pilots if pilots is None else np.asarray(pilots)
        if sent.ndim != 2 or len(sent) != self.panel.n_tx:
            raise InvalidInputError(
                f"the pilots have shape {sent.shape}; give ({self.panel.n_tx}, pilots)"
            )
        self._note(sent)
        return self._seen(lambda sight: sight.observe(sent))

    def observe(self, pilots: Complex | None = None) -> Complex:
        """Observe pilots as `observe_bands` does, for a method that knows no subbands.

        Args:
            pilots: (n_tx, n_p), with columns of norm 1; by default the point's.

        Returns:
            (samples, n_rx, n_p), folded like `channels`.
        """
        return folded(self.observe_bands(pilots))

    def estimate_bands(self) -> Complex:
        """Estimate the channels from pilots on all ports, as NR's methods and a `Terminal` do.

        Returns:
            (samples, subbands, n_rx, n_tx). If the point has `predict`, each is the prediction that
            was made in its slot. Eigenvectors are a terminal's own result, and come as they are.
        """
        if not self.eigenvectors:
            self._note(fits.all_port_pilots(self.panel))
        return self._seen(PilotObservation.estimates, self.point.ahead)


Function = Callable[[Case], Complex | Feedback]


def _per_band(case: Case, precoders: Complex) -> Complex | None:
    """Return one user's precoders as (samples, subbands or 1, n_tx, rank); None if they misfit."""
    samples, subbands, _, n_tx = case.bands.shape
    if precoders.ndim < 2 or precoders.shape[-2] != n_tx:
        return None
    leading_shape = precoders.shape[:-2]
    matrix_shape = precoders.shape[-2:]
    if leading_shape == ():
        return np.broadcast_to(precoders, (samples, 1, *matrix_shape))
    if leading_shape in ((samples,), (samples, 1)):
        return precoders.reshape(samples, 1, *matrix_shape)
    if leading_shape in ((samples * subbands,), (samples, subbands)):
        return precoders.reshape(samples, subbands, *matrix_shape)
    return None


def feedback_of(case: Case, function: Function, multi_user: bool) -> Feedback:
    """Run a method, and check its precoders.

    Returns:
        Its feedback, with precoders (samples, subbands or 1, n_tx, rank), or for a multi-user
        method (slots, groups, terminals, n_tx, streams).
    """
    result = function(case)
    feedback = result if isinstance(result, Feedback) else Feedback(result)
    returned = np.asarray(feedback.precoders)
    samples, _, _, n_tx = case.bands.shape
    point = case._point

    expected: tuple[int, ...]
    if multi_user:
        expected = (samples // point.terminals, point.terminals, n_tx)
        is_fit = returned.ndim in (4, 5) and returned.shape[-4:-1] == expected
        precoders = returned.reshape(-1, *returned.shape[-4:]) if is_fit else None
    else:
        expected = (samples, n_tx)
        precoders = _per_band(case, returned)
    if precoders is None:
        raise InvalidInputError(
            f"method {point.method} returned shape {returned.shape}; return precoders "
            f"({', '.join(map(str, expected))}, rank)"
        )
    power = (np.abs(returned) ** 2).sum(axis=(-3, -2, -1) if multi_user else (-2, -1)).max()
    if not power <= MOST_POWER:  # Written so, it also refuses NaN.
        raise InvalidInputError(
            f"method {point.method} uses transmit power {power:.4g}; scale it to at most 1"
        )
    pilots = case.pilots_seen if feedback.pilots is None else feedback.pilots
    return replace(feedback, precoders=precoders, pilots=pilots)


class _Track(NamedTuple):
    """What a function gave one terminal. Each array has an axis of slots in front."""

    precoders: Complex
    bits: Real | None
    estimates: Complex | None


class Replayed(Codec):
    """A function as a codec. It runs on whole tracks first, and its results are then played."""

    def __init__(self, function: Function, around: Surroundings) -> None:
        self._pending: tuple[Function, Surroundings] | None = function, around
        self._settings_read: set[str] = set()
        self._usual_channel = around.training.fit(fits.fit_usual_channel)["channel"]
        self.on_all_ports = around.training.point.in_loop  # For its gains.

    def on(self, scene: Scene, timing: Timing) -> "Replayed":
        """Run the function, for near and far terminals at each one's own SNR."""
        assert self._pending is not None
        function, around = self._pending
        whole = Case(around, scene, timing, self._settings_read)
        cases = [whole] if whole.own_snrs_db is None else [case for *_, case in whole.by_snr()]
        played = copy.copy(self)
        played._pending = None  # So it can travel without the training channels.
        played._keep([(case, feedback_of(case, function, multi_user=False)) for case in cases])
        return played

    def _keep(self, results: list[tuple[Case, Feedback]]) -> None:
        self._tracks: dict[int, _Track] = {}
        for case, feedback in results:
            shape = case.grid.shape[:2]
            precoders = feedback.precoders.reshape(*shape, *feedback.precoders.shape[1:])
            bits = feedback.bits
            if bits is not None:
                is_by_band = np.size(bits) == len(case.bands)
                bits = np.reshape(bits, shape) if is_by_band else np.full(shape, np.mean(bits))
            estimates = feedback.estimates
            if estimates is not None:
                estimates = np.reshape(estimates, case.grid.shape)
            for place, terminal in enumerate(case._terminals.tolist()):
                self._tracks[terminal] = _Track(
                    precoders[place],
                    None if bits is None else bits[place],
                    None if estimates is None else estimates[place],
                )
        case, feedback = results[0]
        self._pilots = case._widest_pilots
        self._costs = {
            "pilots": feedback.pilots,
            "download_bytes": feedback.download_bytes,
            "encode_seconds": feedback.encode_seconds,
        }
        self.has_estimates = all(feedback.estimates is not None for _, feedback in results)
        is_on_all_ports = self._pilots is None or self._pilots.shape[1] == len(self._pilots)
        self.on_all_ports &= is_on_all_ports and not self.has_estimates

    def sense(self, sight: PilotObservation, stations: Sequence[Self]) -> Sensed:
        """Look each terminal's result up. Its gains come from the pilots that it has observed."""
        slot = sight.view.slot
        tracks: list[Any] = [self._tracks[terminal] for terminal in sight.terminals]
        inputs = [(track, slot) for track in tracks]
        if self.has_estimates:
            return Sensed(inputs, lambda: np.array([track.estimates[slot] for track in tracks]))
        if self.on_all_ports:
            return Sensed(inputs, sight.estimates)
        pilots: Any = self._pilots
        return Sensed(inputs, lambda: linear_estimates(sight, pilots, self._usual_channel))

    def encode(self, channel: tuple[_Track, int]) -> tuple[_Track, int]:
        """Return a track and a slot of it, in place of a body."""
        return channel

    def encode_many(self, channels: Sequence[tuple[_Track, int]]) -> Sequence[tuple[_Track, int]]:
        """Return tracks and slots, in place of bodies."""
        return channels

    def bits(self, body: tuple[_Track, int]) -> float | None:
        """Return the bits that the function has stated."""
        track, slot = body
        return None if track.bits is None else float(track.bits[slot])

    def decode(self, body: tuple[_Track, int]) -> Complex:
        """Return the function's precoders."""
        track, slot = body
        return track.precoders[slot]

    def costs(self) -> dict[str, float | None]:
        """Return the costs that the function has stated."""
        return dict(self._costs)

    def settings_read(self) -> set[str]:
        """Return the settings that the function has read."""
        return self._settings_read
