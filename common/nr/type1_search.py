"""The rate of every Type I codeword, at a fraction of the cost of multiplying each one out.

Many codewords share their `W W^H`, and so their rate. And each quarter of a column is one of few
beams times a phase, so the channel is projected on those once.
"""

from collections.abc import Sequence

import numpy as np

from common.channels.grids import folded
from common.lanes import LANES
from common.mimo.fast_rates import real_form, tiled
from common.mimo.hermitian import adjoint
from common.mimo.pilots import complex_normal
from common.mimo.rate_kernels import combined_log_dets
from common.types import Complex, Integers, Real


def _distinct(rows: Real) -> tuple[Integers, Integers]:
    """Where each different row first stands, and which of those each row is."""
    _, first, twins = np.unique(
        np.round(rows, 7) + 0.0, return_index=True, return_inverse=True, axis=0
    )
    return first, twins.ravel()


class CodewordRates:
    """For codebooks (count, n_tx, rank) in NR's port order.

    Attributes:
        rows: for each codebook, each codeword's row in the table.
    """

    def __init__(self, books: Sequence[Complex]) -> None:
        n_tx, ranks, columns = books[0].shape[1], list[int](), []
        probe, parts = complex_normal((n_tx, 2), np.random.default_rng(0)), 2 if n_tx % 4 else 4
        self.rows = []
        for book in books:
            first, twins = _distinct(np.linalg.norm(adjoint(book) @ probe, axis=1))
            self.rows.append(len(ranks) + twins)
            ranks += [book.shape[2]] * len(first)
            columns.append(book[first].swapaxes(1, 2).reshape(-1, parts, n_tx // parts))
        pieces = np.concatenate(columns)
        shapes = (pieces / pieces[..., :1]).reshape(-1, n_tx // parts)
        first, twins = _distinct(shapes.view(float))
        self._atoms = real_form(np.kron(np.eye(parts), shapes[first].T))
        self._picks = twins.reshape(-1, parts) + len(first) * np.arange(parts)
        self._weights, self._ranks = (
            np.ascontiguousarray(pieces[..., :1]).view(float),
            np.array(ranks),
        )

    def table(self, bands: Complex, noise_variance: float) -> Real:
        """(rows, terminals, subbands), in nats."""
        tiles = tiled(folded(bands), noise_variance)
        atoms = (self._atoms / noise_variance**0.5).astype(tiles.dtype) @ tiles
        out = np.empty((len(self._ranks), len(tiles) * LANES), tiles.dtype)
        combined_log_dets(atoms, self._picks, self._weights.astype(tiles.dtype), self._ranks, out)
        return out[:, : bands.shape[0] * bands.shape[1]].reshape(-1, *bands.shape[:2])
