"""A channel's eigenmodes, and how near precoders come to them: the SGCS.

That is the squared generalised cosine similarity, `|w^H v|^2 / (|w|^2 |v|^2)`, averaged over the
subbands.
"""

from typing import NamedTuple

import numpy as np

from common.parallel import blocks, parallel_map
from common.types import Complex, Real

_BLOCK = 256
_EQUALLY_STRONG = 0.9999  # Columns within this factor of the strongest one tie with it.


class Modes(NamedTuple):
    """The singular values and vectors of bands, strongest first.

    Attributes:
        gains: (samples, subbands, rank): all squared singular values.
        rows: (samples, subbands, layers, n_tx): the right singular vectors as the channel's rows,
            at any scale.
    """

    gains: Real
    rows: Complex

    @classmethod
    def of(cls, bands: Complex, layers: int) -> "Modes":
        """Decompose bands (samples, subbands, n_rx, n_tx), and keep at most `layers` rows."""
        from common.mimo.small_matrices import strongest_rows  # Loads Numba.

        rank = min(bands.shape[2:])

        def decompose(block: slice) -> tuple[Real, Complex]:
            gains, rows = strongest_rows(bands[block].astype(complex), rank)
            return gains, rows[..., :layers, :]

        gains, rows = zip(*parallel_map(decompose, blocks(len(bands), _BLOCK)), strict=True)
        return cls(np.concatenate(gains), np.concatenate(rows))


def _similarities(rows: Complex, beams: Complex) -> Real:
    """Compare rows with beams, both (samples, subbands, ..., n_tx)."""
    energies = (np.vecdot(rows, rows) * np.vecdot(beams, beams)).real
    return (np.abs(np.vecdot(rows.conj(), beams)) ** 2 / np.maximum(energies, 1e-300)).mean(axis=1)


def strongest_sgcs(rows: Complex, precoders: Complex) -> Real:
    """Compare the first of `Modes.rows` with the strongest column: the first one, among equals."""
    norms = np.linalg.norm(precoders, axis=-2)
    strongest = (norms >= _EQUALLY_STRONG * norms.max(axis=-1, keepdims=True)).argmax(axis=-1)
    columns = np.take_along_axis(precoders, strongest[..., None, None], -1)[..., 0]
    return _similarities(rows[:, :, 0], columns)


def layer_sgcs(rows: Complex, precoders: Complex) -> Real:
    """Compare each of `Modes.rows` with the column of the same number, as 3GPP does.

    Returns:
        (samples, layers), with NaN for a layer that a sample's precoders lack. Layers that all of
        them lack are left out.
    """
    is_sent = np.asarray(precoders.any(axis=(1, 2)))  # (samples, rank)
    layers = min(rows.shape[2], np.flatnonzero(is_sent.any(axis=0)).max(initial=-1) + 1)
    by_layer = _similarities(rows[:, :, :layers], precoders[..., :layers].swapaxes(-1, -2))
    return np.where(is_sent[:, :layers], by_layer, np.nan)
