"""The service's own reports, from the `Reporter` that a `Terminal` has."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from bs_server.design.model import FeedbackModel
from bs_server.design.settings import Scheme, check_refinement
from common.errors import InvalidInputError
from common.gmm.scoring import scored_mixture
from common.mimo.predictor import MOST_AHEAD
from common.protocol.chain import Chain, coded_size
from common.protocol.index import further_size, gain_level, pack_index
from common.protocol.refinement import pack_refinement
from common.protocol.wire import pack_gmm
from common.types import Complex
from gmmfb.config.settings import Point
from gmmfb.fitting import fits
from gmmfb.fitting.training import SchemeTraining, Training
from gmmfb.schemes import operations
from gmmfb.schemes.built_in import BuiltIn, from_both_sources
from mt_client.reporter import Reporter, ReportOptions

_FEWEST_LONG_BYTES = 6  # From this size on, tuning the index gains a report nothing.


class _Served(BuiltIn):
    """Reports that a base station takes, and decodes with its model."""

    service_model: FeedbackModel
    uses: tuple[str, ...] = ("bits", "pilots")
    _combining = False

    def start(self) -> None:
        model = self.service_model
        options = ReportOptions(0, self.remembers, self._combining, self.pilot_energy)
        self._reporter = Reporter(model.gmm, self.terminal_snr_db, options)
        self._reporter.refinement = model.refinement

    def download_bytes(self) -> int:
        return len(pack_gmm(self.service_model.gmm))

    def parameter_count(self) -> int:
        mixture, basis = scored_mixture(self.service_model.gmm)
        pilots = self.service_model.gmm.pilots
        return operations.real_numbers(mixture, pilots if basis is None else basis)

    def encode_flops(self) -> float:
        mixture, _ = scored_mixture(self.service_model.gmm)
        return operations.scoring(mixture, self.band_shape, mixture.tx_covariances.shape[-1])


class OneByte(_Served):
    """The index alone.

    Args:
        scheme: `gmm` or `tuned`.
        pilot_set: by default the point's.
        model: one to use, in place of a fit.
    """

    def __init__(
        self, scheme: Scheme, pilot_set: str | None = None, model: FeedbackModel | None = None
    ) -> None:
        super().__init__("pilots")
        self.uses = ("bits", "pilots") if pilot_set else ("bits", "pilots", "pilot_set")
        self._scheme = scheme
        self._pilot_set = pilot_set
        self._given_model = model

    def fit(self, training: SchemeTraining) -> None:
        """Run the service's fit."""
        super().fit(training)
        pilot_set = self._pilot_set or training.point.pilot_set
        self.service_model = self._given_model or fits.model_of(training, self._scheme, pilot_set)

    def cell_pilots(self, slot: int) -> Complex:
        """Return the model's pilots."""
        return self.service_model.gmm.pilots[None]

    def encode(self, channel: Complex) -> bytes:
        """Send the index for an observation."""
        return pack_index(self._reporter.index(channel), self.service_model.gmm.bits)

    def encode_many(self, channels: Complex) -> list[bytes]:
        """Send the indices for many observations."""
        bits = self.service_model.gmm.bits
        return [pack_index(index, bits) for index in self._reporter.indices(channels)]

    def stated_bits(self, body: bytes) -> int:
        """Count B bits, since the rest of the byte is padding."""
        return self.service_model.gmm.bits

    def service_gain(self, channel: Complex) -> int:
        """Return an observation's gain level."""
        return self._reporter.gain(channel)


def _for_pilots(model: FeedbackModel, energy: float | None) -> FeedbackModel:
    """Return the model for pilots of another energy; None for terminals that know their channel."""
    refining = model.description.refinement
    assert refining is not None
    changes: dict[str, Any] = {"estimation_errors": []}
    if energy:
        changes = {
            "estimation_snr_db": [
                snr_db - 10 * math.log10(energy) for snr_db in refining.estimation_snr_db
            ]
        }
    refining = refining.model_copy(update=changes)
    return replace(model, description=model.description.model_copy(update={"refinement": refining}))


