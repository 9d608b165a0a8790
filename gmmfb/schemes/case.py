"""What a method that is a function gets, and what it may return."""

import copy
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bs_server.design.model import nearest_level
from common.channels.grids import bands_of, folded
from common.errors import InvalidInputError
from common.mimo.pilots import noise_variance
from common.types import Booleans, Complex, Integers, Real
from gmmfb.channels.scene import Scene
from gmmfb.channels.sources import Recorded
from gmmfb.config.settings import Point, WatchedPoint
from gmmfb.fitting.training import SchemeTraining, Training, at_point
from gmmfb.terminal.acquisition import ChannelAcquisition, SlotState
from gmmfb.terminal.receiver import Receiver, pilot_count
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


class CaseContext(NamedTuple):
    """What a case has beside its channels.

    Attributes:
        training: for the point.
        eigenvectors: whether the channels are made of a file's eigenvectors.
        uplink: gives a grid of uplink tracks like those that are scored.
        receiver: fits the terminals' estimator, and gives it with its pilots.
    """

    training: SchemeTraining
    eigenvectors: bool
    uplink: Callable[[], Complex]
    receiver: Callable[[], Receiver]


class Case(Training):
    """One operating point, as a method sees it. A study makes it.

    It also has all that `Training` has. If terminals are near and far, a single-user method is
    called once for each of their SNRs, on the terminals that work at it, scaled to about unit
    power.

    Attributes:
        bands: the true downlink channels, (samples, subbands, n_rx, n_tx). A practical method only
            looks at `observe_bands`. For a multi-user method, each `terminals` in a row are served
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
        self, context: CaseContext, scene: Scene, timing: Timing, settings_read: set[str]
    ) -> None:
        training = context.training
        super().__init__(training._data, training.seed, training._version)
        self.eigenvectors = context.eigenvectors
        self.levels = training.levels
        self._context = context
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
        self._has_estimated = False
        self.point: Point = WatchedPoint.of(point, self._settings_read)
        self.noise_variance = noise_variance(point.snr_db)
        self.own_snrs_db = None
        self.pilots_seen: int | None = None
        self.grid = np.stack([scene.channels(slot, terminals) for slot in range(slots)], axis=1)
        self.bands = bands_of(self.grid)
        self.channels = folded(self.grid)

    def _seen(self, look: Callable[[SlotState], Complex], ahead: int = 0) -> Complex:
        """Gather what the terminals see in every slot, as bands."""
        acquisition = ChannelAcquisition(self._scene, self._terminals, ahead)
        by_slot = [look(acquisition.slot_state(slot)) for slot in range(self._slots)]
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
        return self._context.uplink().copy()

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
        return at_point(self._context.training, self.point).pilots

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
        return self._seen(lambda state: state.observe(sent))

    def observe(self, pilots: Complex | None = None) -> Complex:
        """Observe pilots as `observe_bands` does, for a method that knows no subbands.

        Args:
            pilots: (n_tx, n_p), with columns of norm 1; by default the point's.

        Returns:
            (samples, n_rx, n_p), folded like `channels`.
        """
        return folded(self.observe_bands(pilots))

    def estimate_bands(self) -> Complex:
        """Estimate the channels with the run's `estimator`, as NR's methods do.

        Returns:
            (samples, subbands, n_rx, n_tx). If the point has `predict`, each is the prediction that
            was made in its slot. Eigenvectors are a terminal's own result, and come as they are.
        """
        self._settings_read |= {"estimator", "pilot_beams", "pilot_density"}
        receiver = self._context.receiver()
        ahead = self.point.ahead
        places = range(len(self._terminals))
        latest = np.zeros_like(self.grid[:, 0])

        def estimates(state: SlotState) -> Complex:
            nonlocal latest
            if burst := state.burst(receiver):  # A slot without pilots keeps the last estimates.
                if not self.eigenvectors:
                    count = round(pilot_count(burst.pilots) * receiver.density)
                    self.pilots_seen = max(self.pilots_seen or 0, count)
                    self._has_estimated = True
                latest = np.array([state.predicted(receiver, place, ahead) for place in places])
            return latest

        return self._seen(estimates, ahead)


Function = Callable[[Case], Complex | Feedback]
