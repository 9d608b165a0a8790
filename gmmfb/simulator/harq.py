"""Retransmissions with incremental redundancy: a receiver adds up what all attempts told it."""

from dataclasses import dataclass

import numpy as np

from common.link.coding import block_errors

MOST_ATTEMPTS = 4
"""After so many, a block's bits go back to the queue."""


@dataclass
class Block:
    """A transport block that has been sent, and is not yet received.

    Attributes:
        bits: of the file that it carries.
        filled: the share of a slot that they take.
        mcs: that of its first attempt; None under Shannon's link, which loses nothing.
        layers: those of its first attempt.
        error: the chance that it cannot be decoded from all attempts so far.
        information: their sum of Shannon's rates, in bit/s/Hz.
        attempts: how many there were.
    """

    bits: float
    filled: float
    mcs: int | None
    layers: int
    error: float
    information: float
    attempts: int = 1

    def resend(self, information: float) -> float:
        """Add an attempt of any layers and precoders. Return its chance to fail like the others."""
        self.attempts += 1
        self.information += information
        # It is decoded like one block on a flat channel that holds all that information.
        sinr = 2 ** min(self.information / self.layers, 30) - 1
        before = self.error
        combined = block_errors(np.full((1, self.layers), sinr), self.layers)[self.mcs]
        self.error = min(float(combined), before)
        return self.error / before
