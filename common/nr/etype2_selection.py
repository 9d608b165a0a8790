"""How a terminal chooses its enhanced Type II report, which the standard leaves open."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from common.mimo.hermitian import adjoint, strongest_eigen
from common.types import Complex, Integers, Real

WINDOWED = 19
"""With more subbands than this, all layers' taps lie in one window."""
_REALIGNMENTS = 2
_AMPLITUDES, _REFERENCES = 2 ** ((np.arange(8) - 7) / 2), 2 ** ((np.arange(16) - 15) / 4)
_PHASES = np.exp(2j * np.pi * np.arange(16) / 16)


class Sizing(NamedTuple):
    """The rank, and the standard's L, M and K0."""

    rank: int
    beams: int
    taps: int
    most: int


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


def layer_precoders(
    taps: Integers,
    references: Integers,
    bitmap: Integers,
    amplitudes: Integers,
    phases: Integers,
    subbands: int,
) -> Complex:
    """(..., rank, subbands, 2L): each layer's weights for its beams, of norm 1 in every subband."""
    levels = np.repeat(_REFERENCES[references], bitmap.shape[-1] // 2, axis=-1)[..., None, :]
    turns = np.exp(2j * np.pi * np.arange(subbands) / subbands)
    delays = turns[np.arange(subbands)[:, None] * taps[..., None, :] % subbands]
    weights = delays @ (bitmap * levels * _AMPLITUDES[amplitudes] * _PHASES[phases])
    weights[..., 0] += np.abs(weights).sum(axis=-1) < 1e-9  # The taps may cancel in a subband.
    return weights / np.linalg.norm(weights, axis=-1, keepdims=True)


def _power(values: Complex) -> Real:
    return values.real**2 + values.imag**2


def _largest(values: Real, count: int) -> Real:
    """A mask of the `count` largest along the last axis."""
    mask = np.zeros(values.shape, bool)
    np.put_along_axis(mask, np.argsort(-values, axis=-1)[..., :count], True, axis=-1)
    return mask


def _delay_domain(weights: Complex, sizing: Sizing) -> tuple[Complex, Integers, Integers, Integers]:
    """Coefficients (terminals, rank, M, 2L) over the strongest, their taps, its row, the window."""
    subbands, rows = weights.shape[-2:]
    spectrum = np.fft.fft(weights, axis=-2)
    peak, strongest = np.divmod(_power(spectrum).reshape(*weights.shape[:2], -1).argmax(-1), rows)
    spectrum = np.take_along_axis(
        spectrum, (peak[..., None] + np.arange(subbands))[..., None] % subbands, -2
    )
    energy, window = _power(spectrum).sum(axis=-1), np.zeros(len(weights), int)
    if subbands > WINDOWED:
        starts = -np.arange(2 * sizing.taps)
        inside = (np.arange(subbands) - starts[:, None]) % subbands < 2 * sizing.taps
        held = np.sort(energy[:, :, None] * inside, axis=-1)[..., -sizing.taps :].sum(axis=(1, 3))
        window = starts[held.argmax(axis=1)]
        energy = np.where(inside[-window][:, None], energy, -1)
    energy[..., 0] = np.inf
    taps = np.sort(np.argsort(-energy, axis=-1)[..., : sizing.taps], axis=-1)
    kept = np.take_along_axis(spectrum, taps[..., None], axis=-2)
    unit = np.take_along_axis(kept[..., :1, :], strongest[..., None, None], axis=-1)
    return kept / np.where(unit == 0, 1, unit), taps, strongest, window


def _kept(values: Complex, strongest: Integers, sizing: Sizing) -> Integers:
    """The bitmap: the largest of each layer and overall, less those far below the lowest level."""
    count, rank = values.shape[:2]
    power = _power(values).reshape(count, rank, -1)
    power /= np.maximum(power.sum(axis=-1, keepdims=True), 1e-30)
    np.put_along_axis(power, strongest[..., None], np.inf, axis=-1)
    mask = _largest(power, sizing.most)
    if rank > 2:
        mask &= _largest(np.where(mask, power, -1).reshape(count, -1), 2 * sizing.most).reshape(
            mask.shape
        )
    return mask.reshape(values.shape)


def _quantised(
    values: Complex, bitmap: Integers, strongest: Integers
) -> tuple[Integers, Integers, Integers, Integers]:
    """The references, the bitmap, the amplitudes and the phases."""
    beams = values.shape[-1] // 2
    is_peak = np.zeros(values.shape, bool)
    np.put_along_axis(is_peak[..., 0, :], strongest[..., None], True, axis=-1)
    sizes = np.where(is_peak, 1, np.abs(values) * bitmap) + 1e-12
    tops = sizes.reshape(*values.shape[:-1], 2, beams).max(axis=(-3, -1))
    references = np.clip(np.rint(15 + 4 * np.log2(tops)), 1, 15).astype(int)
    relative = sizes / np.repeat(_REFERENCES[references], beams, axis=-1)[..., None, :]
    bitmap = bitmap & (relative > _AMPLITUDES[0] / 2)
    amplitudes = np.searchsorted((_AMPLITUDES[1:] + _AMPLITUDES[:-1]) / 2, relative)
    phases = np.rint(np.angle(values) * (8 / np.pi)).astype(int) % 16
    return references, bitmap.astype(int), amplitudes * bitmap, phases * (bitmap & ~is_peak)


def _compress(weights: Complex, sizing: Sizing) -> tuple[tuple[Integers, ...], Complex]:
    """The fields from `window` on, and what they decode to, for (terminals, rank, subbands, 2L).

    Each subband's phase is free. It starts at that of the layer's common direction, and then turns
    towards what was decoded.
    """
    decoded = np.take_along_axis(weights, _power(weights).sum(-1).argmax(-1)[..., None, None], -2)
    for _ in range(3):
        decoded = np.vecdot(weights, decoded)[..., None, :] @ weights
        decoded /= np.abs(decoded).max(axis=-1, keepdims=True) + 1e-30
    for _ in range(_REALIGNMENTS):
        overlap = np.vecdot(weights, decoded)[..., None]
        values, taps, strongest, window = _delay_domain(
            weights * overlap / (np.abs(overlap) + 1e-30), sizing
        )
        sent = _quantised(values, _kept(values, strongest, sizing), strongest)
        decoded = layer_precoders(taps, *sent, weights.shape[-2])
    return (window, taps, strongest, *sent), decoded


def choose(
    bands: Complex, bases: Complex, sizings: Sequence[Sizing], noise_variance: float
) -> tuple[list[Choice], Integers]:
    """A choice per sizing, and which of them gives each terminal the highest rate.

    Args:
        bands: (terminals, subbands, n_rx, n_tx), in NR's port order.
        bases: (rotations, beams, n_tx / 2): the orthonormal beams of each rotation.
    """
    count, subbands, n_rx, n_tx = bands.shape
    bands, everyone = bands.astype(np.complex64), np.arange(count)
    gains, left = strongest_eigen(bands @ adjoint(bands), sizings[-1].rank)
    rows = (adjoint(left) @ bands / np.sqrt(np.maximum(gains, 1e-30))[..., None]).swapaxes(1, 2)
    halves = rows.reshape(count, rows.shape[1], -1, n_tx // 2)
    beams = bases.reshape(-1, n_tx // 2).astype(np.complex64)
    # A beam's energy in a layer is a quadratic form of that layer's covariance.
    forms = (beams.conj()[:, :, None] * beams[:, None, :]).reshape(len(beams), -1)
    energies = ((adjoint(halves) @ halves).reshape(-1, forms.shape[1]) @ forms.T).real
    energies = energies.reshape(count, -1, *bases.shape[:2]).cumsum(axis=1)
    choices, rates = [], []
    for sizing in sizings:
        energy = energies[:, sizing.rank - 1]
        rotation = np.sort(energy, axis=-1)[..., -sizing.beams :].sum(axis=-1).argmax(axis=1)
        chosen = np.sort(np.argsort(-energy[everyone, rotation])[:, : sizing.beams])
        basis = bases[rotation[:, None], chosen].swapaxes(1, 2).astype(np.complex64)
        seen = (bands.reshape(count, -1, n_tx // 2) @ basis).reshape(count, subbands, n_rx, -1)
        weights = halves[:, : sizing.rank].reshape(count, -1, n_tx // 2) @ basis
        sent, decoded = _compress(weights.conj().reshape(count, sizing.rank, subbands, -1), sizing)
        choices.append(Choice(rotation, chosen, *sent))
        through = seen @ decoded.transpose(0, 2, 3, 1)
        gram = adjoint(through) @ through / (sizing.rank * noise_variance) + np.eye(sizing.rank)
        rates.append(np.linalg.slogdet(gram)[1].sum(axis=1))
    return choices, np.argmax(rates, axis=0)
