"""The service's own reports, from the `Reporter` that a `Terminal` has."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np

from bs_server.design.model import AnyReport, FeedbackModel
from bs_server.design.settings import Scheme, check_refinement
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
from gmmfb.simulator.codec import Sensed
from gmmfb.terminal.acquisition import PilotObservation
from mt_client.cache import shared_refiner
from mt_client.reporter import Reporter


class _Served(BuiltIn):
    """Reports that a base station takes. Its end holds them, and decodes only for a precoder."""

    model: FeedbackModel
    is_served = True
    is_differential = False

    def start(self) -> None:
        self._reporter = Reporter(
            self.model.gmm, self.terminal_snr_db, differential=self.is_differential
        )
        self._reporter.refinement = self.model.refinement

    def receive(self, body: bytes) -> AnyReport:
        return body

    def decode(self, body: bytes) -> Complex:
        return self.precoders(self.receive(body), step=0)

    def costs(self) -> dict[str, float | None]:
        gmm = self.model.gmm
        observed = gmm.observed()
        pilots = gmm.pilots
        if gmm.subspace is not None:  # The terminal works within it.
            observed, pilots = observed.through(gmm.subspace), gmm.subspace
        return {
            "download_bytes": len(pack_gmm(gmm)),
            "parameter_count": operations.real_numbers(observed, pilots),
            "encode_flops": operations.scoring(observed, self.band_shape, pilots.shape[1]),
        }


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
        super().__init__()
        self.on_all_ports = self.has_estimates = False
        self.uses = ("bits", "pilots") if pilot_set else ("bits", "pilots", "pilot_set")
        self._scheme = scheme
        self._pilot_set = pilot_set
        self._given_model = model

    def fit(self, training: SchemeTraining) -> None:
        """Run the service's fit."""
        pilot_set = self._pilot_set or training.point.pilot_set
        self.model = self._given_model or fits.model_of(training, self._scheme, pilot_set)

    def start(self) -> None:
        """Pick the codebook for the terminal's SNR."""
        super().start()
        self._codebook = self.model.codebook(self.terminal_snr_db)

    def sense(self, sight: PilotObservation, stations: Sequence[Self]) -> Sensed:
        """Observe the model's pilots."""
        observations = sight.observe(self.model.gmm.pilots)
        return Sensed(observations, lambda: observations, observations.shape[-1])

    def encode(self, channel: Complex) -> bytes:
        """Send the index for an observation."""
        return pack_index(self._reporter.index(channel), self.model.gmm.bits)

    def encode_many(self, channels: Complex) -> list[bytes]:
        """Send the indices for many observations."""
        return [
            pack_index(index, self.model.gmm.bits) for index in self._reporter.indices(channels)
        ]

    def bits(self, body: bytes) -> int:
        """Count B bits, since the rest of the byte is padding."""
        return self.model.gmm.bits

    def gain(self, channel: Complex) -> int:
        """Return an observation's gain level."""
        return self._reporter.gain(channel)

    def precoders(self, held: bytes, step: int) -> Complex:
        """Return the index's entry, which serves any number of subbands."""
        return self._codebook[int.from_bytes(held), None]


class _Look(NamedTuple):
    """A terminal's observation, which gives the index, and the channel that the rest describes."""

    observation: Complex
    channel: Complex


def _without_estimation_errors(model: FeedbackModel) -> FeedbackModel:
    """Return the model for terminals that know their channel."""
    assert model.description.refinement is not None
    refining = model.description.refinement.model_copy(update={"estimation_errors": []})
    return replace(model, description=model.description.model_copy(update={"refinement": refining}))


