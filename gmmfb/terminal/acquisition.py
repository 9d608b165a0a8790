"""What terminals learn of their channels: observations, estimates and predictions.

The methods of a run share these, so each is computed once in a slot, and only if a method asks.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from common.channels.path_loss import scaled_terminals
from common.link.names import MOST_LAYERS
from common.mimo.estimator import ChannelPrior, estimate_bands
from common.mimo.hermitian import adjoint
from common.mimo.pilots import noise_variance
from common.mimo.predictor import Predictor
from common.mimo.similarity import Modes
from common.types import Complex, Integers, Real
from gmmfb.channels.scene import Scene

UPLINK_SLOTS = 24
"""How many of a terminal's last uplink slots the base station keeps."""
_SMOOTHING = 0.25  # The weight of one slot in a terminal's measure of its interference.
_MEASURED_RANGE = 100  # Either way from the usual. A report's gain levels reach little further.


@dataclass(frozen=True, eq=False)
class Estimator:
    """How terminals estimate their channels from the cell's pilots on all ports.

    Attributes:
        pilots: (n_tx, n_tx).
        prior: the cell's; None if no method asks for an estimate.
        is_given: the channels are eigenvectors, a terminal's own result, and come as they are.
    """

    pilots: Complex
    prior: ChannelPrior | None
    is_given: bool = False


class ChannelAcquisition:
    """The receivers of some terminals, which remember earlier slots.

    Args:
        scene: their channels.
        terminals: their numbers in it.
        estimator: the cell's.
        most_ahead: the furthest that any method predicts.
        pilot_period: the slots from one observation to the next.

    Attributes:
        interference_plus_noise: the interference and noise that terminals have measured lately, over what
            their SNRs stand for. Without neighbours there is nothing to measure.
    """

    def __init__(
        self,
        scene: Scene,
        terminals: Integers,
        estimator: Estimator,
        most_ahead: int = 0,
        pilot_period: int = 1,
    ) -> None:
        self.pilot_period = pilot_period
        self.interference_plus_noise: dict[int, float] = {}
        self.scene = scene
        self.estimator = estimator
        self.terminals = terminals
        self._most_ahead = most_ahead
        self._predictors: dict[int, Predictor] = {}
        self._soundings: dict[tuple[int, float], dict[int, Complex]] = {}
        self._view: SlotState | None = None

    def look(self, slot: int) -> "SlotState":
        """Move on to a slot, unless that is the present one."""
        if self._view is None or self._view.slot != slot:
            self._view = SlotState(self, slot, self.terminals)
        return self._view

    def measure(self, terminals: Integers, interference_plus_noise: Real) -> None:
        """Take in what some terminals have measured in a slot."""
        within_range = np.clip(interference_plus_noise, 1 / _MEASURED_RANGE, _MEASURED_RANGE)
        for terminal, now in zip(terminals.tolist(), within_range.tolist(), strict=True):
            before = self.interference_plus_noise.get(terminal, now)
            self.interference_plus_noise[terminal] = before + _SMOOTHING * (now - before)

    def forget(self, terminal: int) -> None:
        """Drop all that is kept for a terminal that has left."""
        self.interference_plus_noise.pop(terminal, None)
        self._predictors.pop(terminal, None)
        self._soundings = {key: kept for key, kept in self._soundings.items() if key[0] != terminal}

    def predictor(self, terminal: int) -> Predictor:
        """Return a terminal's predictor."""
        if terminal not in self._predictors:
            self._predictors[terminal] = Predictor(self._most_ahead)
        return self._predictors[terminal]

    def soundings(self, terminal: int, slot: int, snr_db: float) -> Complex:
        """Return a terminal's noisy uplink up to a slot, (slots, subbands, n_rx, n_tx)."""
        scene = self.scene
        known = scene.source.uplink_slots
        assert known is not None
        end = min(slot + 1, known.stop)
        kept = self._soundings.get((terminal, snr_db), {})
        [factor] = scene.factors(np.array([terminal]))

        def sounded(past: int) -> Complex:
            band = factor * scene.source.uplink_at(past, terminal)
            noise = scene.noise("uplink", past, terminal, band.shape[-1])
            return band + noise_variance(snr_db) ** 0.5 * noise

        window = {
            past: kept[past] if past in kept else sounded(past)
            for past in range(max(end - UPLINK_SLOTS, known.start), end)
        }
        self._soundings[terminal, snr_db] = window
        return np.array(list(window.values()))


