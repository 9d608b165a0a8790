"""The mutual information that NR's modulations carry at an SINR.

A codeword spans layers and subbands of different SINRs. It decodes about as well as one in white
noise with the same mean information, so that mean is all that its error rate depends on.
"""

from functools import cache

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from common.lanes import kernel
from common.link.mcs import MODULATIONS
from common.types import Integers, Real

# The table's SINRs are evenly spaced in the bit patterns of single precision, which is nearly
# evenly in dB, so that a look-up needs no logarithm. There are 16 to an octave, from -60 to 48 dB.
_LOWEST_BITS = int(np.float32(2.0**-20).view(np.int32))
_HIGHEST_BITS = int(np.float32(2.0**16).view(np.int32))
_STEP_SHIFT = 19
_NOISE_NODES = 40  # Of the Gauss-Hermite rule that averages over the noise.

_ROW_BITS = np.arange(_LOWEST_BITS, _HIGHEST_BITS + 1, 1 << _STEP_SHIFT).astype(np.int32)

SINRS = _ROW_BITS.view(np.float32).astype(float)
"""The SINRs of the table's rows."""


def _bitwise_information(bits_per_symbol: int) -> Real:
    """Return the bits that Gray-mapped QAM carries at `SINRS`, if each is demapped on its own."""
    # The real and the imaginary part each carry half of the bits, as amplitude levels.
    bits = bits_per_symbol // 2
    positions = np.arange(2**bits)
    levels = 2.0 * positions - positions[-1]
    levels /= np.sqrt(np.mean(levels**2))
    labels = positions ^ (positions >> 1)
    noise, weights = hermegauss(_NOISE_NODES)

    # The likelihood of each level: (SINRs, level sent, noise, level supposed).
    distances = (
        np.sqrt(SINRS)[:, None, None, None] * (levels[:, None, None] - levels) + noise[:, None]
    )
    likelihoods = np.exp(-(distances**2) / 2)
    totals = likelihoods.sum(axis=3)
    information = np.zeros(len(SINRS))
    for bit in range(bits):
        values = labels >> bit & 1
        has_same_value = (values[:, None] == values)[..., None].astype(float)
        posterior = (likelihoods @ has_same_value)[..., 0] / totals
        information += 1 + (np.log2(posterior) @ weights).mean(axis=1) / weights.sum()
    return 2 * information


@cache
def information_table() -> Real:
    """Return the bits per symbol, (SINRs, modulations), at `SINRS`."""
    return np.column_stack([_bitwise_information(bits) for bits in MODULATIONS])


@kernel
def _place(pattern: int) -> tuple[int, float]:
    """Return the table's row below an SINR, given as its bits, and the share of the way on."""
    offset = min(max(pattern, _LOWEST_BITS), _HIGHEST_BITS - 1) - _LOWEST_BITS
    return offset >> _STEP_SHIFT, (offset & ((1 << _STEP_SHIFT) - 1)) / (1 << _STEP_SHIFT)


@kernel
def _sums(patterns: Integers, table: Real, sums: Real) -> None:
    for codeword in range(len(patterns)):
        for pattern in patterns[codeword]:
            if pattern > 0:
                row, share = _place(pattern)
                for modulation in range(len(MODULATIONS)):
                    lower = table[row, modulation]
                    sums[codeword, modulation] += lower + share * (
                        table[row + 1, modulation] - lower
                    )


@kernel
def _slopes(patterns: Integers, table: Real, weights: Real, slopes: Real) -> None:
    for codeword in range(len(patterns)):
        for position, pattern in enumerate(patterns[codeword]):
            row, _ = _place(pattern)
            rise = 0.0
            for modulation in range(len(MODULATIONS)):
                rise += weights[codeword, modulation] * (
                    table[row + 1, modulation] - table[row, modulation]
                )
            slopes[codeword, position] = rise / (SINRS[row + 1] - SINRS[row])


def _patterns(sinrs: Real) -> Integers:
    """Return SINRs (..., subbands, layers) as the bits of single precision, a codeword in a row."""
    values = np.ascontiguousarray(sinrs, np.float32)
    return values.reshape(-1, sinrs.shape[-2] * sinrs.shape[-1]).view(np.int32)


def mean_information(sinrs: Real, layers: Integers | int) -> Real:
    """Return a codeword's mean bits per symbol under each modulation, (..., modulations).

    Args:
        sinrs: (..., subbands, layers), with 0 for a layer that is not sent.
        layers: how many are sent, (...) or one number.
    """
    patterns = _patterns(sinrs)
    sums = np.zeros((len(patterns), len(MODULATIONS)))
    _sums(patterns, information_table(), sums)
    symbols = sinrs.shape[-2] * np.maximum(layers, 1)
    return sums.reshape(*sinrs.shape[:-2], len(MODULATIONS)) / symbols[..., None]


def information_slopes(sinrs: Real, weights: Real) -> Real:
    """Return the slope, against each SINR, of the information that its symbol carries.

    Args:
        sinrs: (codewords, subbands, layers).
        weights: (codewords, modulations): what each modulation's information counts.
    """
    patterns = _patterns(sinrs)
    slopes = np.empty(patterns.shape, np.float32)
    _slopes(patterns, information_table(), np.ascontiguousarray(weights, float), slopes)
    return slopes.reshape(sinrs.shape)