class Refined(_Served):
    """The index, and bytes that refine it.

    Args:
        from_pilots: terminals estimate their channel, and are not given it.
        model: one to use with its own pilots, in place of a fit for pilots on all ports.
    """

    keys = ("report_bytes", "max_rank", "refine")
    uses = ("bits", "pilots")  # For its index.

    def __init__(self, from_pilots: bool = True, model: FeedbackModel | None = None) -> None:
        super().__init__(from_pilots)
        self._given_model = model

    def _settings(self, training: Training, point: Point) -> dict[str, Any]:
        """Check and return the use and the layers. As NR's, the rank is at most the channels'."""
        use = point.refine or ("multi-user" if point.in_loop else "single-user")
        _, n_rx, n_tx = training.train.shape
        layers = min(point.max_rank, n_rx, n_tx) if point.max_rank else None
        check_refinement(training.train_grid.shape, use, layers, point.link)
        return {"use": use, "layers": layers}

    def check(self, training: Training, point: Point) -> None:
        """Refuse sizes and ranks that a refinement cannot have."""
        if self._given_model is None:
            self._settings(training, point)
        bits = self._given_model.gmm.bits if self._given_model else point.bits
        (coded_size if self.is_differential else further_size)(point.report_bytes, bits)

    def fit(self, training: SchemeTraining) -> None:
        """Add a refinement to the tuned model."""
        self.report_bytes = training.point.report_bytes
        if self._given_model:
            self.model = self._given_model
            return
        settings = self._settings(training, training.point)
        model = fits.shared_model(training, fits.fit_refined, **settings)
        self.model = model if self.from_pilots else _without_estimation_errors(model)

    def sense(self, sight: PilotObservation, stations: Sequence[Self]) -> Sensed:
        """Observe the model's pilots, and estimate the channel from them."""
        gmm = self.model.gmm
        pilots: float | None = gmm.pilots.shape[1]
        if self._given_model:
            observations = sight.observe(gmm.pilots)
            refiner = shared_refiner(gmm, self.model.refining(), sight.snr_db)
            channels = np.array([refiner.estimate(band) for band in observations])
        else:
            channels, _, pilots = super().sense(sight, stations)
            observations = sight.on_all_ports if self.from_pilots else channels @ gmm.pilots
        return Sensed(list(map(_Look, observations, channels)), lambda: channels, pilots)

    def encode(self, channel: Any) -> bytes:
        """Make the body that a `Terminal` would, from a `_Look`."""
        return self._reporter.describe(channel.observation, channel.channel, self.report_bytes)

    def gain(self, channel: _Look) -> int:
        """Return the gain level of the pilots."""
        if self.from_pilots:
            return self._reporter.gain(channel.observation)
        return gain_level(float(np.mean(np.abs(channel.observation) ** 2)))

    def precoders(self, held: AnyReport, step: int) -> Complex:
        """Decode a body or a chain."""
        return self.model.subband_precoders(held, self.terminal_snr_db)

    def costs(self) -> dict[str, float | None]:
        """Add the refinement's costs to those of the index."""
        refinement = self.model.refining()
        n_rx = self.model.gmm.n_rx
        more = {
            "download_bytes": len(pack_refinement(refinement)),
            "parameter_count": operations.real_numbers(refinement),
            "encode_flops": operations.refining(refinement, n_rx, self.is_differential),
        }
        return {name: (cost or 0) + more[name] for name, cost in super().costs().items()}


class Differential(Refined):
    """Reports that build on the last one that arrived."""

    remembers = True
    is_differential = True
    is_stateless = False

    def encode(self, channel: Any) -> bytes:
        """Make the next body of the chain. It counts as arrived, unless `lost` says otherwise."""
        body = super().encode(channel)
        self._chain_before = self._reporter.chain
        self.receive(body)
        return body

    def lost(self) -> None:
        """Go back to the chain that the base station holds."""
        self._reporter.chain = self._chain_before.after_loss()

    def receive(self, body: bytes) -> Chain:
        """Add a body to the chain."""
        self._reporter.chain = self._reporter.chain.after(body)
        return self._reporter.chain

    def terminal_options(self) -> dict[str, Any]:
        """Return the arguments of a `Terminal` that sends these reports."""
        return {"differential": True, "report_bytes": self.report_bytes}


METHODS = {
    "gmm": OneByte("gmm").as_method("GMM"),
    "tuned": OneByte("tuned", "learned").as_method("Tuned"),
    "tuned-fixed": OneByte("tuned").as_method("Tuned, fixed pilots"),
    **from_both_sources("refined", "Refined", Refined),
    **from_both_sources("differential", "Differential", Differential),
}
