"""What precoders give a terminal that is served alone, under either link."""

import numpy as np

from common.channels.grids import as_bands
from common.errors import InvalidInputError
from common.link.coding import best_throughput, smooth_throughput
from common.link.names import MOST_LAYERS, Link
from common.link.receiver import layer_sinrs
from common.mimo.fast_rates import rate_table
from common.mimo.hermitian import adjoint
from common.mimo.pilots import noise_variance
from common.mimo.rates import as_band_pairs
from common.mimo.small_matrices import whitening
from common.parallel import blocks, parallel_map
from common.types import Complex, Integers, Real

_BLOCK = 256
_TABLE_ELEMENTS = 2**18  # A block's effective channels under all entries stay in the cache.


def layer_counts(precoders: Complex) -> Integers:
    """Return how many layers precoders (..., subbands, n_tx, rank) send. Zero columns are none."""
    return np.count_nonzero(precoders.any(axis=(-3, -2)), axis=-1)


def expected_rates(effective: Complex, link: Link) -> Real:
    """Return what a link is expected to carry, (...), in bit/s/Hz. Precoders are chosen by this.

    Args:
        effective: `H V` over the noise's deviation, (..., subbands, n_rx, layers), with no padding.
        link: `shannon` or `nr`.
    """
    layers = effective.shape[-1]
    if link == "nr":
        return smooth_throughput(layer_sinrs(effective), layers)
    # The determinant is that of the whitening filter, which is triangular, to the power of -2.
    diagonals = whitening(adjoint(effective) @ effective + np.eye(layers)).diagonal(0, -2, -1).real
    return -2 * np.log2(diagonals).sum(axis=-1).mean(axis=-1)


def expected_table(channels: Complex, codebook: Complex, noise_variance: float, link: Link) -> Real:
    """Return `expected_rates` of every channel under every entry, (samples, entries).

    Args:
        channels: (samples, n_rx, n_tx), or bands.
        codebook: (entries, n_tx, rank), with any zero columns last.
        noise_variance: for a transmit power of 1.
        link: `shannon` or `nr`.
    """
    if link == "shannon":
        return rate_table(channels, codebook, noise_variance)
    bands = as_bands(channels)
    _, subbands, n_rx, n_tx = bands.shape
    ranks = layer_counts(codebook[:, None])
    scaled = (codebook / noise_variance**0.5).astype(np.complex64)
    table = np.empty((len(bands), len(codebook)), np.float32)

    def fill(block: slice) -> None:
        rows = bands[block].reshape(-1, n_tx)
        for rank in np.unique(ranks):
            # One product for all entries of a rank, to (bands, entries, subbands, n_rx, rank).
            entries = np.flatnonzero(ranks == rank)
            columns = scaled[entries, :, :rank].transpose(1, 0, 2).reshape(n_tx, -1)
            effective = (rows @ columns).reshape(-1, subbands, n_rx, len(entries), rank)
            table[block, entries] = expected_rates(effective.transpose(0, 3, 1, 2, 4), link)

    parallel_map(fill, blocks(len(bands), _TABLE_ELEMENTS // (subbands * n_rx * ranks.sum())))
    return table


def band_throughputs(bands: Complex, precoders: Complex, noise_variance: float) -> Real:
    """Return each band's throughput, for precoders (samples, subbands or 1, n_tx, rank)."""

    def throughputs(block: slice) -> Real:
        scaled = (precoders[block] / noise_variance**0.5).astype(np.complex64)
        return best_throughput(layer_sinrs(bands[block] @ scaled), layer_counts(scaled))

    return np.concatenate(parallel_map(throughputs, blocks(len(bands), _BLOCK)))


def throughput(channels: Complex, precoders: Complex, snr_db: float) -> Real:
    """Compute NR's throughput behind a linear MMSE receiver, under the best MCS.

    A band carries one codeword with one modulation and coding scheme (MCS). Its throughput is
    layers x the MCS's efficiency x (1 - block error rate), without pilots, control or
    retransmissions.

    Args:
        channels: (samples, n_rx, n_tx), (terminals, subbands, n_rx, n_tx) or (terminals, slots,
            subbands, n_rx, n_tx), of a cell with mean |h|^2 = 1.
        precoders: of power 1, shaped as for `spectral_efficiency`. Each column that is not zero is
            a layer, and there may be 4.
        snr_db: in dB. The noise variance is `10 ** (-snr_db / 10)`.

    Returns:
        (samples,), (terminals,) or (terminals, slots), in bit/s/Hz.

    Example:
        >>> import numpy as np
        >>> from common import throughput
        >>> throughput(np.eye(2)[None], np.eye(2) / 2**0.5, snr_db=40).round(2)  # 2 x MCS 27
        array([14.81])
    """
    bands, per_band, shape = as_band_pairs(channels, precoders)
    if (layers := layer_counts(per_band).max()) > MOST_LAYERS:
        raise InvalidInputError(
            f"the precoders have up to {layers} layers, and an NR codeword has at most "
            f"{MOST_LAYERS}; keep the strongest {MOST_LAYERS}, or fit with link='nr'"
        )
    return band_throughputs(bands, per_band, noise_variance(snr_db)).reshape(shape)
