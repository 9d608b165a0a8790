"""From any method's message to the scheduler's belief. Nothing else reaches the scheduler."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bs_server.design.scheduling.beliefs import (
    ERROR_RANGE,
    Belief,
    belief_from_precoders,
    belief_from_report,
)
from common.errors import InvalidInputError
from common.link.names import MOST_LAYERS, Link
from common.mimo.pilots import noise_variance
from common.types import Complex, Real
from gmmfb.simulator.messages import Message, layer_gains, without_padding

_USUAL_ERROR = 0.25  # Where there is no uplink to learn on: about that of eType II's combination 3.
_SNR_WIDTH_DB = 4  # Terminals whose SNRs are about this near are taken to have the same error.


class Errors(NamedTuple):
    """What a method's precoders missed of uplink bands, and the SNRs that those bands had."""

    snrs_db: Real
    shares: Real

    def at(self, snr_db: float) -> float:
        """Return the error to expect at an SNR: a mean over the bands with an SNR near it."""
        distances = ((snr_db - self.snrs_db) / _SNR_WIDTH_DB) ** 2
        weights = np.exp(-(distances - distances.min()) / 2)
        return min(max(weights @ self.shares / weights.sum(), ERROR_RANGE[0]), ERROR_RANGE[1])


USUAL_ERRORS = Errors(np.zeros(1), np.array([_USUAL_ERROR]))
NO_ERRORS = Errors(np.zeros(1), np.zeros(1))


@dataclass(frozen=True, eq=False)
class CsiCalibration:
    """What a base station has learned on the uplink, and reads a method's messages with.

    Attributes:
        name: the method's name.
        link: `shannon` or `nr`.
        usual_channel: (rows, n_tx), whose `H^H H` is the mean of the cell's.
        errors: what the method's precoders miss. A model of the service carries its own.
        caution: the scheduler's factor on the interference that those errors cause.
    """

    name: str
    link: Link
    usual_channel: Complex
    errors: Errors = USUAL_ERRORS
    caution: float = 1.0

    def belief(self, message: Message, step: int) -> Belief:
        """Return what a message says of its terminal, in the `step`th slot in which it is used."""
        step = 0 if message.model else min(step, len(message.decoded) - 1)
        if step not in message.beliefs:
            message.beliefs[step] = self._read(message, step)
        return message.beliefs[step]

    def _read(self, message: Message, step: int) -> Belief:
        if message.model:
            return belief_from_report(message.model, message.decoded, message.snr_db, message.level)
        precoders = without_padding(message.precoders(step))
        rank = precoders.shape[2]
        if self.link == "nr" and rank > MOST_LAYERS:
            raise InvalidInputError(
                f"method {self.name} sends up to {rank} layers, and the nr link carries at most "
                f"{MOST_LAYERS}; drop the method, or use the shannon link"
            )
        gains = message.gains
        if gains is None or gains.shape[1] != rank:  # None were sent, so it has the cell's usual.
            gains = layer_gains(self.usual_channel, precoders) / noise_variance(message.snr_db)
        return belief_from_precoders(precoders, gains, self.errors.at(message.snr_db), self.link)
