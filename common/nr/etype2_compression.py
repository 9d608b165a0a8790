"""Compress the beam weights of enhanced Type II to a few delay taps and Doppler shifts."""

from typing import NamedTuple

import numpy as np

from common.lanes import kernel
from common.nr.coefficients import Levels, dft_matrix, power
from common.nr.etype2_report import Sizing, summed_taps
from common.nr.quantiser import quantise
from common.types import Complex, Integers, Real

_POWER_ITERATIONS = 3  # To find the direction that a layer's subbands have in common.


class Compressed(NamedTuple):
    """A `DopplerReport`'s fields from `window` on, each with an axis of terminals in front."""

    window: Integers
    taps: Integers
    shifts: Integers
    strongest: Integers
    levels: Levels


def common_direction(weights: Complex) -> Complex:
    """Find what a layer's subbands (..., subbands, 2L) have in common, as (..., 1, 2L)."""
    strongest_subband = power(weights).sum(-1).argmax(-1)
    direction = np.take_along_axis(weights, strongest_subband[..., None, None], -2)
    for _ in range(_POWER_ITERATIONS):
        direction = np.vecdot(weights, direction)[..., None, :] @ weights
        direction /= np.abs(direction).max(axis=-1, keepdims=True) + 1e-30
    return direction


def _best_window(energy: Real, taps: int) -> tuple[Integers, Real]:
    """Find each terminal's window of 2 M taps whose best M hold most energy over all layers.

    Args:
        energy: (terminals, rank, shifts, subbands).
        taps: M.

    Returns:
        Each window's first tap, (terminals,); and the energy, with -1 outside the window.
    """
    subbands = energy.shape[-1]
    starts = -np.arange(2 * taps)
    inside = (np.arange(subbands) - starts[:, None]) % subbands < 2 * taps  # (windows, subbands)
    # (terminals, rank, windows, subbands)
    by_window = np.where(inside, energy.sum(axis=2, keepdims=True), 0)
    best = np.sort(by_window, axis=-1)[..., -taps:].sum(axis=(1, 3)).argmax(axis=1)
    return starts[best], np.where(inside[best, None, None], energy, -1)


@kernel
def _centre(spectrum: Complex, peaks: Integers, energy: Real) -> None:
    """Find each layer's strongest coefficient, and the energy of each shift and tap from there.

    Args:
        spectrum: (layers, shifts, taps, 2L).
        peaks: (layers, 3): gets that coefficient's shift, tap and row.
        energy: (layers, shifts, taps), as zeros.
    """
    layers, shifts, taps, rows = spectrum.shape
    for layer in range(layers):
        highest = -1.0
        for shift in range(shifts):
            for tap in range(taps):
                for row in range(rows):
                    value = spectrum[layer, shift, tap, row]
                    if value.real**2 + value.imag**2 > highest:
                        highest = value.real**2 + value.imag**2
                        peaks[layer, 0] = shift
                        peaks[layer, 1] = tap
                        peaks[layer, 2] = row
        for shift in range(shifts):
            for tap in range(taps):
                total = 0.0
                for row in range(rows):
                    value = spectrum[layer, shift, tap, row]
                    total += value.real**2 + value.imag**2
                # A negative index counts from the end, which wraps round as a spectrum does.
                energy[layer, shift - peaks[layer, 0], tap - peaks[layer, 1]] = total


def _strongest_columns(energy: Real, sizing: Sizing) -> tuple[Integers, Integers, Integers]:
    """Return the window, and each layer's taps and shifts, that hold most of a centred spectrum."""
    window = np.zeros(len(energy), int)
    if sizing.has_window:
        window, energy = _best_window(energy, sizing.taps)

    # Shift 0 is always kept. Take the second shift with which the best M taps hold most.
    shifts = np.zeros((*energy.shape[:2], sizing.shifts), int)
    if sizing.intervals > 1:
        energy = energy[:, :, :1] + energy[:, :, 1:]
        later_taps = -np.sort(-energy[..., 1:], axis=-1)[..., : sizing.taps - 1]
        best = (energy[..., 0] + later_taps.sum(axis=-1)).argmax(axis=-1)
        shifts[..., 1] = best + 1
        energy = np.take_along_axis(energy, best[..., None, None], axis=2)

    # Keep tap 0 and the strongest others.
    energy[..., 0] = np.inf
    return window, np.sort(np.argsort(-energy[:, :, 0])[..., : sizing.taps]), shifts


def compress(weights: Complex, target: Complex, sizing: Sizing) -> tuple[Compressed, Complex]:
    """Compress beam weights (terminals, rank, intervals * subbands, 2L).

    Each subband's phase is free, and a smooth choice needs fewer taps. So the phases are first
    aligned to those of `target`, which is broadcast to the weights.

    Returns:
        The layers' fields; and the weights that they decode to, at any scale in each subband.
    """
    terminals, rank, _, rows = weights.shape
    overlap = np.vecdot(weights, target)[..., None]
    aligned = weights * (overlap * (1 / (np.abs(overlap) + 1e-30)))
    spectrum = aligned.reshape(-1, sizing.intervals, sizing.subbands, rows)
    spectrum = dft_matrix(sizing.subbands) @ spectrum
    if sizing.intervals > 1:
        by_interval = spectrum.reshape(len(spectrum), sizing.intervals, -1)
        spectrum = (dft_matrix(sizing.intervals) @ by_interval).reshape(spectrum.shape)

    # A common delay or Doppler shift does not change a precoder, so count from each layer's peak.
    peaks = np.zeros((terminals, rank, 3), np.int64)
    energy = np.zeros((terminals, rank, *spectrum.shape[1:3]))
    _centre(spectrum, peaks.reshape(-1, 3), energy.reshape(spectrum.shape[:3]))
    window, taps, shifts = _strongest_columns(energy, sizing)

    layer = np.arange(len(spectrum)).reshape(terminals, rank, 1, 1)
    own_shifts = (peaks[..., :1] + shifts) % sizing.intervals
    own_taps = (peaks[..., 1:2] + taps) % sizing.subbands
    tables = spectrum[layer, own_shifts[..., None], own_taps[..., None, :]]
    strongest = peaks[..., 2].copy()
    levels, values = quantise(
        tables.reshape(terminals, rank, -1, rows), strongest, sizing.most_coefficients
    )
    return Compressed(window, taps, shifts, strongest, levels), summed_taps(
        values, taps, shifts, sizing
    )
