"""One index and refined reports beside NR's codebooks, on the 5G cell."""

import numpy as np

from benchmarks.harness import NR_ARRAY, mean_nse, nr_cell, nr_channels, report, study
from bs_server import fit

SIZES = {"report_bytes": [2, 4, 8, 14, 26, 68], "combination": [1, 3, 6], "plot": "bits"}
FAMILIES = ["refined", "nr-etype2", "nr-type1", "nr-type1-subband"]
TRUE_CHANNEL = [f"{family}-h" for family in FAMILIES]
FROM_PILOTS = [f"{family}-y" for family in FAMILIES]
SNRS_DB = [0, 10]
# The nSE that refined reports of the true channel must reach at those SNRs, by their bytes.
REQUIRED = {8: (0.755, 0.782), 14: (0.805, 0.838), 26: (0.843, 0.878)}


def indices():
    """Measure one index, and how well a model's `expected_nse` foretells it."""
    uplink, downlink = nr_cell()
    for scheme, pilots, least in (("gmm", 8, 0.64), ("tuned", 4, 0.68), ("tuned", 8, 0.695)):
        model = fit(uplink, scheme=scheme, pilots=pilots, array=NR_ARRAY)
        nse = mean_nse(model, downlink)
        expected = model.description.operating_points[0].expected_nse
        report(f"{scheme}, {pilots} pilots, 0 dB", nse, at_least=least)
        report("  expected_nse is off by", abs(expected - nse), f"{expected:.3f}", at_most=0.025)


def against_bits():
    """Measure the nSE of every family and size, from the true channel and from pilots."""
    sources = {"From the true channel": TRUE_CHANNEL, "From noisy pilots": [*FROM_PILOTS, "tuned"]}
    sweeps = [
        SIZES
        | {"methods": [*methods, "no-feedback"], "snr_db": snr_db, "title": f"{title}, {snr_db} dB"}
        for title, methods in sources.items()
        for snr_db in SNRS_DB
    ]
    value = study("codebooks", sweeps, nr_channels())
    for size, targets in REQUIRED.items():
        for snr_db, least in zip(SNRS_DB, targets, strict=True):
            nse = value(method="refined-h", report_bytes=size, snr_db=snr_db)
            report(f"Refined, {size} bytes, {snr_db} dB", nse, at_least=least)


def pilots():
    """Measure one index from fewer pilots, and the shared estimator."""
    few_pilots = {"methods": "tuned", "pilots": 4, "snr_db": SNRS_DB}
    estimator = {"methods": ["refined-y", "nr-etype2-y"], "snr_db": SNRS_DB, "metric": "nmse"}
    study("pilots", [few_pilots, estimator], nr_channels())


def similarity():
    """Measure the SGCS at rank 1, beside eType II's curve at equal bits."""
    sizes = [8, 12, 14, 21, 28, 35]
    combinations = [1, 2, 3, 4, 5, 6]
    sweep = {
        "methods": TRUE_CHANNEL,
        "max_rank": 1,
        "snr_db": 10,
        "metric": "sgcs",
        "plot": "bits",
        "report_bytes": sizes,
        "combination": combinations,
    }
    value = study("sgcs", [sweep], nr_channels())
    etype2 = {"method": "nr-etype2-h", "metric": "sgcs"}
    etype2_bits = [
        value("mean_bits", combination=combination, **etype2) for combination in combinations
    ]
    etype2_sgcs = [value(combination=combination, **etype2) for combination in combinations]
    for size in sizes:
        refined_sgcs = value(method="refined-h", report_bytes=size, metric="sgcs")
        lead = refined_sgcs - np.interp(8 * size, etype2_bits, etype2_sgcs)
        report(f"SGCS above eType II's curve at {8 * size} bits", lead, at_least=0.025)


def run():
    """Run all parts."""
    indices()
    against_bits()
    pilots()
    similarity()
