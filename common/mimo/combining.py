"""What a terminal's receiver makes of its channel, once the precoder is known.

A terminal with several antennas need not describe its strongest eigenvectors. Any rows `W^H H` will
do that its combiners W can form, and those nearest to a quantised precoder are described best. The
base station then nulls other terminals' streams along rows that are more nearly true.
"""

import numpy as np

from common.mimo.hermitian import adjoint
from common.mimo.small_matrices import whitening
from common.types import Complex

_LOADING = 0.01  # Of the channel's energy. It keeps the combiners away from weak eigenmodes.


def combining_filters(channels: Complex) -> Complex:
    """Return `(H H^H + loading I)^-1`, at any scale, for channels (..., n_rx, n_tx)."""
    grams = (channels @ adjoint(channels)).astype(complex)
    energies = np.trace(grams, axis1=-2, axis2=-1).real[..., None, None] + 1e-30
    root = whitening(grams / energies + _LOADING * np.eye(grams.shape[-1]))
    return adjoint(root) @ root


def combined_rows(filters: Complex, channels: Complex, precoders: Complex) -> Complex:
    """Return `W^H H`, (..., layers, n), for the orthonormal combiners W of some precoders.

    Args:
        filters: from `combining_filters` of the whole channels.
        channels: (..., n_rx, n), in any basis of the ports.
        precoders: (..., n, layers), in the same basis.
    """
    combiners = filters @ (channels @ precoders)
    combiners = combiners @ adjoint(whitening(adjoint(combiners) @ combiners))
    return adjoint(combiners).astype(channels.dtype) @ channels
