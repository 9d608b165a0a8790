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
    """Return where each different row first stands, and which of those each row equals."""
    rounded = np.round(rows, 7) + 0.0  # Adding zero turns -0.0 into 0.0.
    _, first, twins = np.unique(rounded, return_index=True, return_inverse=True, axis=0)
    return first, twins.ravel()


class CodewordRates:
    """Computes the rates of all codewords at once.

    Args:
        books: a codebook (count, n_tx, rank) for each rank, in NR's port order.

    Attributes:
        rows: for each codebook, each codeword's row in the table.
    """

    def __init__(self, books: Sequence[Complex]) -> None:
        n_tx = books[0].shape[1]
        parts = 4 if n_tx % 4 == 0 else 2

        # Codewords with equal W W^H answer a random probe alike. Keep one of each kind.
        probe = complex_normal((n_tx, 2), np.random.default_rng(0))
        ranks: list[int] = []
        columns = []
        self.rows = []
        for book in books:
            first, twins = _distinct(np.linalg.norm(adjoint(book) @ probe, axis=1))
            self.rows.append(len(ranks) + twins)
            ranks += [book.shape[2]] * len(first)
            columns.append(book[first].swapaxes(1, 2).reshape(-1, parts, n_tx // parts))
        self._ranks = np.array(ranks)

        # Each part of a column is its first element times one of few shapes.
        pieces = np.concatenate(columns)  # (columns, parts, n_tx / parts)
        shapes = (pieces / pieces[..., :1]).reshape(-1, n_tx // parts)
        first, twins = _distinct(shapes.view(float))
        self._weights = np.ascontiguousarray(pieces[..., :1]).view(float)

        # An atom is one shape on one part of the array. A column picks an atom for each part.
        self._atoms = real_form(np.kron(np.eye(parts), shapes[first].T))
        self._picks = twins.reshape(-1, parts) + len(first) * np.arange(parts)

    def table(self, bands: Complex, noise_variance: float) -> Real:
        """Return the rates in nats, (rows, terminals, subbands), of bands in NR's port order."""
        terminals, subbands = bands.shape[:2]
        tiles = tiled(folded(bands), noise_variance)
        projections = (self._atoms / noise_variance**0.5).astype(tiles.dtype) @ tiles
        rates = np.empty((len(self._ranks), len(tiles) * LANES), tiles.dtype)
        weights = self._weights.astype(tiles.dtype)
        combined_log_dets(projections, self._picks, weights, self._ranks, rates)
        # The last tile was padded.
        return rates[:, : terminals * subbands].reshape(-1, terminals, subbands)
