"""Train the encoder and the codebooks in turns, each for what the other now does."""

import math

import numpy as np

from bs_server.design.codebook import Cluster
from bs_server.design.paper import Design
from bs_server.design.settings import FitSettings
from bs_server.design.training_set import TrainingSet
from bs_server.design.tuned.adam import Adam
from bs_server.design.tuned.objective import objective_and_gradient
from bs_server.design.tuned.start import first_clusters, first_parameters, first_pilots
from common.channels.grids import stacked
from common.gmm.kronecker import Gmm
from common.mimo.pilots import complex_normal, noise_variance
from common.types import Complex, Integers, Progress, part_of

# Chosen on held-out uplink channels and on generated cells; docs/tuned.md says how.
_LLOYD_ROUNDS = 3  # On the first clusters, before the encoder is trained.
_ROUNDS = 8  # Of training the encoder, then the entries.
_PGD_STEPS = 4  # For an entry that starts near its best. Others get twice as many.
_SLACK = 0.002  # The held-out merit is noisy, so a round counts as worse only by more than this.
_PATIENCE = 2  # Worse rounds in a row that end the training.

_EPOCHS_PER_ROUND = 8
_STEPS_PER_ROUND = (100, 300)  # The fewest and the most.
_BATCH = 500
# Subbands make a sample's gradient less noisy and more costly, so a batch shrinks with this power
# of their number.
_BATCH_EXPONENT = 0.35
_NOISE_POOL = 2**20  # Drawing noise would take a third of a step; a window of a pool is as good.

# Adam's learning rates. The pilots' is for up to 32 antennas.
_PILOT_RATE = 0.03
_PILOT_RATE_ANTENNAS = 32
_FACTOR_RATE = 0.02
_BIAS_RATE = 0.02
_TEMPERATURE_RATE = 0.01
_FIRST_TEMPERATURE = 6.0
# The cross-entropy's weight in the first round, and from then on.
_FIRST_KEEP_ALIVE = 0.05
_KEEP_ALIVE = 0.001

# The shares of the work that are done when the rounds start and end.
_STARTED = 0.12
_TRAINED = 0.95
_STEPS_PER_PROGRESS = 50


def _for_merit(
    data: TrainingSet,
    clusters: list[Cluster],
    snr_db: float,
    start: Complex | None,
    steps: int,
    is_final: bool = False,
) -> Complex:
    """Design entries for the mean merit. For the nSE, that weights each rate by 1 / capacity."""
    weights = 1 / data.merit_units(snr_db)
    weighted = [Cluster(cluster.members, weights[cluster.members]) for cluster in clusters]
    return data.design(weighted, snr_db, start, steps, is_final)


def redesign(
    data: TrainingSet,
    gmm: Gmm,
    codebook: Complex,
    snr_db: float,
    members: Integers,
    rng: np.random.Generator,
    draws: int = 1,
    steps: int = _PGD_STEPS,
) -> Complex:
    """Improve each entry on the channels that the encoder sends to it, over `draws` of noise."""
    by_draw = [data.clusters(data.scores(gmm, snr_db, members, rng), members) for _ in range(draws)]
    clusters = [
        Cluster(np.concatenate([cluster.members for cluster in of_entry]))
        for of_entry in zip(*by_draw, strict=True)
    ]
    return _for_merit(
        data, clusters, snr_db, codebook, steps, is_final=len(members) == len(data.channels)
    )


