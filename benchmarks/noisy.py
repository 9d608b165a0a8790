"""Training on noisy uplink estimates, with and without allowing for the noise."""

import numpy as np

from benchmarks.harness import ARRAY, PLOTS, cell, mean_nse, report
from bs_server import fit
from common import noise_variance
from common.mimo.pilots import complex_normal
from gmmfb.plotting import COLOURS, figure

LEVELS = (-10, 0, 10)


def curves(scheme):
    """The nSE of clean training, and per estimation SNR that of plain and of aware training."""
    uplink, downlink = cell()
    noise = complex_normal(uplink.shape, np.random.default_rng(5))
    clean, plain, aware = mean_nse(fit(uplink, scheme=scheme, array=ARRAY), downlink), [], []
    report(f"{scheme}, clean", clean)
    for level in LEVELS:
        estimates = uplink + noise_variance(level) ** 0.5 * noise
        for curve, stated in ((plain, None), (aware, level)):
            model = fit(estimates, scheme=scheme, array=ARRAY, estimation_snr_db=stated)
            curve.append(mean_nse(model, downlink))
        detail = f"aware {aware[-1]:.3f}, plain {plain[-1]:.3f}"
        most = 0.01 if level >= 0 else None
        report(f"  loss with estimates at {level} dB", clean - aware[-1], detail, at_most=most)
    return clean, plain, aware


def run():
    PLOTS.mkdir(parents=True, exist_ok=True)
    with figure((4.9, 3.9), PLOTS / "noisy.png") as drawing:
        axes = drawing.add_subplot(xlabel="Estimation SNR (dB)", ylabel="Mean nSE", xticks=LEVELS)
        for scheme, colour in (("gmm", COLOURS[0]), ("tuned", COLOURS[2])):
            clean, plain, aware = curves(scheme)
            axes.axhline(clean, color=colour, linestyle=":", label=f"{scheme}, clean data")
            axes.plot(LEVELS, aware, "o-", color=colour, label=f"{scheme}, noise stated")
            axes.plot(LEVELS, plain, "s--", color=colour, label=f"{scheme}, noise ignored")
        drawing.legend(loc="outside lower center", ncols=2)