class SlotState:
    """One slot of some terminals. Each array has an axis of those in front, at their own scales.

    Attributes:
        acquisition: theirs.
        slot: its number.
        terminals: their numbers.
        snrs_db: the SNRs that they work at.
        interference_plus_noise: by how much their interference and noise exceed what those stand for.
    """

    def __init__(self, acquisition: ChannelAcquisition, slot: int, terminals: Integers) -> None:
        self.acquisition = acquisition
        self.slot = slot
        self.terminals = terminals
        self.snrs_db = acquisition.scene.snrs_db(terminals)
        self.interference_plus_noise = np.array(
            [acquisition.interference_plus_noise.get(one, 1.0) for one in terminals]
        )
        self._noises: dict[int, Complex] = {}
        self._predictions: dict[tuple[int, int], Complex] = {}
        self._is_tracked = False

    @cached_property
    def noise_variances(self) -> Real:
        """Those of the pilots."""
        return 10 ** (-self.snrs_db / 10) * self.interference_plus_noise

    @cached_property
    def channels(self) -> Complex:
        """The true ones, (terminals, subbands, n_rx, n_tx)."""
        return self.acquisition.scene.channels(self.slot, self.terminals)

    @cached_property
    def over_noise(self) -> Complex:
        """The true channels, scaled so that the noise has variance 1."""
        return self.channels * (10 ** (self.snrs_db / 20)).astype("f4")[:, None, None, None]

    @cached_property
    def modes(self) -> Modes:
        """The singular values and vectors of `over_noise`."""
        return Modes.of(self.over_noise, MOST_LAYERS)

    def noise(self, pilots: int) -> Complex:
        """Return the noise on so many pilots, (terminals, subbands, n_rx, pilots)."""
        if pilots not in self._noises:
            scene = self.acquisition.scene
            unit = [scene.noise("pilots", self.slot, one, pilots) for one in self.terminals]
            deviations = np.sqrt(self.noise_variances).astype("f4")
            self._noises[pilots] = np.array(unit) * deviations[:, None, None, None]
        return self._noises[pilots]

    @cached_property
    def on_all_ports(self) -> Complex:
        """The observations of the cell's pilots on all ports."""
        estimator = self.acquisition.estimator
        received = self.channels @ estimator.pilots.astype(np.complex64)
        return received if estimator.is_given else received + self.noise(received.shape[-1])

    @cached_property
    def estimates(self) -> Complex:
        """The estimates from those, which all methods with pilots on all ports share."""
        estimator = self.acquisition.estimator
        if estimator.is_given:
            return self.channels
        assert estimator.prior is not None
        return estimate_bands(
            estimator.prior, self.on_all_ports, estimator.pilots, self.noise_variances
        )

    def track(self) -> None:
        """Let the terminals' predictors take this slot in, if they have not yet."""
        if self._is_tracked:
            return
        self._is_tracked = True
        observed = self.on_all_ports @ adjoint(self.acquisition.estimator.pilots).astype(
            np.complex64
        )
        for place, terminal in enumerate(self.terminals):
            self.acquisition.predictor(terminal).take(self.estimates[place], observed[place])

    def predicted(self, place: int, ahead: int) -> Complex:
        """Return one terminal's prediction. Every slot before must have been tracked."""
        ahead = round(ahead / self.acquisition.pilot_period)  # The predictor counts observations.
        if not ahead or self.acquisition.estimator.is_given:
            return self.estimates[place]
        if (place, ahead) not in self._predictions:
            self.track()
            predictor = self.acquisition.predictor(self.terminals[place])
            self._predictions[place, ahead] = predictor.forecast(self.noise_variances[place], ahead)
        return self._predictions[place, ahead]

    def sights(self, places: Integers, ahead: int) -> Iterator["PilotObservation"]:
        """Split the terminals at some places by their SNRs, so that each part is one batch."""
        for snr_db in np.unique(self.snrs_db[places]).tolist():
            yield PilotObservation(self, places[self.snrs_db[places] == snr_db], snr_db, ahead)


@dataclass(frozen=True, eq=False)
class PilotObservation:
    """The terminals of one SNR that report in a slot, and what they can see.

    Each scales what it sees to the noise that its SNR stands for. So its choices and its gains are
    those over the interference that it measures.

    Attributes:
        view: the slot.
        places: theirs in the view.
        snr_db: theirs.
        ahead: how far they predict.
    """

    view: SlotState
    places: Integers
    snr_db: float
    ahead: int

    @property
    def terminals(self) -> list[int]:
        """Their numbers."""
        return self.view.terminals[self.places].tolist()

    def scaled(self, bands: Complex) -> Complex:
        """Bring the terminals' bands from their own noise to that of their SNR."""
        if not self.view.acquisition.interference_plus_noise:
            return bands
        return scaled_terminals(bands, self.view.interference_plus_noise[self.places] ** -0.5)

    @property
    def channels(self) -> Complex:
        """Their true channels, which only a bound may use."""
        return self.scaled(self.view.channels[self.places])

    def observe(self, pilots: Complex) -> Complex:
        """Return `Y = H @ pilots + N`, for pilots (n_tx, n_p) or for each terminal's own."""
        noise = self.view.noise(pilots.shape[-1])[self.places]
        return self.channels @ pilots.astype(np.complex64) + self.scaled(noise)

    @property
    def on_all_ports(self) -> Complex:
        """Their observations of the cell's pilots on all ports."""
        return self.scaled(self.view.on_all_ports[self.places])

    def estimates(self, ahead: int | None = None) -> Complex:
        """Return their shared estimates, predicted as far as the run asks, or else `ahead`."""
        ahead = self.ahead if ahead is None else ahead
        return self.scaled(np.array([self.view.predicted(place, ahead) for place in self.places]))
