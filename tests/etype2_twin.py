"""eType II's compression in plain NumPy, as the twin of the compiled one."""

import numpy as np

from common.nr.coefficients import AMPLITUDES, PHASES, REFERENCES, Levels, largest, power
from common.nr.etype2_report import Sizing, summed_taps
from common.types import Booleans, Complex, Integers, Real


def _bitmap(tables: Complex, is_strongest: Booleans, most: int) -> Booleans:
    """Mark the coefficients to send: the `most` largest of each layer, and twice that in all."""
    terminals, rank = tables.shape[:2]
    # Layers are sent with equal power, so compare coefficients by their share of their layer.
    shares = power(tables).reshape(terminals, rank, -1)
    shares /= np.maximum(shares.sum(axis=-1, keepdims=True), 1e-30)
    shares[is_strongest.reshape(shares.shape)] = np.inf
    mask = largest(shares, most)
    if rank > 2:
        all_layers = np.where(mask, shares, -1).reshape(terminals, -1)
        mask &= largest(all_layers, 2 * most).reshape(mask.shape)
    return mask.reshape(tables.shape)


def quantise(tables: Complex, strongest: Integers, most: int, drop_weak: bool = True) -> Levels:
    """Choose the coefficients to send, and round them.

    Args:
        tables: (terminals, rank, columns, 2L).
        strongest: (terminals, rank): the place of each layer's largest, which becomes 1.
        most: the standard's K0.
        drop_weak: leave out those that are nearer to zero than to the lowest amplitude.
    """
    per_polarisation = tables.shape[-1] // 2
    is_strongest = (np.arange(tables[0, 0].size) == strongest[..., None]).reshape(tables.shape)
    peaks = tables[is_strongest].reshape(*strongest.shape, 1, 1)
    tables = tables / np.where(peaks == 0, 1, peaks)
    bitmap = _bitmap(tables, is_strongest, most)
    sizes = np.where(is_strongest, 1, np.where(bitmap, np.abs(tables), 0)) + 1e-12

    # A polarisation's reference is the level nearest to its largest coefficient.
    highest = sizes.reshape(*tables.shape[:-1], 2, per_polarisation).max(axis=(-3, -1))
    top_level = len(REFERENCES) - 1
    references = np.clip(np.rint(top_level + 4 * np.log2(highest)), 1, top_level).astype(int)
    relative = sizes / np.repeat(REFERENCES[references], per_polarisation, axis=-1)[..., None, :]

    is_sent = bitmap & (relative > AMPLITUDES[0] / 2) if drop_weak else bitmap
    amplitudes = np.searchsorted((AMPLITUDES[1:] + AMPLITUDES[:-1]) / 2, relative)
    phases = np.rint(np.angle(tables) * (len(PHASES) / (2 * np.pi))).astype(int) % len(PHASES)
    return Levels(
        references,
        is_sent.astype(int),
        np.where(is_sent, amplitudes, 0),
        np.where(is_sent & ~is_strongest, phases, 0),
    )


def _best_window(tap_energy: Real, taps: int) -> tuple[Integers, Booleans]:
    """Find each terminal's window of 2 M taps whose best M hold most energy over all layers.

    Args:
        tap_energy: (terminals, rank, subbands).
        taps: M.

    Returns:
        Each window's first tap, (terminals,), and the taps inside it, (terminals, subbands).
    """
    subbands = tap_energy.shape[-1]
    starts = -np.arange(2 * taps)
    inside = (np.arange(subbands) - starts[:, None]) % subbands < 2 * taps  # (windows, subbands)
    by_window = np.where(inside, tap_energy[:, :, None], 0)  # (terminals, rank, windows, subbands)
    held = np.sort(by_window, axis=-1)[..., -taps:].sum(axis=(1, 3))
    best = held.argmax(axis=1)
    return starts[best], inside[best]


def _centred_spectrum(weights: Complex, sizing: Sizing) -> tuple[Complex, Integers]:
    """Take beam weights to (terminals, rank, shifts, taps, 2L). Also return the strongest rows.

    A common delay or Doppler shift does not change a precoder, so each layer's strongest
    coefficient is moved to shift 0 and tap 0.
    """
    terminals, rank, _, rows = weights.shape
    grid = sizing.intervals, sizing.subbands, rows
    spectrum = np.fft.fft(weights.reshape(terminals, rank, *grid), axis=3)
    if sizing.intervals > 1:
        spectrum = np.fft.fft(spectrum, axis=2)
    peaks = power(spectrum).reshape(terminals, rank, -1).argmax(-1)
    shift, tap, strongest = np.unravel_index(peaks, grid)
    shifts = (shift[..., None] + np.arange(sizing.intervals)) % sizing.intervals
    taps = (tap[..., None] + np.arange(sizing.subbands)) % sizing.subbands
    return _picked(spectrum, shifts, taps), strongest


def _picked(spectrum: Complex, shifts: Integers, taps: Integers) -> Complex:
    """Take some shifts and taps, each (terminals, rank, count), out of each layer's spectrum."""
    terminal, layer = np.indices(spectrum.shape[:2])[..., None, None]
    return spectrum[terminal, layer, shifts[..., None], taps[..., None, :]]


def _strongest_columns(spectrum: Complex, sizing: Sizing) -> tuple[Integers, Integers, Integers]:
    """Return the window, and each layer's taps and shifts, that hold most of a centred spectrum."""
    energy = power(spectrum).sum(axis=-1)  # (terminals, rank, shifts, taps)
    window = np.zeros(len(spectrum), int)
    if sizing.has_window:
        window, inside = _best_window(energy.sum(axis=2), sizing.taps)
        energy = np.where(inside[:, None, None], energy, -1)

    # Shift 0 is always kept. Take the second shift with which the best M taps hold most.
    shifts = np.zeros((*spectrum.shape[:2], sizing.shifts), int)
    if sizing.intervals > 1:
        energy = energy[:, :, :1] + energy[:, :, 1:]
        later_taps = -np.sort(-energy[..., 1:], axis=-1)[..., : sizing.taps - 1]
        best = (energy[..., 0] + later_taps.sum(axis=-1)).argmax(axis=-1)
        shifts[..., 1] = best + 1
        energy = np.take_along_axis(energy, best[..., None, None], axis=2)

    # Keep tap 0 and the strongest others.
    energy[..., 0] = np.inf
    taps = np.sort(np.argsort(-energy[:, :, 0], axis=-1)[..., : sizing.taps], axis=-1)
    return window, taps, shifts


def compress(weights, target, sizing):
    overlap = np.vecdot(weights, target)[..., None]
    spectrum, strongest = _centred_spectrum(weights * overlap / abs(overlap), sizing)
    window, taps, shifts = _strongest_columns(spectrum, sizing)
    tables = _picked(spectrum, shifts, taps).reshape(*weights.shape[:2], -1, weights.shape[-1])
    levels = quantise(tables, strongest, sizing.most_coefficients)
    decoded = summed_taps(levels.values(), taps, shifts, sizing)
    return (window, taps, shifts, strongest, levels), decoded
