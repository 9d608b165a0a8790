"""Refined and differential reports on top of the tuned scheme's index."""

import copy
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np

from bs_server.design.model import FeedbackModel
from bs_server.design.refining import with_refinement
from bs_server.design.settings import check_refinement
from common.mimo.pilots import dft_pilots
from common.protocol.chain import Chain, coded_size
from common.protocol.index import further_size, gain_level
from common.protocol.refinement import pack_refinement
from common.protocol.wire import pack_gmm
from common.types import Complex, Integers
from gmmfb.study.case import Case, Feedback, SchemeTraining, Sent, Training
from gmmfb.study.kept import Arrays
from gmmfb.study.methods import fits
from gmmfb.study.methods.estimates import SOURCES
from gmmfb.study.registry import Method, register_method
from gmmfb.study.scheme import Body, Scheme
from gmmfb.study.scheme_runs import run_scheme
from gmmfb.study.spec import Point
from mt_client.encoder import Encoder
from mt_client.refining import RefinedEncoder

_KEYS = ("report_bytes", "max_rank", "refine")
_REFINEMENT_STREAM = 5  # Beside the seed, so that it shares no draws with the index's fit.


def _settings(training: Training, point: Point) -> dict[str, Any]:
    """Check and return the use and the layers. As NR's, the rank is at most the channels'."""
    use = point.refine or ("multi-user" if point.in_loop else "single-user")
    _, n_rx, n_tx = training.train.shape
    layers = min(point.max_rank, n_rx, n_tx) if point.max_rank else None
    check_refinement(training.train_grid.shape, use, layers, point.link)
    further_size(point.report_bytes, point.bits)
    return {"use": use, "layers": layers}


def _with_all_ports(model: FeedbackModel, pilots: Complex) -> FeedbackModel:
    """Return the model for terminals that observe `pilots`, which are unitary."""
    gmm = replace(model.gmm.behind(pilots), pilot_power=1.0)  # Training channels have that power.
    description = model.description.model_copy(
        update={"pilots": len(pilots), "download_bytes": len(pack_gmm(gmm))}
    )
    return replace(model, gmm=gmm, description=description)


def fit_refined(training: Training, use: Any, layers: int | None, **settings: Any) -> Arrays:
    """Add a refinement to the `tuned` model of the same settings."""
    plain = FeedbackModel.from_arrays(
        training.fit(fits.fit_model, scheme="tuned", pilot_set="learned", **settings)
    )
    # As the service's fit with pilots on all ports, so that its download counts.
    if plain.link == "nr":
        panel = training.panel
        plain = _with_all_ports(
            plain, dft_pilots(panel.sizes, panel.n_tx, element_order=panel.order)
        )
    rng = np.random.default_rng([training.seed, _REFINEMENT_STREAM])
    return with_refinement(plain, training.train_bands, use, layers, rng).to_arrays()


def _fitted_model(training: SchemeTraining) -> FeedbackModel:
    settings = fits.model_settings(training) | _settings(training, training.point)
    return FeedbackModel.from_arrays(training.fit(fit_refined, **settings))


class _Refined(Scheme):
    """Refined reports, under a given model or else under one that is fitted for the point."""

    def __init__(self, model: FeedbackModel | None = None) -> None:
        self._given_model = model

    def __deepcopy__(self, copied: object) -> Self:
        return copy.copy(self)  # Terminals can share the model and its encoders.

    @staticmethod
    def check(training: Training, point: Point) -> None:
        _settings(training, point)

    def fit(self, training: SchemeTraining) -> None:
        self.model = self._given_model or _fitted_model(training)
        self._size = training.point.report_bytes or 1
        self._encoders: dict[float, RefinedEncoder] = {}

    def _encoder(self) -> RefinedEncoder:
        snr_db = self.terminal_snr_db
        if snr_db not in self._encoders:
            self._encoders[snr_db] = RefinedEncoder(self.model.gmm, self.model.refining(), snr_db)
        return self._encoders[snr_db]

    def encode(self, channel: Complex) -> Body:
        return self._encoder().encode_channel(channel, self._size)

    def receive(self, body: bytes) -> bytes | Chain:
        """Take a body in, and return what the base station then holds."""
        return body

    def decode(self, body: bytes) -> Complex:
        return self.model.subband_precoders(self.receive(body), self.terminal_snr_db)

    def download_bytes(self) -> int:
        return len(pack_gmm(self.model.gmm)) + len(pack_refinement(self.model.refining()))


