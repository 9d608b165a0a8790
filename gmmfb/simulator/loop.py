"""The slot loop: slot_state, report, deliver, serve."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

from common.types import Progress, no_progress
from gmmfb.simulator.messages import Message
from gmmfb.terminal.acquisition import ChannelAcquisition, SlotState
from gmmfb.terminal.timing import Timing


class Uplink(Protocol):
    """The terminals, and the way of their reports. `FeedbackUplink` is the usual one."""

    timing: Timing

    def send(self, state: SlotState) -> None:
        """Let the terminals whose turn it is report."""

    def arrivals(self, slot: int) -> list[Message]:
        """Return the messages that reach the base station in time for a slot."""


class Downlink(Protocol):
    """What serves the terminals from their messages, and keeps the score."""

    def rewind(self) -> None:
        """Get ready for tracks that start again."""

    def report(self, message: Message, slot: int) -> None:
        """Take a message that was made in the slot of this number."""

    def serve(self, state: SlotState, slot: int) -> None:
        """Schedule the slot of this number, send it over the state's channels, and acknowledge."""


@dataclass(frozen=True, eq=False)
class Trial:
    """One method on some terminals. Trials that share their acquisition share that work."""

    acquisition: ChannelAcquisition
    uplink: Uplink
    downlink: Downlink


def step(trial: Trial, slot: int, lap_start: int = 0) -> None:
    """Play one slot of the tracks. Its number is `lap_start + slot`."""
    # The terminals observe their pilots, and those whose turn it is encode and send.
    state = trial.acquisition.slot_state(slot)
    trial.uplink.send(state)

    # The reports of `delay` slots ago reach the base station, unless they were lost.
    for message in trial.uplink.arrivals(slot):
        trial.downlink.report(message, lap_start + message.slot)

    # The base station schedules from those alone, and its precoders meet this slot's channels.
    if trial.uplink.timing.is_scored(slot):
        trial.downlink.serve(state, lap_start + slot)


def run(trials: Sequence[Trial], progress: Progress = no_progress) -> None:
    """Play the trials side by side. Short tracks are played for several laps."""
    timings = [trial.uplink.timing for trial in trials]
    laps = max(timing.laps for timing in timings)
    slots = max(timing.slots for timing in timings)
    for lap in range(laps):
        for slot in range(slots):
            for trial, timing in zip(trials, timings, strict=True):
                if lap < timing.laps and slot < timing.slots:
                    if lap and not slot:
                        trial.downlink.rewind()
                    step(trial, slot, lap * timing.slots)
            progress((lap * slots + slot + 1) / (laps * slots))
