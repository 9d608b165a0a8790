"""The convention that gives SNR its meaning: channels have mean |h|^2 = 1."""

import numpy as np

from common.channels.grids import as_grid, bands_of
from common.errors import InvalidInputError
from common.parallel import blocks
from common.types import Complex, Real


def sample_powers(channels: Complex) -> Real:
    """(samples,): the mean |h|^2 of each channel, in double precision."""
    powers = np.empty(len(channels))
    for block in blocks(len(channels), 2**20 // channels[0].size):
        flat = channels[block].reshape(block.stop - block.start, -1).astype(complex)
        with np.errstate(over="ignore", invalid="ignore"):
            powers[block] = np.vecdot(flat, flat).real / flat.shape[1]
    return powers


def unit_power(channels: Complex) -> Complex:
    """Channels of three to five axes, checked and scaled to mean |h|^2 = 1, in single precision.

    An array that is already like that is returned as it is, not copied.
    """
    channels = np.asarray(channels)
    grid = as_grid(channels)
    powers = sample_powers(bands_of(grid))
    for faulty, fault in ((~np.isfinite(powers), "is not finite"), (powers == 0, "is all zero")):
        if faulty.any():
            raise InvalidInputError(f"sample {faulty.argmax()} {fault}; leave such samples out")
    scale = powers.mean() ** -0.5
    if abs(scale - 1) < 1e-5:
        return np.ascontiguousarray(channels, np.complex64)
    scaled = np.empty(channels.shape, np.complex64)
    return np.multiply(channels, scale, out=scaled, dtype=complex, casting="same_kind")
