"""How a terminal chooses its enhanced Type II report, which the standard leaves open."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from common.link.merit import expected_rates
from common.link.names import Link
from common.mimo.hermitian import adjoint, orthonormal_columns, strongest_eigen
from common.nr.etype2_report import (
    AMPLITUDES,
    MOST_SUBBANDS_WITHOUT_WINDOW,
    PHASES,
    REFERENCES,
    Sizing,
    layer_precoders,
)
from common.types import Booleans, Complex, Integers, Real

_POWER_ITERATIONS = 3  # To find the direction that a layer's subbands have in common.
_ALIGNMENTS = 2  # How often the subbands' phases are aligned and the layer is quantised.


class Aim(NamedTuple):
    """What a report is chosen for. `ETypeII` and its `select` explain the fields."""

    link: Link
    noise_variance: float
    orthonormal: bool
    thorough: bool


class Choice(NamedTuple):
    """The fields of `ETypeIIReport`, each with an axis of terminals in front."""

    rotation: Integers
    beams: Integers
    window: Integers
    taps: Integers
    strongest: Integers
    references: Integers
    bitmap: Integers
    amplitudes: Integers
    phases: Integers


def _power(values: Complex) -> Real:
    return values.real**2 + values.imag**2


def _largest(values: Real, count: int) -> Booleans:
    """Mark the `count` largest values along the last axis."""
    mask = np.zeros(values.shape, bool)
    np.put_along_axis(mask, np.argsort(-values, axis=-1)[..., :count], True, axis=-1)
    return mask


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


def _delay_domain(weights: Complex, sizing: Sizing) -> tuple[Complex, Integers, Integers, Integers]:
    """Take beam weights (terminals, rank, subbands, 2L) to each layer's M strongest taps.

    Returns:
        The coefficients (terminals, rank, M, 2L), divided by each layer's strongest; their taps;
        the strongest one's row; and the window.
    """
    terminals, rank, subbands, rows = weights.shape
    spectrum = np.fft.fft(weights, axis=-2)

    # A common delay does not change a precoder, so shift the strongest coefficient to tap 0.
    peaks = _power(spectrum).reshape(terminals, rank, -1).argmax(-1)
    peak_tap, strongest = np.divmod(peaks, rows)
    shifted_taps = (peak_tap[..., None] + np.arange(subbands)) % subbands
    spectrum = np.take_along_axis(spectrum, shifted_taps[..., None], axis=-2)

    # Keep tap 0 and the strongest others, from within the window if there is one.
    energy = _power(spectrum).sum(axis=-1)
    window = np.zeros(terminals, int)
    if subbands > MOST_SUBBANDS_WITHOUT_WINDOW:
        window, inside = _best_window(energy, sizing.taps)
        energy = np.where(inside[:, None], energy, -1)
    energy[..., 0] = np.inf
    taps = np.sort(np.argsort(-energy, axis=-1)[..., : sizing.taps], axis=-1)
    coefficients = np.take_along_axis(spectrum, taps[..., None], axis=-2)

    peak = np.take_along_axis(coefficients[..., :1, :], strongest[..., None, None], axis=-1)
    return coefficients / np.where(peak == 0, 1, peak), taps, strongest, window


def _bitmap(coefficients: Complex, strongest: Integers, sizing: Sizing) -> Booleans:
    """Mark the coefficients to send: the K0 largest of each layer, and 2 K0 in all."""
    terminals, rank = coefficients.shape[:2]
    # Layers are sent with equal power, so compare coefficients by their share of their layer.
    shares = _power(coefficients).reshape(terminals, rank, -1)
    shares /= np.maximum(shares.sum(axis=-1, keepdims=True), 1e-30)
    np.put_along_axis(shares, strongest[..., None], np.inf, axis=-1)
    mask = _largest(shares, sizing.most_coefficients)
    if rank > 2:
        all_layers = np.where(mask, shares, -1).reshape(terminals, -1)
        mask &= _largest(all_layers, 2 * sizing.most_coefficients).reshape(mask.shape)
    return mask.reshape(coefficients.shape)


def _quantised(
    coefficients: Complex, bitmap: Booleans, strongest: Integers
) -> tuple[Integers, Integers, Integers, Integers]:
    """Return the references, the bitmap, the amplitudes and the phases, as in a report."""
    beams = coefficients.shape[-1] // 2
    is_peak = np.zeros(coefficients.shape, bool)
    np.put_along_axis(is_peak[..., 0, :], strongest[..., None], True, axis=-1)
    sizes = np.where(is_peak, 1, np.where(bitmap, np.abs(coefficients), 0)) + 1e-12

    # A polarisation's reference is the level nearest to its largest coefficient.
    largest = sizes.reshape(*coefficients.shape[:-1], 2, beams).max(axis=(-3, -1))
    top_level = len(REFERENCES) - 1
    references = np.clip(np.rint(top_level + 4 * np.log2(largest)), 1, top_level).astype(int)
    relative = sizes / np.repeat(REFERENCES[references], beams, axis=-1)[..., None, :]

    # A coefficient that is nearer to zero than to the lowest amplitude is better left out.
    is_sent = bitmap & (relative > AMPLITUDES[0] / 2)
    amplitudes = np.searchsorted((AMPLITUDES[1:] + AMPLITUDES[:-1]) / 2, relative)
    phases = np.rint(np.angle(coefficients) * (len(PHASES) / (2 * np.pi))).astype(int) % len(PHASES)
    amplitudes = np.where(is_sent, amplitudes, 0)
    phases = np.where(is_sent & ~is_peak, phases, 0)
    return references, is_sent.astype(int), amplitudes, phases


def _compress(weights: Complex, sizing: Sizing) -> tuple[tuple[Integers, ...], Complex]:
    """Compress beam weights (terminals, rank, subbands, 2L).

    Returns:
        The fields of a `Choice` from `window` on, and the weights that they decode to.
    """
    # Each subband's phase is free, and a smooth choice needs fewer taps. First align the phases to
    # the layer's common direction, found by power iteration from its strongest subband.
    strongest_subband = _power(weights).sum(-1).argmax(-1)
    target = np.take_along_axis(weights, strongest_subband[..., None, None], -2)
    for _ in range(_POWER_ITERATIONS):
        target = np.vecdot(weights, target)[..., None, :] @ weights
        target /= np.abs(target).max(axis=-1, keepdims=True) + 1e-30

    # Quantise. Then align the phases to what was decoded, and quantise again.
    for _ in range(_ALIGNMENTS):
        overlap = np.vecdot(weights, target)[..., None]
        aligned = weights * overlap / (np.abs(overlap) + 1e-30)
        coefficients, taps, strongest, window = _delay_domain(aligned, sizing)
        indices = _quantised(coefficients, _bitmap(coefficients, strongest, sizing), strongest)
        target = layer_precoders(taps, *indices, weights.shape[-2])
    return (window, taps, strongest, *indices), target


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
        bands: (terminals, subbands, n_rx, n_tx), in NR's port order.
        bases: (rotations, beams, n_tx / 2): the orthonormal beams of each rotation.
        sizings: one for each rank to try, rising.
        aim: what to choose for.

    Returns:
        The choices, and the position of each terminal's best one, (terminals,).
    """
    choices = []
    rates = []
    for trial in _trials(bands.astype(np.complex64), bases, sizings, aim.thorough):
        fields, decoded = _compress(trial.weights, trial.sizing)
        choices.append(Choice(trial.rotation, trial.beams, *fields))
        # Rate the layers as the base station will send them: (terminals, subbands, 2L, rank).
        layers = decoded.transpose(0, 2, 3, 1)
        if aim.orthonormal:
            layers = orthonormal_columns(layers)
        effective = trial.beam_channels @ layers / (trial.sizing.rank * aim.noise_variance) ** 0.5
        rates.append(expected_rates(effective, aim.link))
    return choices, np.argmax(rates, axis=0)
