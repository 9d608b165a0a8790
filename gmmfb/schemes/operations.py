"""What the built-in schemes cost a terminal: the numbers that it holds, and its real operations.

Each count of operations has the matrix products and decompositions of one report's search, once the
terminal has its observation or its estimate. Sorting, quantising and rating are left out, so the
counts give the order of magnitude. `shape` is always the channel's, (subbands, n_rx, n_tx).
"""

from collections.abc import Sequence
from dataclasses import fields, is_dataclass

import numpy as np

from common.gmm.full import FullMixture
from common.gmm.kronecker import KroneckerMixture
from common.mimo.hermitian import adjoint
from common.refine.differential import PACES
from common.refine.refinement import Refinement

_QUANTISED_CANDIDATES = 7  # Of a fresh refined report, over all its rounds,
_CANDIDATES = 4  # and those that it starts with.
_TYPE2_TRIALS = 3  # Ways to choose the beams and weights of each rank,
_TYPE2_ALIGNMENTS = 4  # and how often each is compressed.
_PORT_SELECTION_TURNS = 9


def real_numbers(*holders: object) -> int:
    """Count the real numbers in some arrays, or in the attributes of some objects.

    A Hermitian matrix has as many as it has entries.
    """
    total = 0
    for holder in holders:
        if isinstance(holder, np.ndarray):
            is_square = holder.ndim > 1 and holder.shape[-1] == holder.shape[-2]
            is_hermitian = is_square and np.allclose(holder, adjoint(holder), atol=1e-5)
            total += holder.size * (2 if np.iscomplexobj(holder) and not is_hermitian else 1)
        elif is_dataclass(holder):
            total += real_numbers(*(getattr(holder, entry.name) for entry in fields(holder)))
    return total


def product(rows: float, inner: float, columns: float) -> float:
    """Return those of a product of complex matrices."""
    return 8 * rows * inner * columns


def singular_rows(rows: int, columns: int) -> float:
    """Return those of a wide matrix's singular vectors: two products and a small eigenproblem."""
    return 2 * product(rows, columns, rows) + 36 * rows**3


def scoring(mixture: KroneckerMixture | FullMixture, shape: Sequence[int], pilots: int) -> float:
    """Return those of all components' likelihoods."""
    subbands, n_rx, _ = shape
    if isinstance(mixture, FullMixture):
        size = n_rx * pilots
        return subbands * len(mixture.covariances) * product(size, size, 1)
    # Rotate into each receive component's basis, and each result into each transmit component's.
    rows = len(mixture.rx_covariances) * n_rx
    columns = len(mixture.tx_covariances) * pilots
    return subbands * (product(rows, n_rx, pilots) + product(rows, pilots, columns))


def codebook_search(shape: Sequence[int], ranks: Sequence[int]) -> float:
    """Return those of multiplying out entries of some ranks, and of their Gram matrices."""
    subbands, n_rx, n_tx = shape
    return subbands * sum(product(n_rx, n_tx, rank) + product(rank, n_rx, rank) for rank in ranks)


def refining(refinement: Refinement, n_rx: int, is_differential: bool) -> float:
    """Return those of the bytes after the index, at the highest rank."""
    subbands, layers, n_tx = refinement.shape
    rows = subbands * layers
    steering = product(rows, n_tx, len(refinement.steering))
    components = product(n_tx, rows, n_tx) + 4 * len(refinement.beams) * n_tx**2
    into_basis = product(rows, n_tx, n_tx)
    # An attempt goes to the band's basis and back, and rotates each subband.
    attempt = 2 * product(subbands, subbands, layers * n_tx)
    attempt += subbands * singular_rows(layers, n_tx)
    total = subbands * singular_rows(n_rx, n_tx) + steering + components
    total += _CANDIDATES * into_basis + _QUANTISED_CANDIDATES * attempt
    return total + is_differential * (into_basis + (len(PACES) + 1) * attempt)


def type2(shape: Sequence[int], beams: int, grid_beams: int, rank: int, intervals: int) -> float:
    """Return those of an eType II or Doppler report, with L `beams` out of `grid_beams`."""
    subbands, n_rx, n_tx = shape
    matrices = subbands * intervals
    half = n_tx // 2
    energies = 2 * rank * (product(half, 2 * matrices, half) + product(grid_beams, half**2, 1))
    total = matrices * singular_rows(n_rx, n_tx) + energies
    for layers in range(1, rank + 1):
        in_beams = product(2 * matrices * n_rx, half, beams)
        trial = in_beams + matrices * singular_rows(n_rx, 2 * beams)
        # A DFT over the subbands and the intervals, and its inverse.
        compression = 2 * product(layers * 2 * beams * matrices, subbands + intervals, 1)
        total += _TYPE2_TRIALS * (trial + _TYPE2_ALIGNMENTS * compression)
    return total


def port_selection(shape: Sequence[int], taps: int, tap_choices: int, rank: int) -> float:
    """Return those of a port-selection report, whose `shape` has the pilots in place of n_tx."""
    subbands, n_rx, ports = shape
    turn = 2 * product(subbands * n_rx, taps * ports, 1)
    return tap_choices * sum(range(rank + 1)) * _PORT_SELECTION_TURNS * turn
