"""Take a receiver's own offsets out of a measured track, so that it can be predicted.

A real receiver sees every slot with a new phase, and with a new timing offset, which is a phase
slope over the subbands. Neither changes a precoder, but both hide how the channel moves.
"""

from functools import lru_cache

import numpy as np

from common.types import Complex

_OVERSAMPLING = 32  # Of the search for a slope. Half a step turns the band's edge by 3 degrees.
_ROUNDS = 3
_STEADY = 0.995  # If the slots' offsets add no more to the fit than this leaves, there are none.
_TRIAL_ORDER = 3
_CLEARLY_BETTER = 0.92  # Aligning also bends a fast track, so it must leave this much less error.


@lru_cache(8)
def _all_ramps(subbands: int) -> Complex:
    """Return the phase ramps over the band that are tried, (slopes, subbands)."""
    slopes = np.arange(_OVERSAMPLING * subbands) / (_OVERSAMPLING * subbands)
    return np.exp(2j * np.pi * np.outer(slopes, np.arange(subbands))).astype(np.complex64)


def _ramps(steps: Complex) -> Complex:
    """Fit a phase and a slope to each row of (slots, subbands). Return them as factors."""
    ramps = _all_ramps(steps.shape[1])
    overlaps = steps.conj() @ ramps.T
    best = np.abs(overlaps).argmax(axis=1)
    return ramps[best] * np.exp(-1j * np.angle(overlaps[np.arange(len(steps)), best]))[:, None]


def _offsets(steps: Complex) -> Complex | None:
    """Split the turns from slot to slot, (beams, slots, subbands), into two parts.

    One is a Doppler shift for each beam, which stays. The other is an offset for each slot, which
    all beams share. Return those offsets, (slots, subbands), or None if there are none.
    """
    by_beam = steps.reshape(len(steps), -1)
    without_offsets = np.linalg.norm(by_beam.sum(axis=1))
    # Start from the strongest beam, and fit each part to the other in turn.
    offsets = _ramps(steps[np.abs(by_beam).sum(axis=1).argmax()])
    for round_ in range(_ROUNDS):
        dopplers = by_beam @ offsets.ravel().conj()
        if round_ and without_offsets >= _STEADY * np.linalg.norm(dopplers):
            return None
        offsets = _ramps((dopplers.conj() @ by_beam).reshape(offsets.shape))
    # A turn that all slots share is the channel's own.
    return offsets * np.exp(-1j * np.angle(offsets.sum()))


def _unpredictable(track: Complex) -> float:
    """Return the energy that a short filter for each beam misses of the next slot."""
    rows = track.reshape(*track.shape[:2], -1)
    among = (rows.conj() @ rows.swapaxes(1, 2)).astype(complex)
    slots = among.shape[1]
    length = min(_TRIAL_ORDER, (slots - 1) // 2) + 1
    runs = sum(among[:, end - length : end, end - length : end] for end in range(length, slots + 1))
    # The least-squares error of the last slot from the others is a Schur complement.
    loaded = runs + (1e-6 * np.abs(among).max() + 1e-30) * np.eye(length)
    return float((1 / np.linalg.inv(loaded)[:, -1, -1].real).sum())


def aligning_factors(track: Complex) -> Complex | None:
    """Find the factors that bring all slots to the phase and the timing of the last.

    Args:
        track: (beams, slots, subbands, n_rx), of at least 3 slots.

    Returns:
        (slots, subbands, 1), or None if the track is about as predictable as it is.
    """
    offsets = _offsets(np.vecdot(track[:, :-1], track[:, 1:]))
    if offsets is None:
        return None

    # A slot needs all the offsets that came after it.
    factors = np.ones((*track.shape[1:3], 1), np.complex64)
    factors[:-1, :, 0] = np.cumprod(offsets[::-1], axis=0)[::-1]
    is_better = _unpredictable(track * factors) < _CLEARLY_BETTER * _unpredictable(track)
    return factors if is_better else None
