"""What travels from a terminal to the base station."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bs_server.design.model import FeedbackModel
from common.types import Complex, Real


@dataclass(eq=False)
class Message:
    """A report that has reached the base station.

    Attributes:
        terminal: its sender.
        snr_db: the SNR that its sender works at.
        slot: the one that it was made in.
        body: as it was sent.
        model: the service's, if the body is one of its reports.
        decoded: with a model, the body or its chain. Otherwise the precoders, (slots, subbands or
            1, n_tx, rank), for the slots from the report's first use on.
        level: the gain level that goes with one of the service's reports.
        gains: for all others, each layer's `|H v|^2` over the noise, (1, rank). Only a bound has
            them for each subband.
        estimate: the channel as the terminal saw it. It is not sent, and only gives the NMSE.
        beliefs: what the scheduler has made of it, by the slots since its first use.
    """

    terminal: int
    snr_db: float
    slot: int
    body: Any
    model: FeedbackModel | None = None
    decoded: Any = None
    level: int | None = None
    gains: Real | None = None
    estimate: Complex | None = None
    beliefs: dict[int, Any] = field(default_factory=dict)

    def precoders(self, step: int) -> Complex:
        """Return those for the `step`th slot in which it is used, (subbands or 1, n_tx, rank)."""
        if self.model is None:
            return self.decoded[min(step, len(self.decoded) - 1)]
        index, further = self.model.split(self.decoded)
        if further:
            return self.model.subband_precoders(self.decoded, self.snr_db)
        return self.model.codebook(self.snr_db)[index, None]  # It serves any number of subbands.


def without_padding(precoders: Complex) -> Complex:
    """Return precoders (subbands, n_tx, rank) without their columns of zeros."""
    return precoders[..., precoders.any(axis=(0, 1))]


def layer_gains(channel: Complex, precoders: Complex) -> Real:
    """Return `|H v|^2`, (subbands, rank), for each layer's beam v of norm 1."""
    beams = precoders / np.maximum(np.linalg.norm(precoders, axis=1, keepdims=True), 1e-30)
    return np.maximum((np.abs(channel @ beams) ** 2).sum(axis=1), 1e-30)
