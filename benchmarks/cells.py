"""Both schemes, with unchanged settings, on generated cells unlike the paper's."""

import numpy as np

from benchmarks.harness import mean_nse, report
from bs_server import fit
from common import generate_channels, unit_power

EVALUATED = 4000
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
    """Measure the tuned scheme's gain over the paper's in every case."""
    for array, n_rx, pilots, samples, levels in CASES:
        pairs = generate_channels(
            samples + EVALUATED, np.random.default_rng(7), array=array, n_rx=n_rx
        )
        uplink = pairs.uplink[:samples]
        downlink = unit_power(pairs.downlink[samples:])
        paper = fit(uplink, pilots=pilots, snr_db=levels, array=array)
        for snr_db in levels:
            tuned = fit(uplink, scheme="tuned", pilots=pilots, snr_db=snr_db, array=array)
            before = mean_nse(paper, downlink, snr_db)
            after = mean_nse(tuned, downlink, snr_db)
            label = f"{array[0]}x{array[1]}, {n_rx} rx, {samples} channels, {snr_db} dB: gain"
            report(label, after - before, f"{before:.3f} to {after:.3f}", at_least=0)
