"""Refined reports, with unchanged settings, on other cells and away from their training."""

import numpy as np

from benchmarks.harness import NR_ARRAY, nr_cell, nr_files, report
from common import generate_channels
from gmmfb import compare

CELLS = [((4, 4, 2), 4), ((4, 1, 2), 4), (NR_ARRAY, 2)]


def generated(count, seed, **layout):
    return generate_channels(count, np.random.default_rng(seed), subbands=13, **layout)


def against_etype2(label, uplink, downlink, array, **target):
    """Each refined report gets the whole bytes that fit within eType II's mean size."""
    point = {"array": array, "snr_db": 10, "pilots": 4}
    theirs = compare(uplink, downlink, methods=["nr-etype2-h"], combination=[1, 3, 6], **point)
    sizes = [int(one["mean_bits"] // 8) for one in theirs.values()]
    ours = compare(uplink, downlink, methods=["refined-h"], report_bytes=sizes, **point)
    for size, mine, other in zip(sizes, ours.values(), theirs.values(), strict=True):
        detail = f"{mine['mean_nse']:.3f} against {other['mean_nse']:.3f}"
        report(
            f"{label}, {size} bytes: lead", mine["mean_nse"] - other["mean_nse"], detail, **target
        )


def run():
    for array, n_rx in CELLS:
        uplink, downlink = (
            generated(4000, 1, array=array, n_rx=n_rx).uplink,
            generated(500, 2, array=array, n_rx=n_rx).downlink,
        )
        against_etype2(f"{array}, {n_rx} rx", uplink, downlink, array, at_least=0)
    layout = {"array": NR_ARRAY, "n_rx": 4}
    uplink, downlink = (
        generated(4000, 3, sector=(-60, -20), **layout),
        generated(500, 4, sector=(20, 60), **layout),
    )
    against_etype2(
        "Trained at -60 to -20 degrees, used at 20 to 60",
        uplink.uplink,
        downlink.downlink,
        NR_ARRAY,
    )
    square = generated(4000, 6, array=(4, 4, 2), n_rx=4).uplink
    against_etype2(
        "Trained on 4x4x2, used on 8x2x2", square, generated(500, 7, **layout).downlink, NR_ARRAY
    )
    if nr_files:
        against_etype2(
            "Trained on generated, used on the given",
            generated(8000, 5, **layout).uplink,
            nr_cell()[1],
            NR_ARRAY,
        )
