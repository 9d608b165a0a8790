"""Measure each MCS's block-error curve in white noise, and print `common/link/curves.toml`.

Run it as `python -m benchmarks.error_curves > common/link/curves.toml`, with the `sionna` extra.
It takes about a quarter of an hour on one core.
"""

import numpy as np
from scipy import optimize, stats

from benchmarks.ldpc import DECODER_ITERATIONS, SYMBOLS, Chain, white_noise
from common.link.mcs import EFFICIENCIES

BLOCKS_PER_BATCH = 16
SEARCH_STEPS_DB = (1.6, 0.8, 0.4, 0.2, 0.1)
BATCHES = 50
STEP_DB = 0.15
AIMS = (0.6, 0.1)  # The batches circle these error rates in turn, which pins the curve's slope.
USUAL_GAP_DB = 2.5  # From Shannon's limit: where the search starts.


def measure(block_errors, first_db, batches=BATCHES):
    """Find a block-error curve, as the SNR of 50% errors and a normal spread, both in dB.

    `block_errors(snr_db)` sends one batch, and tells for each of its blocks if it is wrong.
    """
    # Bisect to the waterfall.
    snr_db = first_db
    for step_db in SEARCH_STEPS_DB:
        snr_db += step_db if block_errors(snr_db).mean() > 0.5 else -step_db

    # Stay on it, by raising the SNR after more errors than the aim and lowering it after fewer.
    levels_db = []
    wrong = []
    positions_db = dict.fromkeys(AIMS, snr_db)
    for batch in range(batches):
        aim = AIMS[batch % len(AIMS)]
        errors = block_errors(positions_db[aim])
        levels_db += [positions_db[aim]] * len(errors)
        wrong += errors.tolist()
        positions_db[aim] += 2 * STEP_DB * (errors.mean() - aim)

    # Fit P(error) = Phi((half_db - snr_db) / spread_db) by maximum likelihood.
    signs = np.where(wrong, 1, -1)

    def misfit(parameters):
        half_db, log_spread = parameters
        return -stats.norm.logcdf(
            signs * (half_db - np.array(levels_db)) / np.exp(log_spread)
        ).sum()

    half_db, log_spread = optimize.minimize(misfit, [snr_db, -1.5], method="Nelder-Mead").x
    return half_db, np.exp(log_spread)


def white_noise_curve(mcs, batches=BATCHES):
    """Measure one MCS's curve. The result depends on nothing but the arguments."""
    chain = Chain(mcs)
    rng = np.random.default_rng(mcs)

    def block_errors(snr_db):
        noise_variance = 10 ** (-snr_db / 10)
        bits, symbols = chain.transmit(BLOCKS_PER_BATCH, rng)
        received = symbols + noise_variance**0.5 * white_noise(symbols.shape, rng)
        return chain.errors(bits, received, noise_variance)

    shannon_db = 10 * np.log10(2 ** EFFICIENCIES[mcs] - 1)
    return measure(block_errors, shannon_db + USUAL_GAP_DB, batches)


def main():
    """Print the table."""
    print(
        f"# Block errors in white noise, of {SYMBOLS} symbols after {DECODER_ITERATIONS} decoder "
        "iterations."
    )
    print("# Written by benchmarks/error_curves.py, which runs the LDPC chain of Sionna (NVIDIA).")
    print("# Each MCS has the SNR at which half of the blocks fail, and the curve's spread, in dB.")
    print("curves = [")
    for mcs in range(len(EFFICIENCIES)):
        half_db, spread_db = white_noise_curve(mcs)
        print(f"    [{half_db:.2f}, {spread_db:.3f}],  # MCS {mcs}", flush=True)
    print("]")


if __name__ == "__main__":
    main()
