"""Refined reports beside eType II on 128 ports, and what a terminal downloads."""

import numpy as np

from benchmarks.harness import NR_ARRAY, nr_cell, report, study
from bs_server import fit

SIZES = [8, 12, 14, 22, 28, 32, 35]
COMBINATIONS = list(range(1, 9))


def upper_curve(bits, figures):
    """Return eType II at its best: at each size, the best mix of any two combinations."""

    def at(size):
        mixes = [
            np.interp(size, [bits[low], bits[high]], [figures[low], figures[high]])
            for low in range(len(bits))
            for high in range(len(bits))
            if bits[low] <= size < bits[high]
        ]
        # Below its smallest report it is given that one for nothing.
        return max(mixes, default=figures[np.argmin(bits)])

    return at


def run():
    """Report the SGCS at rank 1 from the true channel, then the downloads."""
    sweep = {
        "methods": ["refined-h", "nr-etype2-h", "nr-type1-h"],
        "link": "nr",
        "snr_db": 10,
        "max_rank": 1,
        "report_bytes": SIZES,
        "combination": COMBINATIONS,
        "metric": "sgcs",
        "plot": "bits",
    }
    value = study("large-array", [sweep], {"scenario": "nr", "array": "16x4x2"})
    etype2 = upper_curve(
        *(
            [value(column, metric="sgcs", combination=number) for number in COMBINATIONS]
            for column in ("mean_bits", "value")
        )
    )
    for size in SIZES:
        lead = value(metric="sgcs", report_bytes=size) - etype2(8 * size)
        report(f"{8 * size} bits: SGCS over eType II's curve", lead, at_least=0.015)
    report(
        "Download at 128 ports, kB", value("download_bytes", method="refined-h") / 1e3, at_most=1000
    )

    settings = {
        "scheme": "tuned",
        "pilots": 32,
        "snr_db": 10,
        "link": "nr",
        "refine": "single-user",
    }
    description = fit(nr_cell().uplink, array=NR_ARRAY, **settings).description
    total = description.download_bytes + description.refinement.download_bytes
    report("Download at 32 ports, kB", total / 1e3, at_most=150)
