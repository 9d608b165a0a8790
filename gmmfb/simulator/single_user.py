"""A downlink in which every terminal has every slot to itself."""

from collections import defaultdict

import numpy as np

from common.link.merit import band_throughputs, layer_counts
from common.link.names import MOST_LAYERS
from common.mimo.hermitian import adjoint
from common.mimo.rates import band_rates, capacity_from_gains
from common.mimo.similarity import layer_sgcs, strongest_sgcs
from common.types import Complex, Real
from gmmfb.simulator.csi_buffer import CsiBuffer
from gmmfb.simulator.messages import Message
from gmmfb.terminal.acquisition import SlotState


def _mean_power(bands: Complex) -> Real:
    return np.mean(np.abs(bands) ** 2, axis=(1, 2, 3))


class SingleUserDownlink:
    """A `Downlink` that scores each precoder on the channel of the slot in which it is used.

    Args:
        delay: the slots from a report to its first use.
        usual_channel: the cell's, strongest row first. A terminal that has sent nothing yet gets
            the beam of that row.
    """

    def __init__(self, delay: int, usual_channel: Complex) -> None:
        beam = adjoint(usual_channel[:1])
        self._blind = beam[None] / np.linalg.norm(beam)
        self._by_slot: dict[str, list[Real]] = defaultdict(list)
        self._buffer = CsiBuffer(delay)
        self._has_estimates = False

    def rewind(self) -> None:
        """Forget all reports."""
        self._buffer.clear()

    def report(self, message: Message, slot: int) -> None:
        """Take a message."""
        self._buffer[message.terminal] = message
        self._has_estimates |= message.estimate is not None

    def _all_precoders(self, state: SlotState) -> Complex:
        """Return (terminals, subbands or 1, n_tx, rank), padded with columns of zeros."""
        each = [
            self._buffer.precoders(one, state.slot) if one in self._buffer else self._blind
            for one in state.terminals.tolist()
        ]
        shape = np.max([precoders.shape for precoders in each], axis=0)
        padded = np.zeros((len(each), *shape), np.result_type(each[0], np.complex64))
        for place, precoders in enumerate(each):
            padded[place, ..., : precoders.shape[2]] = precoders
        return padded

    def serve(self, state: SlotState, slot: int) -> None:
        """Score a slot."""
        messages = [self._buffer.get(terminal) for terminal in state.terminals.tolist()]
        precoders = self._all_precoders(state)
        capacities = capacity_from_gains(state.modes.gains, 1.0).mean(axis=1)
        values = {
            "nse": band_rates(state.over_noise, precoders, 1.0) / capacities,
            "sgcs": strongest_sgcs(state.modes.rows, precoders),
            "layers": layer_counts(precoders),
        }
        by_layer = np.full((MOST_LAYERS, len(messages)), np.nan)
        values["throughput"] = by_layer[0].copy()
        if values["layers"].max() <= MOST_LAYERS:
            values["throughput"] = band_throughputs(state.over_noise, precoders, 1.0)
            sent = layer_sgcs(state.modes.rows, precoders).T
            by_layer[: len(sent)] = sent
        values |= {f"sgcs_{layer}": sgcs for layer, sgcs in enumerate(by_layer, start=1)}

        # A terminal that has sent no estimate yet counts with an estimate of zero.
        values["squared_error"] = values["power"] = _mean_power(state.channels)
        if self._has_estimates:
            nothing = np.zeros_like(state.channels[0])
            estimates = np.array([one.estimate if one else nothing for one in messages])
            values["squared_error"] = _mean_power(estimates - state.channels)
        for name, by_terminal in values.items():
            self._by_slot[name].append(by_terminal)

    def values(self) -> dict[str, Real]:
        """Return each measure as (terminals, slots). NaN marks a layer that was not sent."""
        values = {name: np.stack(slots, axis=1) for name, slots in self._by_slot.items()}
        # Each terminal's error counts against its own power, or the strongest would hide all.
        nmse = values.pop("squared_error") / values.pop("power").mean(axis=1, keepdims=True)
        return values | {"nmse": nmse if self._has_estimates else np.full_like(nmse, np.nan)}
