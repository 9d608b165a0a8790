"""The generator's speed and statistics, and how well its channels stand in for the given files."""

import numpy as np

from benchmarks.harness import ARRAY, cell, files, mean_nse, report, timed
from bs_server import fit
from common import capacity, generate_channels, unit_power
from common.channels.scaling import sample_powers
from common.mimo.rates import channel_gains


def statistics(channels):
    """Describe narrowband channels at unit power, by figures that suit any simulator's."""
    gains = channel_gains(channels)
    mode_shares = (gains / gains.sum(axis=1)[:, None]).mean(axis=0)
    rows = channels.reshape(-1, channels.shape[2])
    eigenvalues = np.linalg.eigvalsh(rows.conj().T @ rows)[::-1]
    return {
        "power in singular values 1, 2, 3": mode_shares[:3],
        "power, percentiles 10, 50, 90": np.percentile(sample_powers(channels), [10, 50, 90]),
        "top 4, 8, 16 eigenvalues": (eigenvalues.cumsum() / eigenvalues.sum())[[3, 7, 15]],
        "capacity at 0 dB": [capacity(channels, 1).mean()],
    }


def run():
    """Time the generator, and compare its channels with any given files."""
    seconds, pairs = timed(lambda: generate_channels(30_000, np.random.default_rng(0)))
    report("30,000 pairs: seconds", seconds, at_most=20)
    up, down = (link.reshape(len(link), -1) for link in (pairs.uplink, pairs.downlink))
    likeness = np.abs(np.vecdot(up, down)) / np.sqrt(np.vecdot(up, up) * np.vecdot(down, down)).real
    report("Median inner product of a terminal's links", np.median(likeness))
    sets = {
        "generated uplink": pairs.uplink[:20_000],
        "generated downlink": pairs.downlink[20_000:],
    }
    if files["train"]:
        sets["given uplink"], sets["given downlink"] = cell()
    for name, channels in sets.items():
        for statistic, values in statistics(unit_power(channels)).items():
            print(f"{name:<20} {statistic:<36}", *(f"{value:.2f}" for value in values))
    if files["train"]:
        ours = mean_nse(fit(sets["generated uplink"], array=ARRAY), sets["given downlink"])
        theirs = mean_nse(fit(sets["given uplink"], array=ARRAY), sets["given downlink"])
        detail = f"{ours:.3f} against {theirs:.3f}"
        report("nSE lost by training on generated channels", theirs - ours, detail)
