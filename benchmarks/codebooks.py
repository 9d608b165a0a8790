"""One index and refined reports beside NR's codebooks, on the 5G cell."""

import numpy as np

from benchmarks.harness import NR_ARRAY, mean_nse, nr_cell, nr_channels, report, study
from bs_server import fit

SIZES = {"report_bytes": [2, 4, 8, 14, 26, 68], "combination": [1, 3, 6], "plot": "bits"}
FAMILIES = ["refined", "nr-etype2", "nr-type1", "nr-type1-subband"]
REQUIRED = {8: (0.755, 0.782), 14: (0.805, 0.838), 26: (0.843, 0.878)}


def indices():
    uplink, downlink = nr_cell()
    for scheme, pilots, least in (("gmm", 8, 0.64), ("tuned", 4, 0.68), ("tuned", 8, 0.695)):
        model = fit(uplink, scheme=scheme, pilots=pilots, array=NR_ARRAY)
        nse, expected = (
            mean_nse(model, downlink),
            model.description.operating_points[0].expected_nse,
        )
        report(f"{scheme}, {pilots} pilots, 0 dB", nse, at_least=least)
        report("  expected_nse is off by", abs(expected - nse), f"{expected:.3f}", at_most=0.025)


def run():
    indices()
    names = {source: [f"{family}-{source}" for family in FAMILIES] for source in "hy"}
    sweeps = [
        SIZES
        | {
            "methods": [*names[source], *["tuned"] * (source == "y"), "no-feedback"],
            "snr_db": snr_db,
            "title": f"{title}, {snr_db} dB",
        }
        for source, title in (("h", "From the true channel"), ("y", "From noisy pilots"))
        for snr_db in (0, 10)
    ]
    value = study("codebooks", sweeps, nr_channels())
    for size, targets in REQUIRED.items():
        for snr_db, least in zip((0, 10), targets, strict=True):
            nse = value(method="refined-h", report_bytes=size, snr_db=snr_db)
            report(f"Refined, {size} bytes, {snr_db} dB", nse, at_least=least)
    headline = ["refined-y", "nr-etype2-y", "nr-type1-y", "tuned", "no-feedback"]
    study(
        "headline",
        [
            SIZES
            | {"methods": headline, "snr_db": 10, "title": "A 5G cell, from noisy pilots at 10 dB"}
        ],
        nr_channels(),
    )
    more = [{"methods": "tuned", "pilots": 4, "snr_db": [0, 10]}]
    more += [{"methods": ["refined-y", "nr-etype2-y"], "snr_db": [0, 10], "metric": "nmse"}]
    study("pilots", more, nr_channels())

    sizes, combinations = [8, 12, 14, 21, 28, 35], [1, 2, 3, 4, 5, 6]
    sweep = {"methods": names["h"], "max_rank": 1, "snr_db": 10, "metric": "sgcs", "plot": "bits"}
    value = study(
        "sgcs", [sweep | {"report_bytes": sizes, "combination": combinations}], nr_channels()
    )
    curve = [
        [value(column, method="nr-etype2-h", combination=n, metric="sgcs") for n in combinations]
        for column in ("mean_bits", "value")
    ]
    for size in sizes:
        lead = value(method="refined-h", report_bytes=size, metric="sgcs") - np.interp(
            8 * size, *curve
        )
        report(f"SGCS above eType II's curve at {8 * size} bits", lead, at_least=0.025)
