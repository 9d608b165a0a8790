"""The precoders that a base station holds, and how near they are to the channels of their slots."""

import itertools
import math
from collections import defaultdict
from collections.abc import Container, Sequence

import numpy as np

from common.mimo.similarity import strongest_sgcs
from common.types import Complex, Real
from gmmfb.simulator.codec import Codec
from gmmfb.simulator.messages import Message
from gmmfb.terminal.acquisition import SlotState
from gmmfb.terminal.timing import Timing

_LEAST_STRIDE = 5  # Slots between two that are measured. Measuring all would slow a cell down.


class CsiBuffer:
    """Each terminal's last message.

    Args:
        codec: the method's.
        delay: the slots from a report to its first use.

    Attributes:
        messages: by terminal.
    """

    def __init__(self, codec: Codec, delay: int) -> None:
        self.messages: dict[int, Message] = {}
        self._codec = codec
        self._delay = delay
        self._decoders: dict[float, Codec] = {}

    def take(self, message: Message) -> None:
        """Hold a message in place of its terminal's last."""
        self.messages[message.terminal] = message

    def precoders(self, message: Message, slot: int) -> Complex:
        """Return what a message gives for a slot of the tracks, (subbands or 1, n_tx, rank)."""
        if message.snr_db not in self._decoders:
            self._decoders[message.snr_db] = self._codec.for_terminal(message.snr_db)
        step = slot - message.slot - self._delay
        return self._decoders[message.snr_db].precoders(message.held, step)


class SgcsMeter:
    """Measures the SGCS of scheduled terminals' reports, in some of the slots that are served."""

    def __init__(self, codec: Codec, timing: Timing) -> None:
        self.held = CsiBuffer(codec, timing.delay)
        # A stride that shares no factor with the period meets every age of a report equally.
        strides = itertools.count(_LEAST_STRIDE)
        self._stride = next(one for one in strides if math.gcd(one, timing.period) == 1)
        self._slots = 0
        self._by_terminal: dict[int, Real] = defaultdict(lambda: np.zeros(2))  # A sum, a count.

    def measure(self, view: SlotState, waiting: Container[int] | None = None) -> None:
        """Take in a slot that is served, for the terminals with data: by default all."""
        self._slots += 1
        if (self._slots - 1) % self._stride:
            return
        for place, terminal in enumerate(view.terminals.tolist()):
            message = self.held.messages.get(terminal)
            if message and (waiting is None or terminal in waiting):
                precoders = self.held.precoders(message, view.slot)
                [sgcs] = strongest_sgcs(view.modes.rows[place, None], precoders[None])
                self._by_terminal[terminal] += sgcs, 1

    def means(self, terminals: Sequence[int] | None = None) -> Real:
        """Return some terminals' means, by default of all. One that never reported has NaN."""
        terminals = list(self._by_terminal) if terminals is None else terminals
        sums, counts = np.reshape([self._by_terminal[one] for one in terminals], (-1, 2)).T
        return sums / np.where(counts, counts, np.nan)
