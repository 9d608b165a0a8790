"""Training channels, with a part held out, and the measurements that both schemes take on them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bs_server.design.codebook import Cluster, clusters_from_scores
from common.gmm.kronecker import Gmm
from common.gmm.scoring import Scorer
from common.mimo.pilots import noise_variance, observe
from common.mimo.rates import capacity_from_gains, channel_gains, spectral_efficiency
from common.parallel import blocks
from common.types import Complex, Integers, Real

_HELD_OUT_SHARE, _MOST_HELD_OUT = 0.1, 2000
_CHECK_DRAWS = 2


class Estimates(NamedTuple):
    """Channels at unit power, plus white noise."""

    channels: Complex
    noise_variance: float


class TrainingSet:
    """Channels (samples, n_rx, n_tx) at unit power, for a model with `entries` indices.

    Attributes:
        kept: the samples to design on.
        held_out: the others; none if every sample is needed to fill the entries.
        estimates: the noisy originals, if `channels` were denoised.
    """

    def __init__(
        self,
        channels: Complex,
        entries: int,
        rng: np.random.Generator,
        estimates: Estimates | None = None,
    ) -> None:
        self.channels, self.entries, self.estimates = channels, entries, estimates
        aside = min(int(_HELD_OUT_SHARE * len(channels)), _MOST_HELD_OUT, len(channels) - entries)
        order = rng.permutation(len(channels))
        self.held_out, self.kept = np.sort(order[:aside]), np.sort(order[aside:])
        self.everything = np.arange(len(channels))
        self._checked = self.held_out if aside else self.kept
        self._gains = channel_gains(channels)
        self._check_seed = int(rng.integers(2**63))

    def capacities(self, snr_db: float) -> Real:
        """(samples,), kept above zero so that they can divide."""
        return np.maximum(capacity_from_gains(self._gains, noise_variance(snr_db)), 1e-30)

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

    def check_entry(self, precoders: Complex, snr_db: float) -> float:
        """The held-out mean nSE of one precoder for all, or of one each."""
        rates = spectral_efficiency(self.channels[self._checked], precoders, noise_variance(snr_db))
        return float(np.mean(rates / self.capacities(snr_db)[self._checked]))

    def check(self, gmm: Gmm, codebooks: Sequence[Complex], snr_db: Sequence[float]) -> list[float]:
        """The held-out mean nSE from pilots at each SNR. Every call sees the same noise."""
        rng, means = np.random.default_rng(self._check_seed), []
        for codebook, snr in zip(codebooks, snr_db, strict=True):
            draws = (self.scores(gmm, snr, self._checked, rng) for _ in range(_CHECK_DRAWS))
            nse = [self.check_entry(codebook[scores.argmax(axis=1)], snr) for scores in draws]
            means.append(float(np.mean(nse)))
        return means
