"""What terminals learn of their channels: observations, estimates and predictions.

The methods of a run share these, so each is computed once in a slot, and only if a method asks.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from common.channels.path_loss import scaled_terminals
from common.link.names import MOST_LAYERS
from common.mimo.hermitian import times
from common.mimo.pilots import noise_variance
from common.mimo.similarity import Modes
from common.types import Complex, Integers, Real
from gmmfb.channels.scene import Scene
from gmmfb.channels.sources import UPLINK_SLOTS
from gmmfb.terminal.receiver import ChannelTracker, Receiver, unbiased_estimates

_SMOOTHING = 0.25  # The weight of one slot in a terminal's measure of its interference.
_MEASURED_RANGE = 100  # Either way from the usual. A report's gain levels reach little further.


class Burst(NamedTuple):
    """A slot's pilots (subbands or 1, n_tx, n_p), and each terminal's observation of them."""

    pilots: Complex
    observations: Complex


class ChannelAcquisition:
    """The receivers of some terminals, which remember earlier slots.

    Args:
        scene: their channels.
        terminals: their numbers in it.
        most_ahead: the furthest that any method predicts.
        pilot_period: the slots from one observation to the next.

    Attributes:
        interference_plus_noise: what each terminal has measured lately, over the noise that its
            SNR stands for. Without neighbours there is nothing to measure.
    """

    def __init__(
        self,
        scene: Scene,
        terminals: Integers,
        most_ahead: int = 0,
        pilot_period: int = 1,
    ) -> None:
        self._pilot_period = pilot_period
        self.interference_plus_noise: dict[int, float] = {}
        self.scene = scene
        self.terminals = terminals
        self._most_ahead = most_ahead
        self._trackers: dict[int, dict[Receiver, ChannelTracker]] = defaultdict(dict)
        self._soundings: dict[tuple[int, float], dict[int, Complex]] = {}
        self._state: SlotState | None = None

    def slot_state(self, slot: int) -> "SlotState":
        """Move on to a slot, unless that is the present one."""
        if self._state is None or self._state.slot != slot:
            self._state = SlotState(self, slot, self.terminals)
        return self._state

    def measure(self, terminals: Integers, interference_plus_noise: Real) -> None:
        """Take in what some terminals have measured in a slot."""
        within_range = np.clip(interference_plus_noise, 1 / _MEASURED_RANGE, _MEASURED_RANGE)
        for terminal, now in zip(terminals.tolist(), within_range.tolist(), strict=True):
            before = self.interference_plus_noise.get(terminal, now)
            self.interference_plus_noise[terminal] = before + _SMOOTHING * (now - before)

    def forget(self, terminal: int) -> None:
        """Drop all that is kept for a terminal that has left."""
        self.interference_plus_noise.pop(terminal, None)
        self._trackers.pop(terminal, None)
        self._soundings = {key: kept for key, kept in self._soundings.items() if key[0] != terminal}

    def tracker(self, receiver: Receiver, terminal: int, snr_db: float) -> ChannelTracker:
        """Return a terminal's estimator and predictor under a receiver."""
        trackers = self._trackers[terminal]
        if receiver not in trackers:
            assert receiver.estimator is not None
            estimator = receiver.estimator.copy_for_terminal(snr_db)
            trackers[receiver] = ChannelTracker(
                estimator, self._most_ahead, self._pilot_period, receiver.basis
            )
        return trackers[receiver]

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
        acquisition: the receivers of these terminals.
        slot: the slot's number.
        terminals: the terminals' numbers.
        snrs_db: the SNRs that they work at.
        interference_plus_noise: what each measures, over the noise that its SNR stands for.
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
        self._predictions: dict[tuple[Receiver, int, int], Complex] = {}
        self._bursts: dict[Receiver, Burst | None] = {}

    @cached_property
    def noise_variances(self) -> Real:
        """The noise variance on each terminal's pilots of energy 1, (terminals,)."""
        return 10 ** (-self.snrs_db / 10) * self.interference_plus_noise

    @cached_property
    def channels(self) -> Complex:
        """The true channels, (terminals, subbands, n_rx, n_tx)."""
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

    def observe(
        self, pilots: Complex, places: int | slice = slice(None), energy: float = 1
    ) -> Complex:
        """Return `Y = H @ pilots + N` for pilots ([subbands,] n_tx, n_p); by default everyone's."""
        noise = self.noise(pilots.shape[-1])[places] * np.float32(energy**-0.5)
        pilots = pilots.astype(np.complex64)
        if pilots.size == pilots.shape[-2] * pilots.shape[-1]:  # They are alike in all subbands.
            return times(self.channels[places], pilots.reshape(pilots.shape[-2:])) + noise
        return self.channels[places] @ pilots + noise

    def burst(self, receiver: Receiver) -> "Burst | None":
        """Let the terminals hear a receiver's pilots and estimate; None without pilots."""
        if receiver not in self._bursts:
            pilots = receiver.pilots_in(self.slot)
            self._bursts[receiver] = None if pilots is None else self._heard(receiver, pilots)
        return self._bursts[receiver]

    def _heard(self, receiver: Receiver, pilots: Complex) -> "Burst":
        if receiver.is_given:
            return Burst(pilots, self.channels @ pilots.astype(np.complex64))
        observations = self.observe(pilots, energy=receiver.energy)
        if receiver.estimator:
            trackers = [
                self.acquisition.tracker(receiver, terminal, snr_db)
                for terminal, snr_db in zip(self.terminals, self.snrs_db.tolist(), strict=True)
            ]
            copies = [tracker.estimator for tracker in trackers]
            estimates = receiver.estimator.estimate_many(
                copies, observations, pilots, self.noise_variances / receiver.energy
            )
            has_basis = receiver.basis is not None
            unbiased = observations if has_basis else unbiased_estimates(observations, pilots)
            for place, tracker in enumerate(trackers):
                tracker.take(
                    self.slot, estimates[place], None if unbiased is None else unbiased[place]
                )
        return Burst(pilots, observations)

    def predicted(self, receiver: Receiver, place: int, ahead: int) -> Complex:
        """Return one terminal's estimate, or its prediction. It must have heard every `burst`."""
        if receiver.is_given:
            return self.channels[place]
        key = receiver, place, ahead
        if key not in self._predictions:
            tracker = self.acquisition.tracker(receiver, self.terminals[place], self.snrs_db[place])
            self._predictions[key] = tracker.predict(
                ahead, self.noise_variances[place] / receiver.energy
            )
        return self._predictions[key]

    def batches(self, places: Integers) -> Iterator["TerminalBatch"]:
        """Split the terminals at some places by their SNRs."""
        for snr_db in np.unique(self.snrs_db[places]).tolist():
            yield TerminalBatch(self, places[self.snrs_db[places] == snr_db], snr_db)


@dataclass(frozen=True, eq=False)
class TerminalBatch:
    """Some terminals of one SNR in a slot, which a scheme can encode together.

    Attributes:
        state: the slot.
        places: where the terminals stand in the slot's arrays.
        snr_db: the SNR that they work at.
    """

    state: SlotState
    places: Integers
    snr_db: float

    @property
    def terminals(self) -> list[int]:
        """The terminals' numbers."""
        return self.state.terminals[self.places].tolist()

    def scaled(self, bands: Complex) -> Complex:
        """Bring the terminals' bands from their own noise to the noise that their SNR stands for.

        Their choices and their gains are then those over the interference that they measure.
        """
        if not self.state.acquisition.interference_plus_noise:
            return bands
        return scaled_terminals(bands, self.state.interference_plus_noise[self.places] ** -0.5)

    def estimates(self, receiver: Receiver, ahead: int) -> Complex:
        """Return the terminals' channel estimates, predicted so many slots ahead."""
        each = [self.state.predicted(receiver, place, ahead) for place in self.places]
        return self.scaled(np.array(each))
