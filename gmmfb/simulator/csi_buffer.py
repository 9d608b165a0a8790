"""The reports that a base station holds, and how near they are to the channels of their slots."""

import itertools
import math
from collections import defaultdict
from collections.abc import Container, Sequence

import numpy as np

from common.mimo.similarity import strongest_sgcs
from common.types import Complex, Real
from gmmfb.simulator.messages import Message
from gmmfb.terminal.acquisition import SlotState
from gmmfb.terminal.timing import Timing

_LEAST_STRIDE = 5  # Slots between two that are measured. Measuring all would slow a cell down.


class CsiBuffer(dict[int, Message]):
    """Each terminal's last message, by the terminal's number.

    Args:
        delay: the slots from a report to its first use.
    """

    def __init__(self, delay: int) -> None:
        self._delay = delay

    def precoders(self, terminal: int, slot: int) -> Complex:
        """Return a terminal's precoders for a slot of the tracks, (subbands or 1, n_tx, rank)."""
        return self[terminal].precoders(slot - self[terminal].slot - self._delay)


class CsiMeter:
    """Measures the SGCS and the NMSE of scheduled terminals, in some of the slots that are served.

    Attributes:
        buffer: takes the messages as they arrive.
    """

    def __init__(self, timing: Timing) -> None:
        self.buffer = CsiBuffer(timing.delay)
        # A stride that shares no factor with the period meets every age of a report equally.
        strides = itertools.count(_LEAST_STRIDE)
        self._stride = next(one for one in strides if math.gcd(one, timing.period) == 1)
        self._slots = 0
        # The sums of each terminal's SGCS, slots, squared errors and powers.
        self._sums: dict[int, Real] = defaultdict(lambda: np.zeros(4))

    def measure(self, state: SlotState, waiting: Container[int] | None = None) -> None:
        """Take in a slot that is served, for the terminals with data: by default all."""
        self._slots += 1
        if (self._slots - 1) % self._stride:
            return
        for place, terminal in enumerate(state.terminals.tolist()):
            if terminal in self.buffer and (waiting is None or terminal in waiting):
                precoders = self.buffer.precoders(terminal, state.slot)
                [sgcs] = strongest_sgcs(state.modes.rows[place, None], precoders[None])
                self._sums[terminal][:2] += sgcs, 1
                if (estimate := self.buffer[terminal].estimate) is not None:
                    channel = state.channels[place]
                    error = estimate - channel
                    self._sums[terminal][2:] += (
                        np.vdot(error, error).real,
                        np.vdot(channel, channel).real,
                    )

    def means(self, terminals: Sequence[int] | None = None) -> dict[str, Real]:
        """Return some terminals' `sgcs` and `nmse`, by default of all. NaN marks an unknown one."""
        terminals = list(self._sums) if terminals is None else terminals
        sgcs, slots, errors, powers = np.reshape([self._sums[one] for one in terminals], (-1, 4)).T
        with np.errstate(invalid="ignore"):
            return {"sgcs": sgcs / slots, "nmse": errors / powers}