class _Differential(_Refined):
    """Reports that build on the last one that arrived."""

    @staticmethod
    def check(training: Training, point: Point) -> None:
        _settings(training, point)
        coded_size(point.report_bytes, point.bits)

    def fit(self, training: SchemeTraining) -> None:
        super().fit(training)
        self._chain = Chain(self.model.gmm.bits)

    def encode(self, channel: Complex) -> Body:
        body = self._encoder().encode_channel(channel, self._size, chain=self._chain)
        self._chain_before = self._chain
        self.receive(body)
        return body

    def lost(self) -> None:
        self._chain = self._chain_before.after_loss()

    def receive(self, body: bytes) -> bytes | Chain:
        self._chain = self._chain.after(body)
        return self._chain


def _gain_levels(case: Case, model: FeedbackModel, from_pilots: bool) -> Integers:
    # As a `Terminal` measures them. Pilots on all ports also show it the model's own.
    if from_pilots:
        measure = Encoder(model.gmm, case.point.snr_db).gain
        return np.array([measure(band) for band in case.observe_bands(model.gmm.pilots)])
    pilot_powers = np.mean(np.abs(case.bands @ model.gmm.pilots) ** 2, axis=(1, 2, 3))
    return np.array([gain_level(power) for power in pilot_powers])


def _without_estimation_errors(model: FeedbackModel) -> FeedbackModel:
    """Return the model for terminals that know their channel."""
    assert model.description.refinement is not None
    refining = model.description.refinement.model_copy(update={"estimation_errors": []})
    return replace(model, description=model.description.model_copy(update={"refinement": refining}))


def _feedback(kind: type[_Refined], from_pilots: bool, case: Case) -> Feedback:
    """Run a scheme. For a scheduler add its reports, which say more than precoders do."""
    fitted, feedback, bodies = run_scheme(
        kind(), case, case.estimate_bands() if from_pilots else None
    )
    assert isinstance(fitted, _Refined)
    if not case.point.in_loop:
        return feedback
    reports: list[bytes | Chain] = []
    for sample, arrives in enumerate(case.timing.arrives.ravel()):
        if sample % case.grid.shape[1] == 0:
            station = copy.copy(fitted)
        body = bodies.get(sample)
        reports.append(
            station.receive(body) if arrives and isinstance(body, bytes) else reports[-1]
        )
    model = fitted.model if from_pilots else _without_estimation_errors(fitted.model)
    snrs_db = np.full(len(reports), case.point.snr_db)
    return replace(
        feedback, sent=Sent(model, reports, _gain_levels(case, model, from_pilots), snrs_db)
    )


def reports_under(model: FeedbackModel, differential: bool, case: Case) -> Feedback:
    """Send the longer reports of terminals that hold a given model, and observe its pilots."""
    encoder = RefinedEncoder(model.gmm, model.refining(), case.point.snr_db)
    estimates = np.array([encoder.estimate(band) for band in case.observe_bands(model.gmm.pilots)])
    return run_scheme(
        (_Differential if differential else _Refined)(model), case, estimates
    ).feedback


def _register(name: str, kind: type[_Refined]) -> None:
    """Register a scheme twice: on the true channel (h), and on pilots (y)."""
    for suffix, (source, from_pilots) in SOURCES.items():
        entry = Method(
            partial(_feedback, kind, from_pilots),
            f"{name.capitalize()}, {source}",
            multi_user=False,
            keys=_KEYS,
            check=kind.check,
            remembers=kind is _Differential,
        )
        register_method(f"{name}-{suffix}", entry)


_register("refined", _Refined)
_register("differential", _Differential)
