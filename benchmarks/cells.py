"""Both schemes, with unchanged settings, on generated cells unlike the paper's."""

import numpy as np

from benchmarks.harness import mean_nse, report
from bs_server import fit
from common import generate_channels, unit_power

CASES = [  # Array, terminal antennas, pilots, training channels, SNRs.
    ((16, 4), 4, 8, 10_000, (-5, 5, 20)),
    ((64, 2), 2, 8, 10_000, (-5, 5, 20)),
    ((8, 1), 2, 4, 10_000, (-5, 5, 20)),
    ((8, 4), 16, 8, 2000, (-5, 5, 20)),
    ((16, 4), 4, 8, 2000, (0,)),
    ((64, 2), 2, 8, 2000, (0,)),
    ((8, 1), 2, 4, 2000, (0,)),
]


def run():
    for array, n_rx, pilots, samples, levels in CASES:
        pairs = generate_channels(samples + 4000, np.random.default_rng(7), array=array, n_rx=n_rx)
        uplink, downlink = pairs.uplink[:samples], unit_power(pairs.downlink[samples:])
        paper = fit(uplink, pilots=pilots, snr_db=levels, array=array)
        for snr_db in levels:
            tuned = fit(uplink, scheme="tuned", pilots=pilots, snr_db=snr_db, array=array)
            before, after = (mean_nse(model, downlink, snr_db) for model in (paper, tuned))
            label = f"{array[0]}x{array[1]}, {n_rx} rx, {samples} channels, {snr_db} dB: gain"
            report(label, after - before, f"{before:.3f} to {after:.3f}", at_least=0)
