"""The wideband generator's speed and statistics, beside those of any given files."""

import numpy as np

from benchmarks.harness import NR_ARRAY, mean_nse, nr_cell, nr_files, report, timed
from bs_server import fit
from common import capacity, generate_channels, read_channels, unit_power
from common.channels.grids import stacked
from common.channels.scaling import sample_powers
from common.mimo.rates import channel_gains

LAYOUT = {"array": NR_ARRAY, "n_rx": 4, "subbands": 13}


def likeness(grid, axis, step):
    """Return the mean normalised inner product of matrices that lie `step` apart on `axis`."""
    flat = np.moveaxis(grid.reshape(*grid.shape[:-2], -1), axis, 0)
    flat = flat / np.linalg.norm(flat, axis=-1, keepdims=True)
    return np.abs(np.vecdot(flat[step:], flat[:-step])).mean()


def statistics(bands, tracks, indoor):
    """Describe a 5G cell's channels over its antennas, its band and time."""
    subband_gains = channel_gains(bands)
    band_gains = channel_gains(stacked(bands))
    return {
        "power in each singular value": (
            subband_gains / subband_gains.sum(axis=2, keepdims=True)
        ).mean(axis=(0, 1)),
        "top 4 eigenvalues of the band": [
            (band_gains[:, :4].sum(axis=1) / band_gains.sum(axis=1)).mean()
        ],
        "power, percentiles 10, 50, 90": np.percentile(sample_powers(bands), [10, 50, 90]),
        "subbands 1 and 6 apart": [likeness(bands, 1, step) for step in (1, 6)],
        "slots 1, 4, 9 apart, indoors": [likeness(tracks[indoor], 1, step) for step in (1, 4, 9)],
        "the same outdoors": [likeness(tracks[~indoor], 1, step) for step in (1, 4, 9)],
        "capacity at 0 and 10 dB": [capacity(bands, noise).mean() for noise in (1, 0.1)],
    }


def run():
    """Time the generator, and compare its channels with any given files."""
    rng = np.random.default_rng(0)
    seconds, pairs = timed(lambda: generate_channels(10_000, rng, **LAYOUT))
    report("10,000 terminals of 13 subbands: seconds", seconds, at_most=20)
    moving = generate_channels(1000, rng, slots=10, **LAYOUT)
    sets = {"generated": (unit_power(pairs.downlink), moving.downlink, moving.indoor)}
    if nr_files:
        path, axes = nr_files["tracks"].values()
        sets["given"] = (
            nr_cell().downlink,
            read_channels(path, "H", axes).grid,
            np.load(path)["indoor"].ravel() > 0,
        )
    for name, channels in sets.items():
        for statistic, values in statistics(*channels).items():
            print(f"{name:<12} {statistic:<36}", *(f"{value:.2f}" for value in values))
    if nr_files:
        model = fit(pairs.uplink[:8000], scheme="tuned", array=NR_ARRAY)
        report(
            "Tuned, trained on generated channels: nSE on the given",
            mean_nse(model, nr_cell().downlink),
        )
