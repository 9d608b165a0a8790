"""Rates of many channels under many precoders, and their gradient: the inner loops of design."""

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
_BLOCK_ELEMENTS = 2**16
_ENTRIES_PER_PRODUCT = 16


def _block_size(channels: Complex) -> int:
    """How many bands fill whole tiles of about `_BLOCK_ELEMENTS`."""
    return max(1, _BLOCK_ELEMENTS // (channels[0].size * LANES)) * LANES


def tiled(channels: Complex, noise_variance: float) -> Real:
    """Channels in the kernels' layout, padded with zeros, in the precision that they need."""
    count, n_rx, n_tx = channels.shape
    padded = np.zeros((count + -count % LANES, n_rx, n_tx), np.complex64)
    padded[:count] = channels
    parts = padded.view(np.float32)
    snr = np.einsum("nij,nij->n", parts[:count], parts[:count]) / noise_variance
    low, high = _SINGLE_PRECISION_RANGE
    precision = np.float32 if low < snr.min() and snr.max() < high else np.float64
    turned = parts.reshape(-1, LANES, n_rx, 2 * n_tx).transpose(0, 3, 2, 1)
    return np.ascontiguousarray(turned, precision).reshape(-1, 2 * n_tx, n_rx * LANES)


def real_form(precoder: Complex) -> Real:
    """The real matrix that turns a tile of H into a tile of `H @ precoder`."""
    n_tx, rank = precoder.shape
    matrix = np.empty((rank, 2, n_tx, 2))
    matrix[:, 0, :, 0] = matrix[:, 1, :, 1] = precoder.real.T
    matrix[:, 1, :, 0] = precoder.imag.T
    matrix[:, 0, :, 1] = -precoder.imag.T
    return matrix.reshape(2 * rank, 2 * n_tx)


def _rate_blocks(
    channels: Complex, codebook: Complex, noise_variance: float, best_only: bool
) -> Real:
    bands = as_bands(channels)
    used = np.count_nonzero(codebook, axis=1) > 0
    groups = []
    for group in blocks(len(codebook), _ENTRIES_PER_PRODUCT):
        columns = codebook[group].swapaxes(1, 2)[used[group]].T / noise_variance**0.5
        groups.append((group, real_form(columns), used[group].sum(axis=1)))

    def of(block: slice) -> Real:
        own = bands[block]
        tiles = tiled(folded(own), noise_variance)
        table = np.empty((len(codebook), len(tiles) * LANES), tiles.dtype)
        for group, matrix, ranks in groups:
            rate_kernels.log_dets(matrix.astype(tiles.dtype) @ tiles, ranks, table[group])
        table = table[:, : own.shape[0] * own.shape[1]].reshape(-1, *own.shape[:2]).mean(axis=2)
        return table.argmax(axis=0) if best_only else (table.T / np.log(2)).astype(np.float32)

    return np.concatenate(parallel_map(of, blocks(len(channels), _block_size(channels))))


def rate_table(channels: Complex, codebook: Complex, noise_variance: float) -> Real:
    """The rate of every channel under every entry, averaged over its subbands.

    Args:
        channels: (samples, n_rx, n_tx), or bands.
        codebook: (entries, n_tx, rank). Columns that are zero cost nothing.

    Returns:
        (samples, entries), in bit/s/Hz and single precision.
    """
    return _rate_blocks(channels, codebook, noise_variance, best_only=False)


def best_entries(channels: Complex, codebook: Complex, noise_variance: float) -> Integers:
    """(samples,): the entry that gives each channel, true or estimated, its highest rate."""
    return _rate_blocks(channels, codebook, noise_variance, best_only=True)


class MeanRate:
    """The weighted mean rate of fixed channels as a function of the transmit covariance.

    Args:
        channels: (samples, n_rx, n_tx), or bands.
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
        shares = np.repeat(shares / shares.sum() / subbands, subbands)
        shares = np.pad(shares, (0, -len(shares) % LANES))
        self.noise_variance = noise_variance
        self._blocks = []
        for block in blocks(len(members), _block_size(channels)):
            tiles = tiled(folded(bands[members[block]]), noise_variance)
            own = shares[block.start * subbands :][: len(tiles) * LANES]
            self._blocks.append((tiles, own, np.sqrt(own).astype(tiles.dtype)))

    def _terms(self, precoder: Complex) -> Iterator[tuple[float, Real]]:
        matrix = real_form(precoder / self.noise_variance**0.5)
        for tiles, shares, scales in self._blocks:
            whitened = np.empty((tiles.shape[1], len(tiles) * tiles.shape[2]), tiles.dtype)
            log_det = np.empty_like(scales)
            products = matrix.astype(tiles.dtype) @ tiles
            rate_kernels.whiten(products, tiles, scales, whitened, log_det)
            yield float(shares @ log_det), whitened @ whitened.T

    def __call__(self, precoder: Complex) -> tuple[float, Complex]:
        """Nats at `Q = V V^H`, and the gradient `mean(H^H (noise I + H Q H^H)^-1 H)`."""
        rate, sums = 0.0, np.zeros((2 * self.n_tx, 2 * self.n_tx))
        for part, moments in self._terms(precoder):
            rate += part
            sums += moments
        gradient = sums[::2, ::2] + sums[1::2, 1::2] + 1j * (sums[::2, 1::2] - sums[1::2, ::2])
        return rate, gradient / self.noise_variance

    def mean_gram(self) -> Complex:
        """The weighted mean of `H^H H`, which is the gradient at `Q = 0` times the noise."""
        return self(np.zeros((self.n_tx, 0)))[1] * self.noise_variance
