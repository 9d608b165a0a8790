"""The tuned scheme against pilots, what each of its parts brings, and one model for many SNRs."""

from benchmarks.harness import ARRAY, cell, mean_nse, report, study
from bs_server import fit

LEVELS = [0, 10, 20]


def run():
    """Run the sweeps behind the tuned scheme's page."""
    rivals = ["gmm-pgd-y", "lloyd-pgd-gmm"]
    curves = {"methods": ["tuned", *rivals, "no-feedback"], "pilots": [2, 4, 8, 16, 32]}
    study("tuned", [curves | {"title": "6 bits, 0 dB"}])
    sweeps = [
        {"methods": ["gmm-redesign-y", "tuned-fixed"], "pilots": [2, 4, 8]},
        {"methods": rivals, "pilots": [2, 4, 8], "pilot_set": "learned"},
        {"methods": ["tuned", "gmm-pgd-y"], "bits": 3},
        {"methods": "tuned", "pilots": 4, "snr_db": [*LEVELS, 15]},
    ]
    value = study("ablation", sweeps)

    uplink, downlink = cell()
    model = fit(uplink, scheme="tuned", pilots=4, snr_db=LEVELS, array=ARRAY)
    report("Download at 4 pilots, bytes", model.description.download_bytes, at_most=7000)
    for snr_db in LEVELS:
        shared = mean_nse(model, downlink, snr_db)
        loss = value(method="tuned", pilots=4, snr_db=snr_db) - shared
        report(
            f"One model for {LEVELS} dB: loss at {snr_db} dB", loss, f"{shared:.3f}", at_most=0.01
        )
