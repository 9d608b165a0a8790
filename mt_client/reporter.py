"""What a terminal sends, and when. `Terminal` and the simulator share this."""

import math
from dataclasses import dataclass

import numpy as np

from common.errors import InvalidInputError
from common.gmm.kronecker import Gmm
from common.link.names import SNR_LIMIT_DB
from common.mimo.estimator import CovarianceMemory
from common.mimo.pilots import noise_variance
from common.mimo.predictor import Predictor
from common.protocol.chain import Chain
from common.protocol.index import further_size, index_size, pack_index
from common.refine.refinement import Refinement
from common.types import Complex, Integers
from mt_client.cache import shared_encoder, shared_refiner


@dataclass(frozen=True)
class Cadence:
    """In which slots a terminal reports.

    Attributes:
        period: it reports in one of so many slots.
        turn: the number of one such slot.
    """

    period: int = 1
    turn: int = 0

    def __post_init__(self) -> None:
        if not isinstance(self.period, int | np.integer) or self.period < 1:
            raise InvalidInputError(
                f"report_period is {self.period!r}; give a whole number of slots, from 1"
            )

    @classmethod
    def of(cls, period: int, turn: int, pilot_period: int) -> "Cadence":
        """Check a terminal's periods. A `period` of 1 stands for every burst of pilots."""
        if not isinstance(pilot_period, int | np.integer) or pilot_period < 1:
            raise InvalidInputError(
                f"pilot_period is {pilot_period!r}; give a whole number, from 1"
            )
        cadence = cls(pilot_period if period == 1 else period, turn)
        if cadence.period % pilot_period:
            raise InvalidInputError(
                f"a report needs new pilots, but its period of {period} is no multiple of the "
                f"pilots' {pilot_period}; give such a report_period"
            )
        return cadence

    def is_due(self, slot: int) -> bool:
        """Tell whether a slot has a report."""
        return (slot - self.turn) % self.period == 0

    def middle(self, delay: int) -> int:
        """Return how far it is from a report to the middle of the slots in which it is used."""
        return delay + (self.period - 1) // 2


@dataclass(frozen=True)
class ReportOptions:
    """How a terminal makes its longer reports, and what it knows of its pilots.

    Attributes:
        ahead: how far ahead they describe the channel, in bursts of pilots.
        differential: they build on each other.
        combining: they describe the channel behind the terminal's combiner.
        pilot_energy: that of a pilot, over a data symbol's.
    """

    ahead: float = 0
    differential: bool = False
    combining: bool = False
    pilot_energy: float = 1.0


class Reporter:
    """One terminal's reports under one model, without a connection.

    Args:
        gmm: the model's.
        snr_db: the terminal's.
        options: the terminal's.

    Attributes:
        refinement: the model's. Without it, every report is the index alone.
        chain: the differential reports that are known to have arrived.
    """

    def __init__(self, gmm: Gmm, snr_db: float, options: ReportOptions | None = None) -> None:
        self.gmm = gmm
        self.refinement: Refinement | None = None
        self.chain = Chain(gmm.bits)
        self._options = options or ReportOptions()
        self.forget()
        self.set_snr(snr_db)

    def set_snr(self, snr_db: float) -> None:
        """Encode for another SNR from now on."""
        at_pilots_db = snr_db + 10 * math.log10(self._options.pilot_energy)
        self._pilot_snr_db = min(max(at_pilots_db, -SNR_LIMIT_DB), SNR_LIMIT_DB)
        self._encoder = shared_encoder(self.gmm, self._pilot_snr_db)
        self._snr_db = snr_db

    def forget(self) -> None:
        """Forget the slots so far."""
        self._predictor = Predictor(math.ceil(self._options.ahead))
        self._memory = CovarianceMemory()
        self._last_observation: Complex | None = None

    def watch(self, observation: Complex) -> None:
        """Estimate a slot's channel, and remember it. A repeated observation counts once."""
        if self.refinement is None:
            return
        if self._last_observation is None or not np.array_equal(
            self._last_observation, observation
        ):
            refiner = shared_refiner(self.gmm, self.refinement, self._pilot_snr_db)
            refiner.track(observation, self._predictor, self._memory)
            self._last_observation = np.array(observation)

    def index(self, observation: Complex) -> int:
        """Return the index for an observation that is known to be sound."""
        return int(self._encoder.scores(observation).argmax())

    def indices(self, observations: Complex) -> Integers:
        """Return the indices for many such observations."""
        return self._encoder.scorer.best(observations)

    def describe(self, observation: Complex, channel: Complex, report_bytes: int | None) -> bytes:
        """Make a body: the index for an observation, and further bytes that describe a channel."""
        assert self.refinement is not None
        refiner = shared_refiner(self.gmm, self.refinement, self._snr_db)
        size = report_bytes or index_size(self.gmm.bits)
        chain = self.chain if self._options.differential else None
        return refiner.encode_channel(
            channel, size, self.index(observation), chain=chain, combining=self._options.combining
        )

    def encode(self, observation: Complex, report_bytes: int | None) -> bytes:
        """Check an observation, estimate or predict the channel, and make a body of that size."""
        index = self._encoder.encode(observation)
        is_longer = further_size(report_bytes, self.gmm.bits) > 0
        if is_longer or self._options.ahead:  # A predictor must miss no slot.
            self.watch(observation)
        if self.refinement is None or not is_longer:
            return pack_index(index, self.gmm.bits)
        channel = self._predictor.between(noise_variance(self._pilot_snr_db), self._options.ahead)
        return self.describe(observation, channel, report_bytes)

    def gain(self, observation: Complex) -> int:
        """Return the gain level to send with a report."""
        return self._encoder.gain(observation)