class Refined(_Served):
    """The index, and bytes that refine it.

    Args:
        observes: `estimate`, or `channel` for terminals that are given theirs.
        model: one to use, in place of a fit. The run's estimator must send that model's pilots.
    """

    keys = ("report_bytes", "max_rank", "refine", "combining")

    def __init__(self, observes: str = "estimate", model: FeedbackModel | None = None) -> None:
        super().__init__(observes)
        self._given_model = model

    def _settings(self, training: Training, point: Point) -> dict[str, Any]:
        """Check and return the refinement's settings. The rank is at most the channels'."""
        use = point.refine or ("multi-user" if point.in_loop else "single-user")
        _, n_rx, n_tx = training.train.shape
        beams = None if point.pilot_beams == n_tx else point.pilot_beams
        layers = min(point.max_rank, n_rx, beams or n_tx) if point.max_rank else None
        if point.combining and use != "multi-user":
            raise InvalidInputError(
                "combining is for shared slots; give refine=multi-user, or drop it"
            )
        check_refinement(training.train_grid.shape, use, layers, point.link)
        return {"use": use, "layers": layers, "beams": beams}

    def check(self, training: Training, point: Point) -> None:
        """Refuse sizes and ranks that a refinement cannot have."""
        if self._given_model is None:
            self._settings(training, point)
        bits = self._given_model.gmm.bits if self._given_model else point.bits
        (coded_size if self.remembers else further_size)(point.report_bytes, bits)

    def fit(self, training: SchemeTraining) -> None:
        """Add a refinement to the tuned model."""
        super().fit(training)
        self._report_bytes = training.point.report_bytes
        self._combining = bool(training.point.combining)
        self.service_model = self._given_model or fits.shared_model(
            training,
            fits.fit_refined,
            is_quick=(self._report_bytes or 0) >= _FEWEST_LONG_BYTES,
            **self._settings(training, training.point),
        )
        is_given = self.observes == "channel"
        if is_given or self.pilot_energy != 1:
            self.service_model = _for_pilots(
                self.service_model, None if is_given else self.pilot_energy
            )
        if not is_given and (self._given_model or not training.estimator_has_pilots):
            # As a `Terminal` does, it takes the index and the gain from the observation itself.
            self.observes = ("pilots", "estimate")

    def _observation_and_channel(self, observed: Any) -> tuple[Complex, Complex]:
        if isinstance(observed, tuple):
            return observed
        return observed @ self.service_model.gmm.pilots, observed

    def encode(self, channel: Any) -> bytes:
        """Make the body that a `Terminal` would."""
        return self._reporter.describe(*self._observation_and_channel(channel), self._report_bytes)

    def service_gain(self, channel: Any) -> int:
        """Return the gain level of the model's pilots."""
        observation, _ = self._observation_and_channel(channel)
        if isinstance(channel, tuple):
            return self._reporter.gain(observation)
        return gain_level(float(np.mean(np.abs(observation) ** 2)))  # There is no noise in it.

    def download_bytes(self) -> int:
        """Count the GMM and the refinement."""
        return super().download_bytes() + len(pack_refinement(self.service_model.refining()))

    def parameter_count(self) -> int:
        """Count the GMM and the refinement."""
        return super().parameter_count() + operations.real_numbers(self.service_model.refining())

    def encode_flops(self) -> float:
        """Count the index and the bytes after it."""
        refinement = self.service_model.refining()
        n_rx = self.band_shape[1]
        return super().encode_flops() + operations.refining(refinement, n_rx, self.remembers)


class Differential(Refined):
    """Reports that build on the last one that arrived."""

    remembers = True
    is_stateless = False

    def start(self) -> None:
        """Start a chain."""
        super().start()
        # The last reports, each with the chain that it was made on. None marks a lost one.
        self._sent: list[tuple[Chain, bytes | None]] = []

    def encode(self, channel: Any) -> bytes:
        """Make the next body of the chain. It counts as arrived, until word of its loss comes."""
        body = super().encode(channel)
        self._sent = [*self._sent[-MOST_AHEAD:], (self._reporter.chain, body)]
        self._reporter.chain = self._reporter.chain.after(body)
        return body

    def lost_earlier(self, reports_since: int) -> None:
        """Work out the chain that the base station holds without one of the last reports."""
        lost = max(len(self._sent) - 1 - reports_since, 0)
        chain, _ = self._sent[lost]
        for place in range(lost, len(self._sent)):
            body = None if place == lost else self._sent[place][1]
            self._sent[place] = chain, body
            after = chain if body is None else chain.after(body)
            # A report that builds on a lost one is of no use either, and closes the chain.
            chain = after if body is not None and after.is_open else after.after_loss()
        self._reporter.chain = chain


METHODS = {
    "gmm": OneByte("gmm").as_method("GMM", "red", "P", is_served=True),
    "tuned": OneByte("tuned", "learned").as_method("Tuned", "green", "^", is_served=True),
    "tuned-fixed": OneByte("tuned").as_method("Tuned, fixed pilots", "green", "1", is_served=True),
    **from_both_sources("refined", Refined, "Refined", "orange", "D", is_served=True),
    **from_both_sources("differential", Differential, "Differential", "red", "o", is_served=True),
}
