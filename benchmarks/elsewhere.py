"""Refined reports, with unchanged settings, on other cells and away from their training."""

import numpy as np

from benchmarks.harness import NR_ARRAY, nr_cell, nr_files, report
from common import generate_channels
from gmmfb import compare

# The array, and the terminals' antennas.
CELLS = [((4, 4, 2), 4), ((4, 1, 2), 4), (NR_ARRAY, 2)]


def generated(count, seed, **layout):
    """Generate terminals of 13 subbands."""
    return generate_channels(count, np.random.default_rng(seed), subbands=13, **layout)


def against_etype2(label, uplink, downlink, array, **target):
    """Report the lead in nSE. A refined report gets the whole bytes within eType II's mean size."""
    point = {"array": array, "snr_db": 10, "pilots": 4}
    etype2 = compare(uplink, downlink, methods=["nr-etype2-h"], combination=[1, 3, 6], **point)
    sizes = [int(row["mean_bits"] // 8) for row in etype2.values()]
    refined = compare(uplink, downlink, methods=["refined-h"], report_bytes=sizes, **point)
    for size, ours, theirs in zip(sizes, refined.values(), etype2.values(), strict=True):
        detail = f"{ours['mean_nse']:.3f} against {theirs['mean_nse']:.3f}"
        report(
            f"{label}, {size} bytes: lead", ours["mean_nse"] - theirs["mean_nse"], detail, **target
        )


def run():
    """Measure other cells, then models that are used away from their training."""
    for array, n_rx in CELLS:
        uplink = generated(4000, seed=1, array=array, n_rx=n_rx).uplink
        downlink = generated(500, seed=2, array=array, n_rx=n_rx).downlink
        against_etype2(f"{array}, {n_rx} rx", uplink, downlink, array, at_least=0)

    layout = {"array": NR_ARRAY, "n_rx": 4}
    uplink = generated(4000, seed=3, sector=(-60, -20), **layout).uplink
    downlink = generated(500, seed=4, sector=(20, 60), **layout).downlink
    against_etype2("Trained at -60 to -20 degrees, used at 20 to 60", uplink, downlink, NR_ARRAY)

    uplink = generated(4000, seed=6, array=(4, 4, 2), n_rx=4).uplink
    downlink = generated(500, seed=7, **layout).downlink
    against_etype2("Trained on 4x4x2, used on 8x2x2", uplink, downlink, NR_ARRAY)

    if nr_files:
        uplink = generated(8000, seed=5, **layout).uplink
        against_etype2(
            "Trained on generated, used on the given", uplink, nr_cell().downlink, NR_ARRAY
        )
