"""What travels from a terminal to the base station."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bs_server.design.model import FeedbackModel
from common.link.cqi import HIGHEST_CQI, cqi_of, power_offset_db, sinr_db_of
from common.types import Complex, Real

_USUAL_SHARE = 0.3  # Of a channel's energy, what one reported layer takes.
_LAYER_STEP_DB = 2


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
        gains: for all others, each layer's `|H v|^2` over the noise, (1, rank), as the CQI gives
            it. Only a bound has them exactly, and for each subband.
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


def gains_by_cqi(channel: Complex, precoders: Complex, snr_db: float) -> Real:
    """Let a terminal send its CQI. Return the layers' gains, (1, rank), that this stands for."""
    rank = precoders.shape[2]
    usual_db = snr_db + 10 * np.log10(_USUAL_SHARE * channel[0].size)
    offset_db = power_offset_db(usual_db)
    cqi = cqi_of(channel @ precoders * 10 ** ((snr_db + offset_db) / 20))
    sinr_db = sinr_db_of(cqi) - offset_db
    if cqi == HIGHEST_CQI:  # The terminal's long-term gain may say more.
        sinr_db = max(sinr_db, usual_db - 20 * np.log10(rank))
    # One CQI serves all layers, of which the first are the stronger.
    steps_db = _LAYER_STEP_DB * ((rank - 1) / 2 - np.arange(rank))
    return rank * 10 ** ((sinr_db + steps_db[None]) / 10)


def audit_of(channel: Complex, precoders: Complex) -> tuple[float, ...]:
    """Return precoders' power, and the share of a channel that they and their conjugates take."""
    power = np.vdot(precoders, precoders).real / len(precoders)
    most = power * np.vdot(channel, channel).real + 1e-30
    return power, *(
        np.sum(np.abs(channel @ one) ** 2) / most for one in (precoders, precoders.conj())
    )
