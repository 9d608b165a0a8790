"""Orthogonal matching pursuit over an oversampled DFT dictionary, with genie-chosen sparsity."""

import numpy as np

from common.mimo.antennas import Panel, Sizes, beam_grid, dft_beams
from common.mimo.hermitian import adjoint
from common.parallel import blocks, parallel_map
from common.types import Complex

_PATIENCE = 10


def _pursue(
    observations: Complex, truth: Complex, rx_atoms: Complex, tx_atoms: Complex, seen: Complex
) -> Complex:
    """OMP on a block. Atom (a, b) is `outer(rx_atoms[a], tx_atoms[b])`, seen with `seen[b]`."""
    best = np.zeros_like(truth)
    lowest = np.full(len(truth), np.inf)
    alive, stale = np.arange(len(truth)), np.zeros(len(truth), int)
    residual = observations
    rx_chosen, tx_chosen = np.zeros((2, len(truth), 0), int)
    whitener = np.zeros((len(truth), 0, 0), complex)  # Inverse Cholesky factor of the atoms' Gram.
    gains = np.zeros((len(truth), 0), complex)
    rx_gram, tx_gram = (atoms.conj().astype(complex) @ atoms.T for atoms in (rx_atoms, seen))

    for order in range(observations[0].size):
        rows = np.arange(len(alive))
        matches = (rx_atoms.conj() @ residual).reshape(-1, seen.shape[1]) @ adjoint(seen)
        matches = matches.reshape(len(alive), -1)
        picks = np.abs(matches).argmax(axis=1)
        a, b = np.divmod(picks, len(seen))

        overlap = rx_gram[rx_chosen, a[:, None]] * tx_gram[tx_chosen, b[:, None]]
        shadow = (whitener @ overlap[:, :, None])[:, :, 0]
        energy = (rx_gram[a, a] * tx_gram[b, b]).real
        novelty = energy - np.vecdot(shadow, shadow).real
        # An atom inside the span of the others means that the residual is used up.
        scale = np.where(novelty > 1e-5 * energy, 1 / np.sqrt(np.maximum(novelty, 1e-30)), 0)
        whitener = np.pad(whitener, ((0, 0), (0, 1), (0, 1)))
        whitener[:, -1, :-1] = -(shadow.conj()[:, None] @ whitener[:, :-1, :-1])[:, 0]
        whitener[:, -1, order] = 1
        whitener[:, -1] *= scale[:, None]
        step = whitener[:, -1].conj() * (matches[rows, picks] * scale)[:, None]
        gains = np.pad(gains, ((0, 0), (0, 1))) + step
        rx_chosen, tx_chosen = np.column_stack([rx_chosen, a]), np.column_stack([tx_chosen, b])

        left = (rx_atoms[rx_chosen] * gains[:, :, None].astype(truth.dtype)).swapaxes(1, 2)
        residual = observations[alive] - left @ seen[tx_chosen]
        estimate = left @ tx_atoms[tx_chosen]
        miss = (estimate - truth[alive]).reshape(len(alive), -1)
        errors = np.vecdot(miss, miss).real
        better = errors < lowest[alive]
        best[alive[better]], lowest[alive[better]] = estimate[better], errors[better]
        stale = np.where(better, 0, stale + 1)
        keep = (stale < _PATIENCE) & (scale > 0)
        alive, stale, residual, gains = alive[keep], stale[keep], residual[keep], gains[keep]
        whitener, rx_chosen, tx_chosen = whitener[keep], rx_chosen[keep], tx_chosen[keep]
        if not len(alive):
            break
    return best


def estimate_omp(
    observations: Complex,
    pilots: Complex,
    array: Sizes,
    channels: Complex,
    oversampling: int = 2,
    element_order: str | None = None,
) -> Complex:
    """The OMP estimate whose sparsity brings it nearest to the true channel.

    The search for a channel ends once ten more atoms in a row have not brought it nearer.

    Args:
        observations: (..., n_rx, n_p). Each subband is estimated alone.
        pilots: (n_tx, n_p).
        array: (n_h, n_v) or (n_h, n_v, 2).
        channels: the truth, (..., n_rx, n_tx); used only to choose the sparsity.
        oversampling: per axis of each array.

    Returns:
        (..., n_rx, n_tx).
    """
    panel, shape = Panel.of(array, element_order, len(pilots)), channels.shape
    observations, channels = (x.reshape(-1, *x.shape[-2:]) for x in (observations, channels))
    n_rx, (n_pol, *sides) = shape[-2], panel.shape
    rx_count, *counts = (size * oversampling if size > 1 else 1 for size in (n_rx, *sides))
    rx = dft_beams(n_rx, rx_count).T.astype(np.complex64)
    tx = beam_grid(panel, (n_pol, *counts)).T.astype(np.complex64)
    seen = (tx @ pilots).astype(np.complex64)

    def of(block: slice) -> Complex:
        return _pursue(observations[block].astype("c8"), channels[block].astype("c8"), rx, tx, seen)

    parts = blocks(len(channels), 2**19 // (len(rx) * len(tx)))
    return np.concatenate(parallel_map(of, parts)).reshape(shape)
