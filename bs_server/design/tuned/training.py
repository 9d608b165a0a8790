"""Train the encoder and the codebooks in turns, each for what the other now does."""

import numpy as np

from bs_server.design.codebook import Cluster, design_codebook
from bs_server.design.paper import Design
from bs_server.design.settings import FitSettings
from bs_server.design.training_set import TrainingSet
from bs_server.design.tuned.adam import Adam
from bs_server.design.tuned.objective import objective_and_gradient
from bs_server.design.tuned.start import first_clusters, first_parameters, first_pilots
from common.channels.grids import stacked
from common.gmm.kronecker import Gmm
from common.mimo.fast_rates import rate_table
from common.mimo.pilots import complex_normal, noise_variance
from common.types import Complex, Integers, Progress, Real

# Chosen on held-out uplink channels and on generated cells; docs/tuned.md says how.
_LLOYD_ROUNDS, _ROUNDS, _BATCH = 3, 8, 500
_EPOCHS_PER_ROUND, _STEPS_PER_ROUND = 8, (100, 300)
_PILOT_RATE, _OTHER_RATES = 0.03, (0.02, 0.02, 0.01)
_FIRST_TEMPERATURE = 6.0
_FIRST_KEEP_ALIVE, _KEEP_ALIVE = 0.05, 0.001
_PGD_STEPS = 4
_SLACK, _PATIENCE = 0.002, 2
_NOISE_POOL = 2**20


def _for_nse(
    data: TrainingSet, clusters: list[Cluster], snr_db: float, start: Complex | None, steps: int
) -> Complex:
    """Entries that maximise the mean nSE, which is the rate weighted by 1 / capacity."""
    weights = 1 / data.capacities(snr_db)
    weighted = [Cluster(own.members, weights[own.members]) for own in clusters]
    return design_codebook(data.channels, weighted, noise_variance(snr_db), "pgd", start, steps)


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
    drawn = [data.clusters(data.scores(gmm, snr_db, members, rng), members) for _ in range(draws)]
    together = zip(*drawn, strict=True)
    clusters = [Cluster(np.concatenate([one.members for one in own])) for own in together]
    return _for_nse(data, clusters, snr_db, codebook, steps)


def _nse_table(data: TrainingSet, codebook: Complex, snr_db: float) -> Real:
    table = rate_table(data.channels, codebook, noise_variance(snr_db))
    table /= data.capacities(snr_db)[:, None]
    return table


class _Training:
    """The state of one run. All SNRs share the encoder, and take turns at its steps."""

    def __init__(self, data: TrainingSet, settings: FitSettings, progress: Progress) -> None:
        self.data, self.levels, self.progress = data, settings.snr_db, progress
        self.rng = rng = np.random.default_rng(settings.seed)
        clusters = first_clusters(data.channels, data.kept, data.entries, rng)
        middle = self.levels[(len(self.levels) - 1) // 2]
        codebook = _for_nse(data, clusters, middle, None, 2 * _PGD_STEPS)
        for done in range(_LLOYD_ROUNDS):
            progress(0.03 * (done + 1))
            clusters = data.clusters(_nse_table(data, codebook, middle)[data.kept], data.kept)
            codebook = _for_nse(data, clusters, middle, codebook, _PGD_STEPS)
        self.codebooks = [
            codebook if snr == middle else _for_nse(data, clusters, snr, None, 2 * _PGD_STEPS)
            for snr in self.levels
        ]
        pilots, self.learn_pilots = settings.pilots, settings.learn_pilots
        if settings.learn_pilots:
            pilots = first_pilots(data.channels, pilots.shape[1], rng)
        self.parameters = first_parameters(data.channels, clusters, pilots, _FIRST_TEMPERATURE)
        # Adam moves every element by about its rate, and a unit column's elements shrink with n_tx.
        pilot_rate = settings.learn_pilots * _PILOT_RATE * (32 / max(len(pilots), 32)) ** 0.5
        self.adam = Adam(self.parameters, (pilot_rate, *_OTHER_RATES))
        self.steps = int(np.clip(_EPOCHS_PER_ROUND * len(data.kept) / _BATCH, *_STEPS_PER_ROUND))
        self.rows = stacked(data.channels)
        # Many subbands make a sample's gradient less noisy and more costly, so a batch is smaller.
        batch = max(_BATCH // data.channels.shape[1] ** 0.35, 1)
        self.shape = (int(batch), self.rows.shape[1], pilots.shape[1])
        # Drawing noise would take a third of a step; a random window of a pool is as good.
        self.noise = complex_normal((_NOISE_POOL + int(np.prod(self.shape)),), rng)

    def train_encoder(self, round_: int) -> Gmm:
        data, rng = self.data, self.rng
        pairs = zip(self.codebooks, self.levels, strict=True)
        tables = [_nse_table(data, codebook, snr_db) for codebook, snr_db in pairs]
        for step in range(self.steps):
            done = (round_ + step / self.steps) / _ROUNDS
            level, batch = step % len(tables), rng.choice(data.kept, self.shape[0])
            window = self.noise[rng.integers(_NOISE_POOL) :][: np.prod(self.shape)]
            _, gradient = objective_and_gradient(
                self.parameters,
                self.rows[batch],
                window.reshape(self.shape),
                noise_variance(self.levels[level]),
                tables[level][batch],
                _KEEP_ALIVE * (1 - done) if round_ else _FIRST_KEEP_ALIVE,
                self.learn_pilots,
            )
            self.adam.step(gradient, (1 + np.cos(np.pi * done)) / 2)
            if step % 50 == 0:
                self.progress(0.12 + 0.83 * done)
        return self.parameters.as_gmm(data.channels.shape[2])

    def redesign(self, gmm: Gmm, members: Integers, draws: int, steps: int) -> None:
        self.codebooks = [
            redesign(self.data, gmm, codebook, snr_db, members, self.rng, draws, steps)
            for codebook, snr_db in zip(self.codebooks, self.levels, strict=True)
        ]


def design_tuned_scheme(data: TrainingSet, settings: FitSettings, progress: Progress) -> Design:
    """Train until the schedule ends or the held-out nSE falls, then let all channels in.

    The nSE to expect is measured before that last redesign of the entries.
    """
    training = _Training(data, settings, progress)
    accepted: list[Design] = []
    best, worse = -np.inf, 0
    for round_ in range(_ROUNDS):
        gmm = training.train_encoder(round_)
        training.redesign(gmm, data.kept, 1, _PGD_STEPS)
        nse = data.check(gmm, training.codebooks, settings.snr_db)
        best = max(best, float(np.mean(nse)))
        # The held-out figure is noisy, so a later round wins unless it is clearly worse.
        if np.mean(nse) < best - _SLACK:
            if (worse := worse + 1) == _PATIENCE:
                break
        else:
            accepted.append(Design(gmm, training.codebooks, nse))
            worse = 0
    gmm, training.codebooks, nse = accepted[-1]
    training.redesign(gmm, data.everything, 2, 2 * _PGD_STEPS)
    return Design(gmm, training.codebooks, nse)