class _Training:
    """The state of one run. All SNRs share the encoder, and take turns at its steps."""

    def __init__(self, data: TrainingSet, settings: FitSettings, progress: Progress) -> None:
        self.data = data
        self.levels = settings.snr_db
        self.learn_pilots = settings.learn_pilots
        self.progress = progress
        self.rounds = 1 if settings.is_quick else _ROUNDS
        self.rng = np.random.default_rng(settings.seed)
        clusters, self.codebooks = self._first_codebooks()

        pilots = settings.pilots
        n_tx, n_p = pilots.shape
        pilot_rate = 0.0
        if self.learn_pilots:
            pilots = first_pilots(data.channels, n_p, self.rng)
            # Adam moves every element by about its rate, and a unit column's shrink with n_tx.
            pilot_rate = (
                _PILOT_RATE * (_PILOT_RATE_ANTENNAS / max(n_tx, _PILOT_RATE_ANTENNAS)) ** 0.5
            )
        self.parameters = first_parameters(data.channels, clusters, pilots, _FIRST_TEMPERATURE)
        self.adam = Adam(self.parameters, (pilot_rate, _FACTOR_RATE, _BIAS_RATE, _TEMPERATURE_RATE))

        self.steps = int(np.clip(_EPOCHS_PER_ROUND * len(data.kept) / _BATCH, *_STEPS_PER_ROUND))
        self.tall_channels = stacked(data.channels)
        self.batch_size = int(max(_BATCH // data.channels.shape[1] ** _BATCH_EXPONENT, 1))
        self.noise_shape = (self.batch_size, self.tall_channels.shape[1], n_p)
        self.noise_pool = complex_normal((_NOISE_POOL + math.prod(self.noise_shape),), self.rng)

    def _first_codebooks(self) -> tuple[list[Cluster], list[Complex]]:
        """Cluster by k-means, then by Lloyd's rounds at the middle SNR; design for every SNR."""
        data = self.data
        middle = self.levels[(len(self.levels) - 1) // 2]
        clusters = first_clusters(data.channels, data.kept, data.entries, self.rng)
        if self.rounds == 1:  # The clusters' eigenvectors are enough for the encoder to start on.
            return clusters, [_for_merit(data, clusters, snr, None, 0) for snr in self.levels]
        codebook = _for_merit(data, clusters, middle, None, 2 * _PGD_STEPS)
        for round_ in range(_LLOYD_ROUNDS):
            self.progress(_STARTED * (round_ + 1) / (_LLOYD_ROUNDS + 1))
            clusters = data.clusters(data.merit_table(codebook, middle)[data.kept], data.kept)
            codebook = _for_merit(data, clusters, middle, codebook, _PGD_STEPS)
        codebooks = [
            codebook if snr == middle else _for_merit(data, clusters, snr, None, 2 * _PGD_STEPS)
            for snr in self.levels
        ]
        return clusters, codebooks

    def _draw_noise(self) -> Complex:
        start = self.rng.integers(_NOISE_POOL)
        return self.noise_pool[start : start + math.prod(self.noise_shape)].reshape(
            self.noise_shape
        )

    def train_encoder(self, round_: int) -> Gmm:
        """Take one round of Adam's steps for the present codebooks, and return the GMM."""
        tables = [
            self.data.merit_table(codebook, snr_db)
            for codebook, snr_db in zip(self.codebooks, self.levels, strict=True)
        ]
        for step in range(self.steps):
            done = (round_ + step / self.steps) / self.rounds
            level = step % len(tables)
            batch = self.rng.choice(self.data.kept, self.batch_size)
            keep_alive = _FIRST_KEEP_ALIVE if round_ == 0 else _KEEP_ALIVE * (1 - done)
            _, gradient = objective_and_gradient(
                self.parameters,
                self.tall_channels[batch],
                self._draw_noise(),
                noise_variance(self.levels[level]),
                tables[level][batch],
                keep_alive,
                self.learn_pilots,
            )
            cosine_decay = (1 + np.cos(np.pi * done)) / 2
            self.adam.step(gradient, cosine_decay)
            if step % _STEPS_PER_PROGRESS == 0:
                part_of(self.progress, _STARTED, _TRAINED)(done)
        return self.parameters.as_gmm(self.data.channels.shape[2])

    def redesign(self, gmm: Gmm, members: Integers, draws: int, steps: int) -> None:
        self.codebooks = [
            redesign(self.data, gmm, codebook, snr_db, members, self.rng, draws, steps)
            for codebook, snr_db in zip(self.codebooks, self.levels, strict=True)
        ]


def design_tuned_scheme(data: TrainingSet, settings: FitSettings, progress: Progress) -> Design:
    """Train until the schedule ends or the held-out merit falls, then let all channels in.

    The nSE to expect is measured before that last redesign of the entries.
    """
    training = _Training(data, settings, progress)
    if settings.is_quick:
        gmm = training.train_encoder(0)
        training.redesign(gmm, data.kept, draws=1, steps=1)
        return Design(gmm, training.codebooks, data.check(gmm, training.codebooks, settings.snr_db))
    accepted: list[Design] = []
    best_merit = -np.inf
    worse_rounds = 0
    for round_ in range(_ROUNDS):
        gmm = training.train_encoder(round_)
        training.redesign(gmm, data.kept, draws=1, steps=_PGD_STEPS)
        marks = data.check(gmm, training.codebooks, settings.snr_db)
        merit = float(np.mean([level.merit for level in marks]))
        best_merit = max(best_merit, merit)
        # A later round wins unless it is clearly worse.
        if merit < best_merit - _SLACK:
            worse_rounds += 1
            if worse_rounds == _PATIENCE:
                break
        else:
            accepted.append(Design(gmm, training.codebooks, marks))
            worse_rounds = 0

    gmm, training.codebooks, marks = accepted[-1]
    training.redesign(gmm, data.everything, draws=2, steps=2 * _PGD_STEPS)
    return Design(gmm, training.codebooks, marks)
