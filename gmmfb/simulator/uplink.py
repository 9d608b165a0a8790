"""The terminals' side of a slot, and the way to the base station: sense, encode, send, wait."""

import itertools
import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any

import numpy as np

from common.mimo.pilots import noise_variance
from common.protocol.index import GAIN_BITS, gain_level, gain_power
from common.types import Complex, Real
from gmmfb.simulator.codec import Codec, Sensed
from gmmfb.simulator.messages import Message, layer_gains, without_padding
from gmmfb.terminal.acquisition import PilotObservation, SlotState
from gmmfb.terminal.timing import Timing

_TIMED_REPORTS = 20
_TIMED_OF_A_BATCH = 2  # A terminal encodes one at a time, so a few are encoded again for the clock.


@dataclass
class UplinkTally:
    """What terminals have sent in the slots that count.

    Attributes:
        bits: bodies and gains, lost ones too. It is NaN for a method without a bit stream.
        pilots: those that were observed for the reports, if any were.
        reports: how many were due.
        slots: of all terminals together.
        encode_seconds: the processor time of a few reports.
    """

    bits: float = 0.0
    pilots: float = 0.0
    reports: int = 0
    slots: int = 0
    encode_seconds: list[float] = field(default_factory=list)

    @classmethod
    def total(cls, parts: Sequence["UplinkTally"]) -> "UplinkTally":
        """Add up what several blocks of terminals have sent."""
        total = cls()
        for part in parts:
            for name, value in vars(part).items():
                setattr(total, name, getattr(total, name) + value)
        return total

    def costs(self) -> dict[str, float | None]:
        """Return the bits of a terminal's slot, and the pilots and the time of a report."""
        return {
            "mean_bits": self.bits / max(self.slots, 1),
            "pilots": self.pilots / self.reports if self.pilots else None,
            # The first calls may have loaded code.
            "encode_seconds": float(np.median(self.encode_seconds or np.nan)),
        }


def _as_sent(gains: Real, unit: float) -> Real:
    """Round each layer's mean over the band to a gain level, of which `unit` is level 16."""
    levels = [gain_level(mean / unit) for mean in gains.mean(axis=0)]
    return unit * gain_power(np.array([levels]))


