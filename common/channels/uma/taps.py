"""One link's channel over time, from its rays grouped by their delays."""

import numpy as np

from common.channels.uma.coefficients import Paths, phasors
from common.types import Complex

SLOT_SECONDS = 5e-3
_BLOCK_SLOTS = 8  # Computed together, which costs about as much as two on their own.


class TappedDelayLine:
    """Gives the channel of some `Paths` in any slot. Call it with the slot's number.

    The rays of a cluster share their delay. Summing those first takes a seventh of the arithmetic.

    Args:
        paths: the link's. Their arrays are copied, so that those of other links can be freed.
    """

    def __init__(self, paths: Paths) -> None:
        rays = np.flatnonzero(paths.transmit[:, 0])
        over_band = paths.over_band[:, rays]
        is_first = np.append(True, (over_band[:, 1:] != over_band[:, :-1]).any(axis=0))
        starts = np.flatnonzero(is_first)
        counts = np.diff(starts, append=len(rays))

        # Each tap's rays, (taps, most rays). A shorter tap is filled up with rays of no power.
        places = np.arange(counts.max())
        is_real = places < counts[:, None]
        by_tap = rays[starts[:, None] + places * is_real]
        self._over_band = over_band[:, starts]
        self._receive = np.ascontiguousarray(paths.receive[:, by_tap].swapaxes(0, 1))
        self._transmit = paths.transmit[by_tap] * is_real[..., None]
        self._turns_per_slot = paths.doppler_hz[by_tap] * SLOT_SECONDS
        self._n_rx = paths.n_rx
        self._block: tuple[int | None, Complex] = None, np.empty(0)

    def _slots(self, first: int) -> Complex:
        """Sum the rays for a block of slots, to (subbands, slots, n_rx, n_tx)."""
        taps, _, rays = self._receive.shape
        turns = self._turns_per_slot[:, None] * np.arange(first, first + _BLOCK_SLOTS)[:, None]
        over_time = phasors(2 * np.pi * (turns - np.rint(turns)))  # (taps, slots, rays)
        receive = (over_time[:, :, None] * self._receive[:, None]).reshape(taps, -1, rays)
        bands = self._over_band @ (receive @ self._transmit).reshape(taps, -1)
        return bands.reshape(len(bands), _BLOCK_SLOTS, self._n_rx, -1)

    def __call__(self, slot: int) -> Complex:
        """Return the channel in a slot, (subbands, n_rx, n_tx). Do not write to it."""
        first, bands = self._block  # One attribute, since threads may share the link.
        if first != slot - slot % _BLOCK_SLOTS:
            first = slot - slot % _BLOCK_SLOTS
            bands = self._slots(first)
            self._block = first, bands
        return bands[:, slot - first]
