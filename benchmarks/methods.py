"""The paper's methods with perfect CSI, from pilots, and under each choice of DFT columns."""

from benchmarks.harness import study

PERFECT = ["uniform", "eigenspace", "no-feedback", "gmm-lau-h", "gmm-pgd-h", "lloyd-pgd-h"]
FROM_PILOTS = ["gmm-pgd-y", "lloyd-pgd-gmm", "lloyd-pgd-scov"]


def run():
    """Run the sweeps behind the paper page's tables."""
    columns = ["even", "even:4x2", "first:4x2"]
    sweeps = [
        {"methods": PERFECT, "snr_db": [0, 10, 15]},
        {"methods": FROM_PILOTS, "pilots": [2, 4, 8, 16, 32]},
        {"methods": FROM_PILOTS, "pilots": 4, "snr_db": 15},
        {"methods": FROM_PILOTS[:2], "pilot_set": columns},
    ]
    study("methods", sweeps)
