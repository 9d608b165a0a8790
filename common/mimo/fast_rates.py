"""Rates of many channels under many precoders, and their gradient: the inner loops of design."""

import math
from collections.abc import Iterator

import numpy as np

from common.channels.grids import as_bands, folded
from common.lanes import LANES
from common.mimo import rate_kernels
from common.parallel import blocks, parallel_map
from common.types import Complex, Integers, Real

# Channel energy over noise. Single precision would lose the I in I + G G^H above this range, and
# the G G^H below it.
_SINGLE_PRECISION_RANGE = (1e-2, 1e6)
# Both keep the product of a block of channels with a group of entries within the cache.
_BLOCK_ELEMENTS = 2**16
_ENTRIES_PER_PRODUCT = 16


def _block_size(channels: Complex) -> int:
    """How many bands fill whole tiles of about `_BLOCK_ELEMENTS`."""
    return max(1, _BLOCK_ELEMENTS // (channels[0].size * LANES)) * LANES


def tiled(channels: Complex, noise_variance: float) -> Real:
    """Lay channels (count, n_rx, n_tx) out for the kernels, as (tiles, 2 n_tx, n_rx * LANES).

    The last tile is padded with zeros. The precision is the lowest that the channels' SNR allows.
    """
    count, n_rx, n_tx = channels.shape
    padded = np.zeros((math.ceil(count / LANES) * LANES, n_rx, n_tx), np.complex64)
    padded[:count] = channels
    parts = padded.view(np.float32)
    snr = np.einsum("nij,nij->n", parts[:count], parts[:count]) / noise_variance
    lowest, highest = _SINGLE_PRECISION_RANGE
    precision = np.float32 if lowest < snr.min() and snr.max() < highest else np.float64
    lanes_last = parts.reshape(-1, LANES, n_rx, 2 * n_tx).transpose(0, 3, 2, 1)
    return np.ascontiguousarray(lanes_last, precision).reshape(-1, 2 * n_tx, n_rx * LANES)


def real_form(precoder: Complex) -> Real:
    """Return the real matrix that turns a tile of H into a tile of `H @ precoder`."""
    n_tx, rank = precoder.shape
    matrix = np.empty((rank, 2, n_tx, 2))
    matrix[:, 0, :, 0] = matrix[:, 1, :, 1] = precoder.real.T
    matrix[:, 1, :, 0] = precoder.imag.T
    matrix[:, 0, :, 1] = -precoder.imag.T
    return matrix.reshape(2 * rank, 2 * n_tx)


def rate_table(channels: Complex, codebook: Complex, noise_variance: float) -> Real:
    """Compute the rate of every channel under every entry, averaged over its subbands.

    Args:
        channels: (samples, n_rx, n_tx), or bands.
        codebook: (entries, n_tx, rank). Columns that are zero cost nothing.
        noise_variance: for a transmit power of 1.

    Returns:
        (samples, entries), in bit/s/Hz and single precision.
    """
    bands = as_bands(channels)
    # For each group of entries: the matrix of all their non-zero columns, and their ranks.
    is_used = np.count_nonzero(codebook, axis=1) > 0
    groups = []
    for entries in blocks(len(codebook), _ENTRIES_PER_PRODUCT):
        columns = codebook[entries].swapaxes(1, 2)[is_used[entries]].T / noise_variance**0.5
        groups.append((entries, real_form(columns), is_used[entries].sum(axis=1)))

    def rate_block(block: slice) -> Real:
        count, subbands = bands[block].shape[:2]
        tiles = tiled(folded(bands[block]), noise_variance)
        nats = np.empty((len(codebook), len(tiles) * LANES), tiles.dtype)
        for entries, matrix, ranks in groups:
            rate_kernels.log_dets(matrix.astype(tiles.dtype) @ tiles, ranks, nats[entries])
        # Drop the padding, and average over the subbands: (entries, count).
        nats = nats[:, : count * subbands].reshape(-1, count, subbands).mean(axis=2)
        return (nats.T / np.log(2)).astype(np.float32)

    return np.concatenate(parallel_map(rate_block, blocks(len(channels), _block_size(channels))))


class MeanRate:
    """The weighted mean rate of fixed channels as a function of the transmit covariance.

    Args:
        channels: (samples, n_rx, n_tx), or bands.
        noise_variance: for a transmit power of 1.
        members: the samples to use; all by default.
        weights: one per member; equal by default.
    """

    def __init__(
        self,
        channels: Complex,
        noise_variance: float,
        members: Integers | None = None,
        weights: Real | None = None,
    ) -> None:
        members = np.arange(len(channels)) if members is None else members
        shares = np.ones(len(members)) if weights is None else weights.astype(float)
        bands = as_bands(channels)
        _, subbands, self.n_rx, self.n_tx = bands.shape
        # One share for each subband of each member, and zeros for the last tile's padding.
        shares = np.repeat(shares / shares.sum() / subbands, subbands)
        shares = np.pad(shares, (0, -len(shares) % LANES))
        self.noise_variance = noise_variance
        self._blocks = []
        for block in blocks(len(members), _block_size(channels)):
            tiles = tiled(folded(bands[members[block]]), noise_variance)
            block_shares = shares[block.start * subbands :][: len(tiles) * LANES]
            self._blocks.append((tiles, block_shares, np.sqrt(block_shares).astype(tiles.dtype)))

    def _terms(self, precoder: Complex) -> Iterator[tuple[float, Real]]:
        """Yield each block's part of the rate, and of the gradient in its real form."""
        matrix = real_form(precoder / self.noise_variance**0.5)
        for tiles, shares, scales in self._blocks:
            whitened = np.empty((tiles.shape[1], len(tiles) * tiles.shape[2]), tiles.dtype)
            log_det = np.empty_like(scales)
            products = matrix.astype(tiles.dtype) @ tiles
            rate_kernels.whiten(products, tiles, scales, whitened, log_det)
            yield float(shares @ log_det), whitened @ whitened.T

    def __call__(self, precoder: Complex) -> tuple[float, Complex]:
        """Return the nats at `Q = V V^H`, and the gradient `mean(H^H (noise I + H Q H^H)^-1 H)`."""
        rate = 0.0
        sums = np.zeros((2 * self.n_tx, 2 * self.n_tx))
        for part, moments in self._terms(precoder):
            rate += part
            sums += moments
        # Put the complex matrix together from the products of real and imaginary parts.
        gradient = sums[::2, ::2] + sums[1::2, 1::2] + 1j * (sums[::2, 1::2] - sums[1::2, ::2])
        return rate, gradient / self.noise_variance

    def mean_gram(self) -> Complex:
        """Return the weighted mean of `H^H H`: the gradient at `Q = 0`, times the noise."""
        return self(np.zeros((self.n_tx, 0)))[1] * self.noise_variance
