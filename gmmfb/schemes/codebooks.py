"""The paper's comparison: an index into a codebook, chosen by a mixture or by a search."""

from collections.abc import Sequence
from typing import Literal, Self, TypeAlias

import numpy as np

from bs_server.design.codebook import PGD_STEPS, Update
from bs_server.design.model import nearest_level
from bs_server.design.training_set import TrainingSet
from bs_server.design.tuned.training import redesign
from common.channels.grids import folded
from common.errors import InvalidInputError
from common.gmm.full import FullMixture
from common.gmm.kronecker import Gmm, KroneckerMixture
from common.gmm.scoring import Scorer
from common.link.merit import expected_table, layer_counts
from common.mimo.omp import estimate_omp
from common.mimo.pilots import noise_variance
from common.types import Complex, Integers
from gmmfb.config.settings import Point
from gmmfb.fitting import fits
from gmmfb.fitting.training import SchemeTraining, Training
from gmmfb.schemes import operations
from gmmfb.schemes.built_in import BuiltIn
from gmmfb.simulator.codec import Sensed
from gmmfb.terminal.acquisition import PilotObservation

_Estimate: TypeAlias = Literal["gmm", "scov", "omp"]


class _Index(BuiltIn):
    """Sends the number of an entry, in the codebook that is nearest to the terminal's SNR."""

    def __init__(self, update: Update, from_pilots: bool) -> None:
        super().__init__(from_pilots)
        self.on_all_ports = self.has_estimates = False
        self.uses = ("bits", "mixture", *(("pilots", "pilot_set") if from_pilots else ()))
        self._update = update

    def _design(self, training: SchemeTraining, snr_db: float) -> Complex:
        raise NotImplementedError

    def _choose(self, known: Complex) -> Integers:
        raise NotImplementedError

    def fit(self, training: SchemeTraining) -> None:
        self._point = training.point
        self._levels = training.levels
        self._pilots = fits.pilots_of(training) if self.from_pilots else np.eye(training.panel.n_tx)
        self._codebooks = [self._design(training, level) for level in self._levels]

    def start(self) -> None:
        self._codebook = self._codebooks[nearest_level(self._levels, self.terminal_snr_db)]
        self._noise = noise_variance(self.terminal_snr_db)

    def encode_many(self, channels: Complex) -> list[str]:
        return [f"{index:0{self._point.bits}b}" for index in self._choose(channels).tolist()]

    def decode(self, body: str) -> Complex:
        return self._codebook[int(body, 2), None]

    def _costs(self, held: Sequence[object], flops: float | None) -> dict[str, float | None]:
        """These methods have no wire format, so what is `held` counts in single precision."""
        count = operations.real_numbers(*held)
        return {"download_bytes": 4 * count, "parameter_count": count, "encode_flops": flops}


class _Component(_Index):
    """Has one entry for each component, and picks the most responsible one."""

    def _design(self, training: SchemeTraining, snr_db: float) -> Complex:
        point = training.point
        settings = {"bits": point.bits, "kind": point.mixture, "link": point.link}
        arrays = training.fit(fits.fit_gmm_codebook, update=self._update, snr_db=snr_db, **settings)
        return arrays["codebook"]

    def fit(self, training: SchemeTraining) -> None:
        self._mixture = fits.mixture_of(training)
        super().fit(training)

    def start(self) -> None:
        super().start()
        self._pilot_noise = self._noise if self.from_pilots else 0
        if isinstance(self._mixture, KroneckerMixture):
            self._scorer = Scorer(self._mixture.through(self._pilots), self._pilot_noise)

    def sense(self, sight: PilotObservation, stations: Sequence[Self]) -> Sensed:
        if not self.from_pilots:
            return super().sense(sight, stations)
        observations = sight.observe(self._pilots)

        def estimates() -> Complex:
            noise = noise_variance(sight.snr_db)
            rows = fits.mixture_estimates(self._mixture, folded(observations), self._pilots, noise)
            return rows.reshape(*observations.shape[:-1], -1)

        return Sensed(observations, estimates, self._pilots.shape[1])

    def _choose(self, known: Complex) -> Integers:
        if isinstance(self._mixture, KroneckerMixture):
            return self._scorer.best(known)
        scores = fits.full_scores(self._mixture, known, self._pilots, self._pilot_noise)
        return scores.argmax(axis=1)

    def costs(self) -> dict[str, float | None]:
        mixture = self._mixture
        if isinstance(mixture, KroneckerMixture):
            mixture = mixture.through(self._pilots)
        flops = operations.scoring(mixture, self.band_shape, self._pilots.shape[1])
        return self._costs([mixture], flops)


