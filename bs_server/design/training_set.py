"""Training channels, with a part held out, and the measurements that both schemes take on them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bs_server.design.codebook import Cluster, clusters_from_scores
from common.channels.grids import bands_of
from common.gmm.kronecker import Gmm
from common.gmm.scoring import Scorer
from common.mimo.pilots import noise_variance, observe
from common.mimo.rates import band_rates, capacity_from_gains, channel_gains
from common.parallel import blocks
from common.types import Complex, Integers, Real

ENOUGH_HELD_OUT = 30
_HELD_OUT_SHARE, _MOST_HELD_OUT = 0.1, 2000
_CHECK_DRAWS = 2


class Estimates(NamedTuple):
    """Bands at unit power, plus white noise."""

    channels: Complex
    noise_variance: float


class TrainingSet:
    """A grid at unit power, for a model with `entries` indices.

    Attributes:
        channels: its bands.
        kept: the samples to design on.
        held_out: those of the other terminals; none if all are needed to fill the entries.
        estimates: the noisy originals, if `channels` were denoised.
    """

    def __init__(
        self,
        grid: Complex,
        entries: int,
        rng: np.random.Generator,
        estimates: Estimates | None = None,
    ) -> None:
        self.channels, self.entries, self.estimates = bands_of(grid), entries, estimates
        self.terminals, self.slots = terminals, slots = grid.shape[:2]
        wanted = max(int(_HELD_OUT_SHARE * terminals), min(ENOUGH_HELD_OUT, terminals // 5))
        aside = min(wanted, _MOST_HELD_OUT, (len(self.channels) - entries) // slots)
        self.everything = np.arange(len(self.channels))
        order = self.everything.reshape(terminals, slots)[rng.permutation(terminals)]
        self.held_out, self.kept = np.sort(order[:aside], None), np.sort(order[aside:], None)
        self._checked = self.held_out if aside else self.kept
        self._gains = channel_gains(self.channels)
        self._capacities: dict[float, Real] = {}
        self._check_seed = int(rng.integers(2**63))

    def capacities(self, snr_db: float) -> Real:
        """(samples,), kept above zero so that they can divide."""
        if snr_db not in self._capacities:
            each = capacity_from_gains(self._gains, noise_variance(snr_db))
            self._capacities[snr_db] = np.maximum(each.mean(axis=1), 1e-30)
        return self._capacities[snr_db]

    def scores(self, gmm: Gmm, snr_db: float, members: Integers, rng: np.random.Generator) -> Real:
        """(members, entries): how a terminal would score each channel, on one draw of noise."""
        scorer = Scorer(gmm.observed(), noise_variance(snr_db))
        scores = np.empty((len(members), self.entries), np.float32)
        for block in blocks(len(members), 4096):
            part = scorer.scores(observe(self.channels[members[block]], gmm.pilots, snr_db, rng))
            scores[block] = part - part.max(axis=1, keepdims=True)
        return scores

    def clusters(self, scores: Real, members: Integers) -> list[Cluster]:
        """The clusters of `members`, given their scores (members, entries)."""
        return [Cluster(members[own.members]) for own in clusters_from_scores(scores)]

    def check_entry(self, precoders: Complex, snr_db: float) -> Real:
        """Each held-out terminal's nSE under one precoder for all samples, or one each."""
        each = np.broadcast_to(precoders, (len(self._checked), *precoders.shape[-2:]))[:, None]
        rates = band_rates(self.channels[self._checked], each, noise_variance(snr_db))
        return (rates / self.capacities(snr_db)[self._checked]).reshape(-1, self.slots).mean(axis=1)

    def check(self, gmm: Gmm, codebooks: Sequence[Complex], snr_db: Sequence[float]) -> Real:
        """(n_snr, held-out terminals): the nSE from pilots. Every call sees the same noise."""
        rng, means = np.random.default_rng(self._check_seed), []
        for codebook, snr in zip(codebooks, snr_db, strict=True):
            draws = (self.scores(gmm, snr, self._checked, rng) for _ in range(_CHECK_DRAWS))
            nse = [self.check_entry(codebook[scores.argmax(axis=1)], snr) for scores in draws]
            means.append(np.mean(nse, axis=0))
        return np.array(means)
