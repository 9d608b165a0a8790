"""Training channels, with a part held out, and the measurements that both schemes take on them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bs_server.design.codebook import PGD_STEPS, Cluster, clusters_from_scores, design_codebook
from common.channels.grids import bands_of, evenly_spaced
from common.gmm.kronecker import Gmm
from common.gmm.scoring import gmm_scorer
from common.link.merit import band_throughputs, expected_table
from common.link.names import Link
from common.mimo.pilots import noise_variance, observe
from common.mimo.rates import band_rates, capacity_from_gains, channel_gains
from common.parallel import blocks
from common.types import Complex, Integers, Real

ENOUGH_HELD_OUT = 30
"""With fewer held-out terminals, the nSE to expect may be far off."""
SMALL_SET_DIVISOR = 5
"""To reach that number, a small set holds out up to one terminal in so many."""
_HELD_OUT_SHARE = 0.1
_MOST_HELD_OUT = 2000
_CHECK_DRAWS = 2  # Of the pilots' noise, for each held-out channel.
_BLOCK = 4096
_SKETCH_SUBBANDS = 4


class Estimates(NamedTuple):
    """Bands at unit power, plus white noise."""

    channels: Complex
    noise_variance: float


class Marks(NamedTuple):
    """What held-out terminals reach, with the terminals on the last axis.

    Attributes:
        nse: Shannon's rate as a share of the capacity.
        merit: what the fit maximises: the nSE, or NR's throughput over the set's mean capacity.
    """

    nse: Real
    merit: Real


def _sketch(bands: Complex) -> Complex:
    """Keep a few evenly spaced subbands of each band, which differ from one band to the next."""
    samples, subbands = bands.shape[:2]
    if subbands <= _SKETCH_SUBBANDS:
        return bands
    rows = np.arange(samples)[:, None]
    return bands[rows, (rows + evenly_spaced(subbands, _SKETCH_SUBBANDS)) % subbands]


class TrainingSet:
    """A grid at unit power, for a model with `entries` indices whose precoders are for `link`.

    Attributes:
        channels: its bands.
        sketch: a few subbands of each, which are enough for all but a design's last steps.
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
        link: Link = "shannon",
    ) -> None:
        self.channels = bands_of(grid)
        self.sketch = _sketch(self.channels)
        self.entries = entries
        self.estimates = estimates
        self.link = link
        self.terminals, self.slots = grid.shape[:2]
        self.everything = np.arange(len(self.channels))

        # Hold out whole terminals, but leave a sample for every entry.
        for_small_set = min(ENOUGH_HELD_OUT, self.terminals // SMALL_SET_DIVISOR)
        wanted = max(int(_HELD_OUT_SHARE * self.terminals), for_small_set)
        count = min(wanted, _MOST_HELD_OUT, (len(self.channels) - entries) // self.slots)
        shuffled = self.everything.reshape(self.terminals, self.slots)[
            rng.permutation(self.terminals)
        ]
        self.held_out = np.sort(shuffled[:count], None)
        self.kept = np.sort(shuffled[count:], None)

        self._checked = self.held_out if count else self.kept
        self._check_seed = int(rng.integers(2**63))
        self._gains = channel_gains(self.channels)
        self._capacities: dict[float, Real] = {}

    def capacities(self, snr_db: float) -> Real:
        """Return each sample's capacity in bit/s/Hz, kept above zero so that it can divide."""
        if snr_db not in self._capacities:
            by_subband = capacity_from_gains(self._gains, noise_variance(snr_db))
            self._capacities[snr_db] = np.maximum(by_subband.mean(axis=1), 1e-30)
        return self._capacities[snr_db]

    def merit_units(self, snr_db: float) -> Real:
        """Return the rate that counts as a merit of 1, for each sample."""
        capacities = self.capacities(snr_db)
        return capacities if self.link == "shannon" else np.full_like(capacities, capacities.mean())

    def merit_table(self, codebook: Complex, snr_db: float) -> Real:
        """Return every sample's merit under every entry, (samples, entries), from its sketch."""
        table = expected_table(self.sketch, codebook, noise_variance(snr_db), self.link)
        table /= self.merit_units(snr_db)[:, None]
        return table

    def design(
        self,
        clusters: Sequence[Cluster],
        snr_db: float,
        start: Complex | None = None,
        steps: int = PGD_STEPS,
        is_final: bool = True,
    ) -> Complex:
        """Design an entry for each cluster, for the link. Only a final design uses all subbands."""
        channels = self.channels if is_final else self.sketch
        return design_codebook(
            channels, clusters, noise_variance(snr_db), "pgd", start, steps, self.link
        )

    def scores(self, gmm: Gmm, snr_db: float, members: Integers, rng: np.random.Generator) -> Real:
        """Return a terminal's scores (members, entries), on one draw of noise."""
        scorer = gmm_scorer(gmm, noise_variance(snr_db))
        scores = np.empty((len(members), self.entries), np.float32)
        for block in blocks(len(members), _BLOCK):
            block_scores = scorer.scores(
                observe(self.channels[members[block]], gmm.pilots, snr_db, rng)
            )
            scores[block] = block_scores - block_scores.max(axis=1, keepdims=True)
        return scores

    def clusters(self, scores: Real, members: Integers) -> list[Cluster]:
        """Return the clusters of `members`, given their scores (members, entries)."""
        return [Cluster(members[cluster.members]) for cluster in clusters_from_scores(scores)]

    def check_entry(self, precoders: Complex, snr_db: float) -> Marks:
        """Mark each held-out terminal under one precoder for all samples, or one each."""
        bands = self.channels[self._checked]
        per_band = np.broadcast_to(precoders, (len(bands), *precoders.shape[-2:]))[:, None]
        noise = noise_variance(snr_db)
        nse = merit = band_rates(bands, per_band, noise) / self.capacities(snr_db)[self._checked]
        if self.link == "nr":
            merit = (
                band_throughputs(bands, per_band, noise) / self.merit_units(snr_db)[self._checked]
            )
        return Marks(
            nse.reshape(-1, self.slots).mean(axis=1), merit.reshape(-1, self.slots).mean(axis=1)
        )

    def check(self, gmm: Gmm, codebooks: Sequence[Complex], snr_db: Sequence[float]) -> list[Marks]:
        """Mark the held-out terminals from their pilots at each SNR, always on the same noise."""
        rng = np.random.default_rng(self._check_seed)
        by_level = []
        for codebook, snr in zip(codebooks, snr_db, strict=True):
            draws = [self.scores(gmm, snr, self._checked, rng) for _ in range(_CHECK_DRAWS)]
            marks = [self.check_entry(codebook[scores.argmax(axis=1)], snr) for scores in draws]
            by_level.append(Marks(*np.mean(marks, axis=0)))
        return by_level
