"""Training on noisy uplink estimates, with and without allowing for the noise."""

import numpy as np

from benchmarks.harness import ARRAY, PLOTS, cell, mean_nse, report
from bs_server import fit
from common import noise_variance
from common.mimo.pilots import complex_normal
from gmmfb.reporting.figures import COLOURS, figure

LEVELS = (-10, 0, 10)  # The estimates' SNRs, in dB.


def curves(scheme):
    """Return the nSE of clean training, and for each level with the noise ignored and stated."""
    uplink, downlink = cell()
    noise = complex_normal(uplink.shape, np.random.default_rng(5))
    clean = mean_nse(fit(uplink, scheme=scheme, array=ARRAY), downlink)
    report(f"{scheme}, clean", clean)
    ignored = []
    stated = []
    for level in LEVELS:
        estimates = uplink + noise_variance(level) ** 0.5 * noise
        ignored.append(mean_nse(fit(estimates, scheme=scheme, array=ARRAY), downlink))
        model = fit(estimates, scheme=scheme, array=ARRAY, estimation_snr_db=level)
        stated.append(mean_nse(model, downlink))
        detail = f"noise stated {stated[-1]:.3f}, ignored {ignored[-1]:.3f}"
        most = 0.01 if level >= 0 else None
        report(f"  loss with estimates at {level} dB", clean - stated[-1], detail, at_most=most)
    return clean, ignored, stated


def run():
    """Measure both schemes, and plot them."""
    PLOTS.mkdir(parents=True, exist_ok=True)
    with figure((4.9, 3.9), PLOTS / "noisy.png") as drawing:
        axes = drawing.add_subplot(xlabel="Estimation SNR (dB)", ylabel="Mean nSE", xticks=LEVELS)
        for scheme, colour in (("gmm", COLOURS[0]), ("tuned", COLOURS[2])):
            clean, ignored, stated = curves(scheme)
            axes.axhline(clean, color=colour, linestyle=":", label=f"{scheme}, clean data")
            axes.plot(LEVELS, stated, "o-", color=colour, label=f"{scheme}, noise stated")
            axes.plot(LEVELS, ignored, "s--", color=colour, label=f"{scheme}, noise ignored")
        drawing.legend(loc="outside lower center", ncols=2)