class FeedbackUplink:
    """The terminals of one method, with the base station's decoder for each.

    Args:
        codec: the fitted method.
        timing: when they report.
        with_gains: they also send their gains, for a scheduler.
        replayed: keep all messages, since the slots will be played again.

    Attributes:
        sending: what they have sent.
    """

    def __init__(
        self, codec: Codec, timing: Timing, with_gains: bool, replayed: bool = False
    ) -> None:
        self.codec = codec
        self.timing = timing
        self.sending = UplinkTally()
        self._with_gains = with_gains
        self._with_estimates = codec.has_estimates and not with_gains
        self._is_replayed = replayed or timing.laps > 1
        self._next_slot = 0
        self._under_way: dict[int, list[Message]] = defaultdict(list)
        self._batch_encoders: dict[float, Codec] = {}
        self._terminals: dict[int, Codec] = {}
        self._stations: dict[int, Codec] = {}
        self._last_gains: dict[int, Real] = {}

    def _end(self, ends: dict[Any, Codec], name: float, snr_db: float) -> Codec:
        if name not in ends:
            ends[name] = self.codec.for_terminal(snr_db)
        return ends[name]

    def _timed(self, end: Codec, channel: Any) -> Any:
        started = time.thread_time()
        body = end.encode(channel)
        if len(self.sending.encode_seconds) < _TIMED_REPORTS:
            self.sending.encode_seconds.append(time.thread_time() - started)
        return body

    def _encoded(self, sight: PilotObservation, inputs: Any) -> Sequence[Any]:
        encoder = self._end(self._batch_encoders, sight.snr_db, sight.snr_db)
        bodies = encoder.encode_many(inputs)
        if bodies is None:
            ends = [self._end(self._terminals, one, sight.snr_db) for one in sight.terminals]
            return list(map(self._timed, ends, inputs))
        if len(self.sending.encode_seconds) < _TIMED_OF_A_BATCH:
            self._timed(encoder, inputs[0])
            self._timed(encoder, inputs[-1])
        return bodies

    def _gains(self, message: Message, channel: Complex, noise: float) -> Real:
        """Return the gains that a terminal sends with a report of precoders."""
        # A report for several slots has the gains of the middle one.
        middle = self.codec.precoders(message.held, (self.timing.period - 1) // 2)
        gains = layer_gains(channel, without_padding(middle))
        if not self.codec.is_ideal:
            # Levels count from the energy of a channel that has the terminal's long-term gain.
            gains = _as_sent(gains, unit=channel[0].size)
        return gains / noise

    def _post(
        self, message: Message, sensed: Any, channel: Callable[[], Complex], noise: float
    ) -> float:
        """Add the gains to a message, and send it on its way. Return all its bits."""
        terminal = message.terminal
        station = self._stations[terminal]
        is_lost = self.timing.is_lost(terminal, message.slot)
        bits = self.codec.bits(message.body)
        has_gains = self._with_gains and bits != 0  # An empty body is a report of no bits.
        if not is_lost:
            message.held = station.receive(message.body)
            self._under_way[message.slot + self.timing.delay].append(message)
        elif terminal in self._terminals:
            self._terminals[terminal].lost()

        levels = 0
        if has_gains and self.codec.model:
            message.level = station.gain(sensed)
            levels = 1
        elif has_gains:
            if is_lost:  # Its gains cost as many levels as it has layers.
                message.held = station.peek(message.body)
            message.gains = self._gains(message, channel(), noise)
            levels = message.gains.shape[1]
            if not is_lost:
                self._last_gains[terminal] = message.gains
        elif self._with_gains:
            message.gains = self._last_gains.get(terminal)
        elif self._with_estimates:
            message.estimate = channel()
        return np.nan if bits is None else bits + GAIN_BITS * levels

    def _stations_of(self, sight: PilotObservation) -> list[Codec]:
        return [self._end(self._stations, one, sight.snr_db) for one in sight.terminals]

    def _all_encoded(
        self, sights: list[PilotObservation], sensed: list[Sensed]
    ) -> list[Sequence[Any]]:
        """Return the bodies of each sight's terminals."""
        inputs = [one.inputs for one in sensed]
        if len(sights) < 2 or not self.codec.scales_with_snr:
            return list(map(self._encoded, sights, inputs))
        factors = [np.float32(10 ** ((one.snr_db - sights[0].snr_db) / 20)) for one in sights]
        at_one_snr = np.concatenate(list(map(np.multiply, inputs, factors)))
        bodies = iter(self._encoded(sights[0], at_one_snr))
        return [list(itertools.islice(bodies, len(of_sight))) for of_sight in inputs]

    def _report(self, sight: PilotObservation, sensed: Sensed, bodies: Sequence[Any]) -> None:
        """Send the reports of the terminals of one SNR."""
        view = sight.view
        channels = cache(sensed.channels)

        def channel_of(number: int) -> Complex:
            return channels()[number]

        bits = 0.0
        for number, terminal in enumerate(sight.terminals):
            if bodies[number] is not None:
                message = Message(terminal, sight.snr_db, view.slot, bodies[number])
                channel = partial(channel_of, number)
                noise = noise_variance(sight.snr_db)
                bits += self._post(message, sensed.inputs[number], channel, noise)
        if view.slot >= self.timing.lead_in:
            self.sending.bits += bits
            self.sending.reports += len(bodies)
            self.sending.pilots += len(bodies) * (sensed.pilots or 0)

    def send(self, view: SlotState) -> None:
        """Let the terminals whose turn it is report. A slot that is played again adds nothing."""
        timing = self.timing
        if view.slot < self._next_slot or not timing.has_reports(view.slot):
            return
        self._next_slot = view.slot + 1
        if self.codec.furthest_ahead(timing):
            view.track()
        if view.slot >= timing.lead_in:
            self.sending.slots += len(view.terminals)
        is_due = [timing.cadence(terminal).is_due(view.slot) for terminal in view.terminals]
        sights = list(view.sights(np.flatnonzero(is_due), timing.ahead))
        sensed = [self.codec.sense(sight, self._stations_of(sight)) for sight in sights]
        # All is encoded before any is decoded, so a variable that the two ends share is of no use.
        for of_one_snr in zip(sights, sensed, self._all_encoded(sights, sensed), strict=True):
            self._report(*of_one_snr)

    def forget(self, terminal: int) -> None:
        """Drop both ends of a terminal that has left."""
        for by_terminal in (self._terminals, self._stations, self._last_gains):
            by_terminal.pop(terminal, None)

    def arrivals(self, slot: int) -> list[Message]:
        """Return the messages that reach the base station in time for a slot."""
        if self._is_replayed:
            return self._under_way[slot]
        return self._under_way.pop(slot, [])
