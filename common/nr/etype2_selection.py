"""How a terminal chooses its enhanced Type II report, which the standard leaves open."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from common.link.merit import expected_rates
from common.link.names import Link
from common.mimo.hermitian import adjoint, orthonormal_columns, strongest_eigen
from common.nr.coefficients import Levels, power, quantise
from common.nr.etype2_report import Sizing, layer_weights
from common.types import Booleans, Complex, Integers, Real

_POWER_ITERATIONS = 3  # To find the direction that a layer's subbands have in common.
# How often the subbands' phases are aligned and the layer is quantised. Twice as many would add
# under 0.005 to the SGCS.
_ALIGNMENTS = 4


class Aim(NamedTuple):
    """What a report is chosen for. `ETypeII` and its `select` explain the fields."""

    link: Link
    noise_variance: float
    orthonormal: bool
    thorough: bool

    def rates(self, channels: Complex, weights: Complex) -> Real:
        """Rate decoded weights (terminals, rank, subbands, 2L) as the base station sends them."""
        layers = weights.transpose(0, 2, 3, 1)
        if self.orthonormal:
            layers = orthonormal_columns(layers)
        effective = channels @ layers / (weights.shape[1] * self.noise_variance) ** 0.5
        return expected_rates(effective, self.link)


class Compressed(NamedTuple):
    """A `DopplerReport`'s fields from `window` on, each with an axis of terminals in front."""

    window: Integers
    taps: Integers
    shifts: Integers
    strongest: Integers
    levels: Levels


class Choice(NamedTuple):
    """A report for each terminal."""

    sizing: Sizing
    rotation: Integers
    beams: Integers
    layers: Compressed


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


def _compress(weights: Complex, sizing: Sizing) -> tuple[Compressed, Complex]:
    """Compress beam weights (terminals, rank, intervals * subbands, 2L).

    Returns:
        The layers' fields, and the weights that they decode to.
    """
    # Each subband's phase is free, and a smooth choice needs fewer taps. First align the phases to
    # the layer's common direction, found by power iteration from its strongest subband.
    strongest_subband = power(weights).sum(-1).argmax(-1)
    target = np.take_along_axis(weights, strongest_subband[..., None, None], -2)
    for _ in range(_POWER_ITERATIONS):
        target = np.vecdot(weights, target)[..., None, :] @ weights
        target /= np.abs(target).max(axis=-1, keepdims=True) + 1e-30

    # Quantise. Then align the phases to what was decoded, and quantise again.
    for _ in range(_ALIGNMENTS):
        overlap = np.vecdot(weights, target)[..., None]
        spectrum, strongest = _centred_spectrum(weights * overlap / (abs(overlap) + 1e-30), sizing)
        window, taps, shifts = _strongest_columns(spectrum, sizing)
        tables = _picked(spectrum, shifts, taps).reshape(*weights.shape[:2], -1, weights.shape[-1])
        levels = quantise(tables, strongest, sizing.most_coefficients)
        target = layer_weights(levels.values(), taps, shifts, sizing)
    return Compressed(window, taps, shifts, strongest, levels), target


def _beam_energies(layers: Complex, bases: Complex) -> Real:
    """Return (terminals, rank, rotations, beams): each beam's energy in the first `rank` layers.

    `layers` are rows, (terminals, layers, subbands, n_tx).
    """
    halves = layers.reshape(*layers.shape[:2], -1, bases.shape[-1])  # Each polarisation is a row.
    beams = bases.reshape(-1, bases.shape[-1]).astype(np.complex64)
    # A beam's energy in a layer is a quadratic form of that layer's covariance.
    forms = (beams.conj()[:, :, None] * beams[:, None, :]).reshape(len(beams), -1)
    covariances = (adjoint(halves) @ halves).reshape(-1, forms.shape[1])
    energies = (covariances @ forms.T).real
    return energies.reshape(len(halves), -1, *bases.shape[:2]).cumsum(axis=1)


