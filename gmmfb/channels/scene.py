"""A source's terminals at an SNR: each one's own scale, and its noise."""

import hashlib
import math
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from common.channels.path_loss import has_path_loss, own_snrs_db
from common.link.names import SNR_LIMIT_DB
from common.mimo.pilots import complex_normal
from common.types import Complex, Integers, Real
from gmmfb.channels.sources import Source
from gmmfb.rng import stream

_POOL = 2**21
_WIDEST_WINDOW = 2**15


@lru_cache(2)
def _noise_pool(seed: int) -> Complex:
    return complex_normal((_POOL + _WIDEST_WINDOW,), stream(seed, "noise pool"))


@dataclass(frozen=True, eq=False)
class Scene:
    """Terminals as they see themselves. Near and far ones each work at an SNR of their own.

    Attributes:
        source: their channels.
        snr_db: the SNR of a channel of power 1, once it is multiplied by `scale`.
        scale: a factor on all channels.
        own_snrs_db: (terminals,), if they are near and far.
        seed: for the noise.
        noise_offsets_db: (terminals,): by how much less noise each has, if they differ in that.
        name: sets their noise apart from that of other terminals with the same numbers.
    """

    source: Source
    snr_db: float
    scale: float = 1.0
    own_snrs_db: Real | None = None
    seed: int = 0
    noise_offsets_db: Real | None = None
    name: str = "scored"

    @classmethod
    def of(cls, source: Source, snr_db: float, of_median: bool, seed: int) -> "Scene":
        """Place terminals so that their mean power, or else their median one, has `snr_db`."""
        scale = float(np.median(source.powers)) ** -0.5 if of_median else 1.0
        scene = cls(source, snr_db, scale, seed=seed)
        return scene.near_and_far() if has_path_loss(source.powers) else scene

    def near_and_far(self) -> "Scene":
        """Give each terminal its own SNR."""
        return replace(self, own_snrs_db=own_snrs_db(self.powers, self.snr_db))

    @property
    def powers(self) -> Real:
        """Each terminal's mean |h|^2, where a power of 1 has `snr_db`."""
        return self.source.powers * self.scale**2

    def _by_gain_db(self, terminals: Integers) -> Real:
        if self.own_snrs_db is None:
            return np.full(len(terminals), float(self.snr_db))
        return self.own_snrs_db[terminals]

    def snrs_db(self, terminals: Integers) -> Real:
        """Return the SNRs that some terminals work at."""
        offsets_db = 0 if self.noise_offsets_db is None else self.noise_offsets_db[terminals]
        return np.clip(self._by_gain_db(terminals) + offsets_db, -SNR_LIMIT_DB, SNR_LIMIT_DB)

    def factors(self, terminals: Integers) -> Real:
        """Return what some terminals' channels are multiplied by, to match their SNRs."""
        return (self.scale * 10 ** ((self.snr_db - self._by_gain_db(terminals)) / 20)).astype("f4")

    def channels(self, slot: int, terminals: Integers) -> Complex:
        """Return some terminals' channels in a slot, each at its own scale."""
        return self.source.at(slot, terminals) * self.factors(terminals)[:, None, None, None]

    def noise(self, use: str, slot: int, terminal: int, pilots: int) -> Complex:
        """Return noise of variance 1, (subbands, n_rx, pilots), which is alike for all methods."""
        name = f"{self.name}: {use}"
        shape = (pilots, *self.source.band_shape[:2])
        size = math.prod(shape)
        if slot and size <= _WIDEST_WINDOW:
            # Along a track, drawing takes much of the time. A window of a pool is as good.
            key = hashlib.blake2b(f"{name} {terminal} {slot}".encode(), digest_size=4).digest()
            start = int.from_bytes(key) % _POOL
            noise = _noise_pool(self.seed)[start : start + size].reshape(shape)
        else:
            noise = complex_normal(shape, stream(self.seed, name, terminal, slot % 2**32))
        return noise.transpose(1, 2, 0)
