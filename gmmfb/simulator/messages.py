"""What travels from a terminal to the base station."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from common.types import Complex, Real


@dataclass(eq=False)
class Message:
    """A report that has reached the base station.

    Attributes:
        terminal: its sender.
        snr_db: the SNR that its sender works at.
        slot: the one that it was made in.
        body: as it was sent.
        held: what the base station holds after it; see `Codec.receive`.
        level: the gain level that goes with one of the service's reports.
        gains: for all others, each layer's `|H v|^2` over the noise, (1, rank). Only a bound has
            them for each subband.
        estimate: if nobody is scheduled, the terminal's channel estimate, for its NMSE.
        beliefs: what the scheduler has made of it, by the slots since its first use.
    """

    terminal: int
    snr_db: float
    slot: int
    body: Any
    held: Any = None
    level: int | None = None
    gains: Real | None = None
    estimate: Complex | None = None
    beliefs: dict[int, Any] = field(default_factory=dict)


def without_padding(precoders: Complex) -> Complex:
    """Return precoders (subbands, n_tx, rank) without their columns of zeros."""
    return precoders[..., precoders.any(axis=(0, 1))]


def layer_gains(channel: Complex, precoders: Complex) -> Real:
    """Return `|H v|^2`, (subbands, rank), for each layer's beam v of norm 1."""
    beams = precoders / np.maximum(np.linalg.norm(precoders, axis=1, keepdims=True), 1e-30)
    return np.maximum((np.abs(channel @ beams) ** 2).sum(axis=1), 1e-30)
