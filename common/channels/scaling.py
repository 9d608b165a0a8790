"""The convention that gives SNR its meaning: channels have mean |h|^2 = 1."""

import numpy as np

from common.channels.grids import as_grid, bands_of
from common.errors import InvalidInputError
from common.parallel import blocks
from common.types import Complex, Real

_BLOCK_ELEMENTS = 2**20
_UNIT_TOLERANCE = 1e-5  # Single precision leaves a scaled set this near to unit power.


def sample_powers(channels: Complex) -> Real:
    """Return the mean |h|^2 of each channel, (samples,), in double precision."""
    powers = np.empty(len(channels))
    for block in blocks(len(channels), _BLOCK_ELEMENTS // channels[0].size):
        flat = channels[block].reshape(block.stop - block.start, -1).astype(complex)
        with np.errstate(over="ignore", invalid="ignore"):
            powers[block] = np.vecdot(flat, flat).real / flat.shape[1]
    return powers


def unit_power(channels: Complex) -> Complex:
    """Scale a set of channels by one factor, so that its mean |h|^2 is 1.

    Args:
        channels: (samples, n_rx, n_tx), (terminals, subbands, n_rx, n_tx) or (terminals, slots,
            subbands, n_rx, n_tx); complex, at any scale.

    Returns:
        The same shape, in single precision. An array that is already like that is not copied.

    Raises:
        InvalidInputError: if a sample is all zero or not finite.
    """
    channels = np.asarray(channels)
    powers = sample_powers(bands_of(as_grid(channels)))
    for is_faulty, fault in ((~np.isfinite(powers), "is not finite"), (powers == 0, "is all zero")):
        if is_faulty.any():
            raise InvalidInputError(f"sample {is_faulty.argmax()} {fault}; leave such samples out")
    scale = powers.mean() ** -0.5
    if abs(scale - 1) < _UNIT_TOLERANCE:
        return np.ascontiguousarray(channels, np.complex64)
    # Multiply in double precision, since the unscaled values may lie beyond single precision.
    scaled = np.empty(channels.shape, np.complex64)
    return np.multiply(channels, scale, out=scaled, dtype=complex, casting="same_kind")
