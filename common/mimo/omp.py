"""Orthogonal matching pursuit over an oversampled DFT dictionary, with genie-chosen sparsity."""

import numpy as np

from common.channels.grids import folded
from common.mimo.antennas import Panel, Sizes, beam_grid, dft_beams
from common.mimo.hermitian import adjoint
from common.parallel import blocks, parallel_map
from common.types import Complex

_PATIENCE = 10  # Atoms in a row that bring no gain, after which a channel's search ends.
_LEAST_NOVELTY = 1e-5  # An atom with less of its energy outside the others' span adds nothing.
_BLOCK_MATCHES = 2**19


def _pursue(
    observations: Complex, truth: Complex, rx_atoms: Complex, tx_atoms: Complex, seen_atoms: Complex
) -> Complex:
    """Run OMP on a block of channels, and return each one's estimate that came nearest the truth.

    Atom (a, b) is `outer(rx_atoms[a], tx_atoms[b])`. Through the pilots, `seen_atoms[b]` takes the
    place of `tx_atoms[b]`.
    """
    count = len(truth)
    best_estimates = np.zeros_like(truth)
    lowest_errors = np.full(count, np.inf)
    rx_gram = rx_atoms.conj().astype(complex) @ rx_atoms.T
    tx_gram = seen_atoms.conj().astype(complex) @ seen_atoms.T

    # The state of the channels whose search goes on. Each gains one atom in every round.
    active = np.arange(count)
    rounds_without_gain = np.zeros(count, int)
    residual = observations
    rx_chosen, tx_chosen = np.zeros((2, count, 0), int)
    whitener = np.zeros((count, 0, 0), complex)  # The inverse Cholesky factor of the atoms' Gram.
    gains = np.zeros((count, 0), complex)

    for order in range(observations[0].size):
        # Pick the atom that matches the residual best.
        matches = (rx_atoms.conj() @ residual).reshape(-1, seen_atoms.shape[1]) @ adjoint(
            seen_atoms
        )
        matches = matches.reshape(len(active), -1)
        picks = np.abs(matches).argmax(axis=1)
        rx_pick, tx_pick = np.divmod(picks, len(seen_atoms))

        # Find its part outside the span of the others. With none, the residual is used up.
        overlap = rx_gram[rx_chosen, rx_pick[:, None]] * tx_gram[tx_chosen, tx_pick[:, None]]
        inside = (whitener @ overlap[:, :, None])[:, :, 0]
        energy = (rx_gram[rx_pick, rx_pick] * tx_gram[tx_pick, tx_pick]).real
        novelty = energy - np.vecdot(inside, inside).real
        is_new = novelty > _LEAST_NOVELTY * energy
        scale = np.where(is_new, 1 / np.sqrt(np.maximum(novelty, 1e-30)), 0)

        # Extend the whitener by one row, which also updates the least-squares gains.
        whitener = np.pad(whitener, ((0, 0), (0, 1), (0, 1)))
        whitener[:, -1, :-1] = -(inside.conj()[:, None] @ whitener[:, :-1, :-1])[:, 0]
        whitener[:, -1, order] = 1
        whitener[:, -1] *= scale[:, None]
        best_match = matches[np.arange(len(active)), picks]
        gains = (
            np.pad(gains, ((0, 0), (0, 1))) + whitener[:, -1].conj() * (best_match * scale)[:, None]
        )
        rx_chosen = np.column_stack([rx_chosen, rx_pick])
        tx_chosen = np.column_stack([tx_chosen, tx_pick])

        # The estimate so far. The genie keeps it if it is the nearest yet.
        weighted = (rx_atoms[rx_chosen] * gains[:, :, None].astype(truth.dtype)).swapaxes(1, 2)
        residual = observations[active] - weighted @ seen_atoms[tx_chosen]
        estimates = weighted @ tx_atoms[tx_chosen]
        misses = (estimates - truth[active]).reshape(len(active), -1)
        errors = np.vecdot(misses, misses).real
        is_better = errors < lowest_errors[active]
        best_estimates[active[is_better]] = estimates[is_better]
        lowest_errors[active[is_better]] = errors[is_better]
        rounds_without_gain = np.where(is_better, 0, rounds_without_gain + 1)

        # Drop the channels whose search has ended.
        goes_on = (rounds_without_gain < _PATIENCE) & is_new
        if not goes_on.any():
            break
        active = active[goes_on]
        rounds_without_gain = rounds_without_gain[goes_on]
        residual = residual[goes_on]
        gains = gains[goes_on]
        whitener = whitener[goes_on]
        rx_chosen = rx_chosen[goes_on]
        tx_chosen = tx_chosen[goes_on]
    return best_estimates


def estimate_omp(
    observations: Complex,
    pilots: Complex,
    array: Sizes,
    channels: Complex,
    oversampling: int = 2,
    element_order: str | None = None,
) -> Complex:
    """Estimate channels by orthogonal matching pursuit (OMP), with the sparsity chosen by a genie.

    See equation (11) of Turan et al.

    The genie takes the estimate that is nearest to the true channel, so this is a baseline, not a
    receiver. The search for a channel ends once ten more atoms in a row have not brought it nearer.

    Args:
        observations: `Y = H @ pilots + N`, (..., n_rx, n_p). Each subband is estimated alone.
        pilots: (n_tx, n_p).
        array: the base station's (n_h, n_v) or (n_h, n_v, 2).
        channels: the truth, (..., n_rx, n_tx); used only to choose the sparsity.
        oversampling: of the DFT dictionary, along each axis of each array.
        element_order: that of the channels' antennas; `phv` by default.

    Returns:
        (..., n_rx, n_tx).
    """
    panel = Panel.of(array, element_order, len(pilots))
    shape = channels.shape
    observations = folded(observations)
    channels = folded(channels)

    def beam_count(elements: int) -> int:
        return elements * oversampling if elements > 1 else 1

    n_rx = shape[-2]
    n_pol, n_h, n_v = panel.shape
    rx_atoms = dft_beams(n_rx, beam_count(n_rx)).T.astype(np.complex64)
    tx_atoms = beam_grid(panel, (n_pol, beam_count(n_h), beam_count(n_v))).T.astype(np.complex64)
    seen_atoms = (tx_atoms @ pilots).astype(np.complex64)

    def estimate(block: slice) -> Complex:
        truth = channels[block].astype("c8")
        return _pursue(observations[block].astype("c8"), truth, rx_atoms, tx_atoms, seen_atoms)

    block_size = _BLOCK_MATCHES // (len(rx_atoms) * len(tx_atoms))
    return np.concatenate(parallel_map(estimate, blocks(len(channels), block_size))).reshape(shape)
