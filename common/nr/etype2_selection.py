"""How a terminal chooses its enhanced Type II report, which the standard leaves open."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from common.mimo.hermitian import adjoint, strongest_eigen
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


def _beam_energies(halves: Complex, bases: Complex) -> Real:
    """Return (terminals, rank, rotations, beams): each beam's energy in the first `rank` layers.

    `halves` is (terminals, layers, subbands * 2, n_tx / 2): the layers' polarisations as rows.
    """
    beams = bases.reshape(-1, bases.shape[-1]).astype(np.complex64)
    # A beam's energy in a layer is a quadratic form of that layer's covariance.
    forms = (beams.conj()[:, :, None] * beams[:, None, :]).reshape(len(beams), -1)
    covariances = (adjoint(halves) @ halves).reshape(-1, forms.shape[1])
    energies = (covariances @ forms.T).real
    return energies.reshape(len(halves), -1, *bases.shape[:2]).cumsum(axis=1)


def choose(
    bands: Complex, bases: Complex, sizings: Sequence[Sizing], noise_variance: float
) -> tuple[list[Choice], Integers]:
    """Choose a report of each sizing for every terminal, and find the one with the highest rate.

    Args:
        bands: (terminals, subbands, n_rx, n_tx), in NR's port order.
        bases: (rotations, beams, n_tx / 2): the orthonormal beams of each rotation.
        sizings: one for each rank to try, rising.
        noise_variance: for a transmit power of 1.

    Returns:
        A choice for each sizing, and each terminal's best sizing, (terminals,).
    """
    terminals, subbands, n_rx, n_tx = bands.shape
    bands = bands.astype(np.complex64)

    # The ideal layers are the right singular vectors, as rows: (terminals, layers, subbands, n_tx).
    gains, left_vectors = strongest_eigen(bands @ adjoint(bands), sizings[-1].rank)
    singular_values = np.sqrt(np.maximum(gains, 1e-30))[..., None]
    layers = (adjoint(left_vectors) @ bands / singular_values).swapaxes(1, 2)
    halves = layers.reshape(terminals, layers.shape[1], -1, n_tx // 2)
    energies = _beam_energies(halves, bases)

    choices = []
    rates = []
    for sizing in sizings:
        # Take the rotation whose L strongest beams hold most energy, and those beams.
        energy = energies[:, sizing.rank - 1]
        rotation = np.sort(energy, axis=-1)[..., -sizing.beams :].sum(axis=-1).argmax(axis=1)
        beams = np.sort(np.argsort(-energy[np.arange(terminals), rotation])[:, : sizing.beams])
        basis = bases[rotation[:, None], beams].swapaxes(1, 2).astype(np.complex64)

        # Project the layers on the beams, and compress the weights: (terminals, rank, subbands,
        # 2L).
        projected = halves[:, : sizing.rank].reshape(terminals, -1, n_tx // 2) @ basis
        weights = projected.conj().reshape(terminals, sizing.rank, subbands, -1)
        fields, decoded = _compress(weights, sizing)
        choices.append(Choice(rotation, beams, *fields))

        # Rate the decoded layers on the channel as those beams see it.
        beam_channels = bands.reshape(terminals, -1, n_tx // 2) @ basis
        beam_channels = beam_channels.reshape(terminals, subbands, n_rx, -1)
        # (terminals, subbands, n_rx, rank)
        effective = beam_channels @ decoded.transpose(0, 2, 3, 1)
        gram = adjoint(effective) @ effective / (sizing.rank * noise_variance)
        rates.append(np.linalg.slogdet(gram + np.eye(sizing.rank))[1].sum(axis=1))
    return choices, np.argmax(rates, axis=0)