def _strongest_beams(energy: Real, count: int) -> tuple[Integers, Integers]:
    """Return the rotation whose `count` strongest beams hold most energy, and those beams."""
    rotation = np.sort(energy, axis=-1)[..., -count:].sum(axis=-1).argmax(axis=1)
    in_rotation = energy[np.arange(len(energy)), rotation]
    return rotation, np.sort(np.argsort(-in_rotation)[:, :count])


def _singular_rows(matrices: Complex, count: int) -> tuple[Real, Complex]:
    """Return the strongest singular values and right vectors: (terminals, count, subbands, ...)."""
    gains, left_vectors = strongest_eigen(matrices @ adjoint(matrices), count)
    values = np.sqrt(np.maximum(gains, 1e-30))[..., None]
    return values.swapaxes(1, 2), (adjoint(left_vectors) @ matrices / values).swapaxes(1, 2)


def _in_beams(rows: Complex, basis: Complex) -> Complex:
    """Project rows (terminals, ..., n_tx) on each polarisation's beams: (terminals, ..., 2L)."""
    halves = rows.reshape(len(rows), -1, basis.shape[1])
    return (halves @ basis).reshape(*rows.shape[:-1], -1)


class _Trial(NamedTuple):
    """A way to report: its beams, the channel as they see it, and the weights to compress."""

    sizing: Sizing
    rotation: Integers
    beams: Integers
    beam_channels: Complex
    weights: Complex


def _trials(
    bands: Complex, bases: Complex, sizings: Sequence[Sizing], thorough: bool
) -> Iterator[_Trial]:
    """Yield the ways to report that are worth rating."""
    values, layers = _singular_rows(bands, sizings[-1].rank)  # (terminals, layers, subbands, n_tx)

    def beams_for(energies: Real, sizing: Sizing) -> tuple[Integers, Integers, Complex]:
        rotation, beams = _strongest_beams(energies[:, sizing.rank - 1], sizing.beams)
        return rotation, beams, bases[rotation[:, None], beams].swapaxes(1, 2).astype(np.complex64)

    # The usual way: project the channel's singular vectors on the beams that hold most of them.
    energies = _beam_energies(layers, bases)
    for sizing in sizings:
        rotation, beams, basis = beams_for(energies, sizing)
        weights = _in_beams(layers[:, : sizing.rank], basis).conj()
        yield _Trial(sizing, rotation, beams, _in_beams(bands, basis), weights)
    if not thorough:
        return

    # Projected layers are no longer the best ones. So take the singular vectors of the channel as
    # the beams see it, for those beams and for the ones that hold most of the channel's energy.
    for beam_energies in (energies, _beam_energies(values * layers, bases)):
        for sizing in sizings:
            rotation, beams, basis = beams_for(beam_energies, sizing)
            beam_channels = _in_beams(bands, basis)
            _, rows = _singular_rows(beam_channels, sizing.rank)
            yield _Trial(sizing, rotation, beams, beam_channels, rows.conj())


def choose(
    bands: Complex, bases: Complex, sizings: Sequence[Sizing], aim: Aim
) -> tuple[list[Choice], Integers]:
    """Work out several reports for every terminal, and find the one with the highest rate.

    Args:
        bands: (terminals, intervals * subbands, n_rx, n_tx), in NR's port order.
        bases: (rotations, beams, n_tx / 2): the orthonormal beams of each rotation.
        sizings: one for each rank to try, rising.
        aim: what to choose for.

    Returns:
        The choices, and the position of each terminal's best one, (terminals,).
    """
    choices = []
    rates = []
    for trial in _trials(bands.astype(np.complex64), bases, sizings, aim.thorough):
        layers, decoded = _compress(trial.weights, trial.sizing)
        choices.append(Choice(trial.sizing, trial.rotation, trial.beams, layers))
        rates.append(aim.rates(trial.beam_channels, decoded))
    return choices, np.argmax(rates, axis=0)