class _Redesigned(_Component):
    """Keeps the paper's encoder, but designs entries for the channels that it sends to them."""

    def check(self, training: Training, point: Point) -> None:
        if point.mixture.startswith("full"):
            raise InvalidInputError(
                "gmm-redesign-y needs a Kronecker mixture; drop the method, or the full mixture"
            )

    def _design(self, training: SchemeTraining, snr_db: float) -> Complex:
        assert isinstance(self._mixture, KroneckerMixture)
        codebook = super()._design(training, snr_db)
        rng = np.random.default_rng(training.seed)
        data = TrainingSet(training.train_grid, len(codebook), rng, link=training.point.link)
        gmm = Gmm(self._mixture, self._pilots, "channel")
        return redesign(data, gmm, codebook, snr_db, data.everything, rng, draws=2, steps=PGD_STEPS)


class _Lloyd(_Index):
    """Searches Lloyd's codebook for the highest rate, on the true channel or on an estimate."""

    def __init__(self, update: Update, estimate: _Estimate | None = None) -> None:
        super().__init__(update, from_pilots=estimate is not None)
        self.has_estimates = self.from_pilots
        self.uses = tuple(key for key in self.uses if key != "mixture" or estimate == "gmm")
        self._estimate = estimate

    def _design(self, training: SchemeTraining, snr_db: float) -> Complex:
        settings = {"bits": training.point.bits, "link": training.point.link}
        arrays = training.fit(fits.fit_lloyd, update=self._update, snr_db=snr_db, **settings)
        return arrays["codebook"]

    def fit(self, training: SchemeTraining) -> None:
        super().fit(training)
        self._panel = training.panel
        if self._estimate == "gmm":
            self._prior = fits.mixture_of(training)
        elif self._estimate == "scov":
            self._prior = FullMixture(**training.fit(fits.fit_sample_covariance))

    def sense(self, sight: PilotObservation, stations: Sequence[Self]) -> Sensed:
        if not self.from_pilots:
            return super().sense(sight, stations)
        channels = sight.channels
        observations = folded(sight.observe(self._pilots))
        if self._estimate == "omp":  # As in the paper, a genie tells it the best sparsity.
            sizes = self._panel.sizes
            estimates = estimate_omp(
                observations, self._pilots, sizes, folded(channels), element_order=self._panel.order
            )
        else:
            noise = noise_variance(sight.snr_db)
            estimates = fits.mixture_estimates(self._prior, observations, self._pilots, noise)
        bands = estimates.reshape(channels.shape)
        return Sensed(bands, lambda: bands, self._pilots.shape[1])

    def _choose(self, known: Complex) -> Integers:
        return expected_table(known, self._codebook, self._noise, self._point.link).argmax(axis=1)

    def costs(self) -> dict[str, float | None]:
        codebook = self._codebooks[0]
        if self.from_pilots:  # The clock and the count would miss its estimate: most of its work.
            prior = getattr(self, "_prior", None)
            return self._costs([codebook, prior], None) | {"encode_seconds": None}
        ranks = layer_counts(codebook[:, None]).tolist()
        return self._costs([codebook], operations.codebook_search(self.band_shape, ranks))


METHODS = {
    "gmm-pgd-h": _Component("pgd", False).as_method("GMM, true channel"),
    "gmm-lau-h": _Component("lau", False).as_method("GMM with Lau's entries, true channel"),
    "gmm-pgd-y": _Component("pgd", True).as_method("GMM, noisy pilots"),
    "gmm-lau-y": _Component("lau", True).as_method("GMM with Lau's entries, noisy pilots"),
    "gmm-redesign-y": _Redesigned("pgd", True).as_method("GMM, entries redesigned"),
    "lloyd-pgd-h": _Lloyd("pgd").as_method("Lloyd, true channel"),
    "lloyd-lau-h": _Lloyd("lau").as_method("Lloyd with Lau's entries, true channel"),
    "lloyd-pgd-gmm": _Lloyd("pgd", "gmm").as_method("Lloyd, GMM estimate"),
    "lloyd-pgd-scov": _Lloyd("pgd", "scov").as_method("Lloyd, LMMSE estimate"),
    "lloyd-pgd-omp": _Lloyd("pgd", "omp").as_method("Lloyd, OMP estimate"),
}
