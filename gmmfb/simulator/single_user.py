"""A downlink in which every terminal has every slot to itself."""

from collections import defaultdict

import numpy as np

from common.link.merit import band_throughputs, layer_counts
from common.link.names import MOST_LAYERS
from common.mimo.hermitian import adjoint
from common.mimo.rates import band_rates, capacity_from_gains
from common.mimo.similarity import layer_sgcs, strongest_sgcs
from common.types import Complex, Real
from gmmfb.simulator.codec import Codec
from gmmfb.simulator.csi_buffer import CsiBuffer
from gmmfb.simulator.messages import Message
from gmmfb.simulator.uplink import FeedbackUplink
from gmmfb.terminal.acquisition import SlotState


class SingleUserDownlink:
    """A `Downlink` that scores each precoder on the channel of the slot in which it is used.

    Args:
        codec: the method's.
        delay: the slots from a report to its first use.
        blind: (1, n_tx, rank): the precoder for a terminal that has sent nothing yet.
    """

    def __init__(self, codec: Codec, delay: int, blind: Complex) -> None:
        self._blind = blind
        self._by_slot: dict[str, list[Real]] = defaultdict(list)
        self._codec = codec
        self._held = CsiBuffer(codec, delay)

    def rewind(self) -> None:
        """Forget all reports."""
        self._held.messages.clear()

    def report(self, message: Message, slot: int) -> None:
        """Take a message."""
        self._held.take(message)

    def _all_precoders(self, messages: list[Message | None], slot: int) -> Complex:
        """Return (terminals, subbands or 1, n_tx, rank), padded with columns of zeros."""
        each = [self._held.precoders(one, slot) if one else self._blind for one in messages]
        shape = np.max([precoders.shape for precoders in each], axis=0)
        padded = np.zeros((len(each), *shape), np.result_type(each[0], np.complex64))
        for place, precoders in enumerate(each):
            padded[place, ..., : precoders.shape[2]] = precoders
        return padded

    def serve(self, view: SlotState, slot: int) -> None:
        """Score a slot."""
        messages = [self._held.messages.get(terminal) for terminal in view.terminals.tolist()]
        precoders = self._all_precoders(messages, view.slot)
        capacities = capacity_from_gains(view.modes.gains, 1.0).mean(axis=1)
        values = {
            "nse": band_rates(view.over_noise, precoders, 1.0) / capacities,
            "sgcs": strongest_sgcs(view.modes.rows, precoders),
            "layers": layer_counts(precoders),
        }
        by_layer = np.full((MOST_LAYERS, len(messages)), np.nan)
        values["throughput"] = by_layer[0].copy()
        if values["layers"].max() <= MOST_LAYERS:
            values["throughput"] = band_throughputs(view.over_noise, precoders, 1.0)
            sent = layer_sgcs(view.modes.rows, precoders).T
            by_layer[: len(sent)] = sent
        values |= {f"sgcs_{layer}": sgcs for layer, sgcs in enumerate(by_layer, start=1)}

        if self._codec.has_estimates:
            nothing = np.zeros_like(view.channels[0])
            estimates = np.array([one.estimate if one else nothing for one in messages])
            values["squared_error"] = np.mean(np.abs(estimates - view.channels) ** 2, (1, 2, 3))
            values["power"] = np.mean(np.abs(view.channels) ** 2, axis=(1, 2, 3))
        for name, by_terminal in values.items():
            self._by_slot[name].append(by_terminal)

    def values(self) -> dict[str, Real]:
        """Return each measure as (terminals, slots). NaN marks a layer that was not sent."""
        values = {name: np.stack(slots, axis=1) for name, slots in self._by_slot.items()}
        if "power" in values:
            # Each terminal's error counts against its own power, or the strongest would hide all.
            powers = values.pop("power").mean(axis=1, keepdims=True)
            values["nmse"] = values.pop("squared_error") / powers
        return values


def alone_for(reporters: FeedbackUplink, usual_channel: Complex) -> SingleUserDownlink:
    """Serve some reporters alone. One that is silent so far gets the cell's strongest beam."""
    beam = adjoint(usual_channel[:1])
    return SingleUserDownlink(
        reporters.codec, reporters.timing.delay, beam[None] / np.linalg.norm(beam)
    )
