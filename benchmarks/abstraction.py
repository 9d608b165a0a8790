"""The `nr` link's block errors on precoded fading channels, beside Sionna's, bit by bit.

The link turns SINRs into block errors through their mean mutual information. Here real symbols go
through the channel and an MMSE equaliser that shares no code with the link, and are decoded.
"""

import numpy as np
from scipy import optimize, stats

from benchmarks.error_curves import BLOCKS_PER_BATCH, measure
from benchmarks.harness import NR_ARRAY, nr_cell, report
from benchmarks.ldpc import SYMBOLS, Chain, white_noise
from common import ETypeII, TypeI
from common.link.coding import block_errors, choose_mcs
from common.link.mcs import TARGET_ERRORS
from common.link.receiver import layer_sinrs

CHANNELS = 56
BATCHES = 10
SNRS_DB = (-10, -5, 0, 5, 10, 15, 20)  # Taken in turn, so that all ranks and modulations occur.


def predicted_snr_db(effective, mcs):
    """Return the SNR at which the link expects 10% errors, for (subbands, n_rx, layers)."""

    def excess_errors(snr_db):
        sinrs = layer_sinrs(effective * 10 ** (snr_db / 20))
        return block_errors(sinrs, effective.shape[2])[mcs] - TARGET_ERRORS

    return optimize.brentq(excess_errors, -50, 70)


def decoded_snr_db(effective, mcs, first_db, rng, batches=BATCHES):
    """Return the SNR at which 10% of the blocks fail to decode. The search starts at `first_db`."""
    chain = Chain(mcs)
    subbands, n_rx, layers = effective.shape
    # Symbols fill the layers first, as in NR, and then the subbands.
    grid = (BLOCKS_PER_BATCH, SYMBOLS // (subbands * layers), subbands, layers)

    def errors_at(snr_db):
        noise_variance = 10 ** (-snr_db / 10)
        bits, symbols = chain.transmit(BLOCKS_PER_BATCH, rng)
        received = np.einsum("srl,btsl->btsr", effective, symbols.reshape(grid))
        received += noise_variance**0.5 * white_noise(received.shape, rng)

        # The MMSE filter, and the share of its own symbol that each layer gets through it.
        covariances = effective @ effective.conj().mT + noise_variance * np.eye(n_rx)
        filters = np.linalg.solve(covariances, effective).conj().mT
        shares = np.einsum("slr,srl->sl", filters, effective).real
        equalised = np.einsum("slr,btsr->btsl", filters, received) / shares
        variances = np.broadcast_to(1 / shares - 1, grid)
        return chain.errors(bits, equalised.reshape(-1, SYMBOLS), variances.reshape(-1, SYMBOLS))

    half_db, spread_db = measure(errors_at, first_db, batches)
    return half_db + spread_db * stats.norm.isf(TARGET_ERRORS)


def precoded(band, codebook, snr_db):
    """Return a band's effective channel under a codebook's report, and the MCS that suits it."""
    [chosen] = codebook.select(band[None], snr_db, link="nr")
    effective = band @ codebook.decode(codebook.pack(chosen))
    return effective, int(choose_mcs(layer_sinrs(effective * 10 ** (snr_db / 20)), chosen.rank))


def run():
    """Measure how far the link's 10% point lies from the decoder's."""
    bands = nr_cell().downlink[:CHANNELS]
    subbands = bands.shape[1]
    codebooks = [TypeI(NR_ARRAY, subbands), ETypeII(NR_ARRAY, subbands, 3, orthonormal=True)]
    rng = np.random.default_rng(0)
    offsets_db = []
    for number, band in enumerate(bands):
        codebook = codebooks[number % len(codebooks)]
        effective, mcs = precoded(band, codebook, SNRS_DB[number % len(SNRS_DB)])
        predicted_db = predicted_snr_db(effective, mcs)
        offsets_db.append(decoded_snr_db(effective, mcs, predicted_db, rng) - predicted_db)
        report(f"Rank {effective.shape[2]}, MCS {mcs}: decoder less link, dB", offsets_db[-1])

    misses_db = np.abs(offsets_db)
    detail = f"mean offset {np.mean(offsets_db):+.2f}, largest miss {misses_db.max():.2f}"
    report(f"{len(bands)} channels: mean miss, dB", misses_db.mean(), detail, at_most=0.5)
