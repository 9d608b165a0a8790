"""The paper's comparison: an index into a codebook, chosen by a mixture or by a search."""

from typing import Any, Literal, TypeAlias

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

_Estimate: TypeAlias = Literal["gmm", "scov", "omp"]


class _Index(BuiltIn):
    """Sends the number of an entry, in the codebook that is nearest to the terminal's SNR."""

    uses: tuple[str, ...] = ("bits", "mixture")

    def __init__(self, update: Update, observes: str | tuple[str, ...]) -> None:
        super().__init__(observes)
        self._from_pilots = observes != "channel"
        self._update = update

    def _design(self, training: SchemeTraining, snr_db: float) -> Complex:
        raise NotImplementedError

    def _choose(self, known: Any) -> Integers:
        raise NotImplementedError

    def fit(self, training: SchemeTraining) -> None:
        super().fit(training)
        self._point = training.point
        self._levels = training.levels
        self._pilots = training.pilots if self._from_pilots else np.eye(training.panel.n_tx)
        self._codebooks = [self._design(training, level) for level in self._levels]

    def start(self) -> None:
        self._codebook = self._codebooks[nearest_level(self._levels, self.terminal_snr_db)]
        self._noise = noise_variance(self.terminal_snr_db)

    def encode_many(self, channels: Any) -> list[str]:
        return [f"{index:0{self._point.bits}b}" for index in self._choose(channels).tolist()]

    def decode(self, body: str) -> Complex:
        return self._codebook[int(body, 2), None]

    def download_bytes(self) -> int:
        """Count single precision, since these methods have no wire format."""
        return 4 * (self.parameter_count() or 0)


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
        self._pilot_noise = self._noise / self.pilot_energy if self._from_pilots else 0
        if isinstance(self._mixture, KroneckerMixture):
            self._scorer = Scorer(self._mixture.through(self._pilots), self._pilot_noise)

    def terminal_estimates(self, channels: Complex) -> Complex | None:
        if not (self._from_pilots and self._point.in_loop):  # Only a scheduler needs them.
            return None
        rows = fits.mixture_estimates(
            self._mixture, folded(channels), self._pilots, self._pilot_noise
        )
        return rows.reshape(len(channels), *self.band_shape)

    def _choose(self, known: Any) -> Integers:
        if isinstance(self._mixture, KroneckerMixture):
            return self._scorer.best(known)
        scores = fits.full_scores(self._mixture, known, self._pilots, self._pilot_noise)
        return scores.argmax(axis=1)

    def _held_mixture(self) -> KroneckerMixture | FullMixture:
        mixture = self._mixture
        return mixture.through(self._pilots) if isinstance(mixture, KroneckerMixture) else mixture

    def parameter_count(self) -> int:
        return operations.real_numbers(self._held_mixture())

    def encode_flops(self) -> float:
        return operations.scoring(self._held_mixture(), self.band_shape, self._pilots.shape[1])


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
        # As in the paper, a genie with the true channel tells OMP the best sparsity.
        observes = {None: "channel", "omp": ("pilots", "channel")}.get(estimate, "pilots")
        super().__init__(update, observes)  # type: ignore[arg-type]
        self.uses = ("bits", "mixture") if estimate == "gmm" else ("bits",)
        self._estimate = estimate
        self._last_batch: tuple[Any, Any] = None, None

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

    def terminal_estimates(self, channels: Any) -> Complex | None:
        if not self._from_pilots:
            return None
        batch, estimates = self._last_batch
        if batch is channels:  # A batch's estimates are asked for, and then searched on.
            return estimates
        if self._estimate == "omp":
            observed, true = (folded(np.array(part)) for part in zip(*channels, strict=True))
            sizes, order = self._panel.sizes, self._panel.order
            rows = estimate_omp(observed, self._pilots, sizes, true, element_order=order)
        else:
            rows = fits.mixture_estimates(
                self._prior, folded(channels), self._pilots, self._noise / self.pilot_energy
            )
        estimates = rows.reshape(len(channels), *self.band_shape)
        self._last_batch = channels, estimates
        return estimates

    def _choose(self, known: Any) -> Integers:
        bands: Any = self.terminal_estimates(known) if self._from_pilots else known
        return expected_table(bands, self._codebook, self._noise, self._point.link).argmax(axis=1)

    def parameter_count(self) -> int:
        return operations.real_numbers(self._codebooks[0], getattr(self, "_prior", None))

    def encode_flops(self) -> float | None:
        if self._from_pilots:  # The count would miss its estimate, which is most of its work.
            return None
        ranks = layer_counts(self._codebooks[0][:, None]).tolist()
        return operations.codebook_search(self.band_shape, ranks)


_LAU = "GMM with Lau's entries"
METHODS = {
    "gmm-pgd-h": _Component("pgd", "channel").as_method("GMM, true channel", "red", "P", variant=1),
    "gmm-pgd-y": _Component("pgd", "pilots").as_method("GMM, noisy pilots", "red", "P"),
    "gmm-lau-h": _Component("lau", "channel").as_method(
        f"{_LAU}, true channel", "pink", "X", variant=1
    ),
    "gmm-lau-y": _Component("lau", "pilots").as_method(f"{_LAU}, noisy pilots", "pink", "X"),
    "gmm-redesign-y": _Redesigned("pgd", "pilots").as_method(
        "GMM, entries redesigned", "orange", "8"
    ),
    "lloyd-pgd-h": _Lloyd("pgd").as_method("Lloyd, true channel", "black", "o", variant=1),
    "lloyd-lau-h": _Lloyd("lau").as_method(
        "Lloyd with Lau's entries, true channel", "blue", "D", variant=1
    ),
    "lloyd-pgd-gmm": _Lloyd("pgd", "gmm").as_method("Lloyd, GMM estimate", "blue", ">"),
    "lloyd-pgd-scov": _Lloyd("pgd", "scov").as_method("Lloyd, LMMSE estimate", "sky", "<"),
    "lloyd-pgd-omp": _Lloyd("pgd", "omp").as_method("Lloyd, OMP estimate", "grey", "X"),
}
