"""Several terminals at once, with 2 antennas each."""

from functools import partial

import numpy as np

from benchmarks.harness import ARRAY, cell, report, study, timed
from bs_server import fit, joint_precoders
from common import observe, unit_power
from mt_client import Encoder

METHODS = ["mu-wmmse", "mu-rci", "mu-turns", "mu-conventional", "mu-perfect"]


def sum_rates():
    """Measure every method against the SNR, the terminals and the pilots."""
    point = {"methods": METHODS, "snr_db": 10, "pilots": 8, "terminals": 4}
    sweeps = [
        point | {"snr_db": [0, 10, 20]},
        point | {"terminals": [2, 4, 8]},
        point | {"pilots": [2, 8, 32]},
        point | {"snr_db": [0, 10, 20], "scheme": "tuned", "title": "Tuned: 8 pilots, 4 terminals"},
    ]
    value = study("joint", sweeps, rx=2)
    rates = {name: value(method=name, sweep="sweep-1", snr_db=10) for name in METHODS}
    report("WMMSE over taking turns", rates["mu-wmmse"] / rates["mu-turns"], at_least=1.3)
    report(
        "WMMSE over the conventional chain",
        rates["mu-wmmse"] / rates["mu-conventional"],
        at_least=1,
    )


def speed():
    """Time one design, for 100 groups of 4 terminals."""
    model = fit(cell().uplink[:, :2], snr_db=10, array=ARRAY)
    downlink = unit_power(cell().downlink[:, :2])
    rng = np.random.default_rng(0)
    observations = observe(rng.choice(downlink, 400), model.gmm.pilots, 10, rng)
    groups = Encoder(model.gmm, 10).encode_batch(observations).reshape(-1, 4).tolist()
    for method in ("wmmse", "rci"):
        seconds = [timed(partial(joint_precoders, model, group, 10, method))[0] for group in groups]
        median, high = 1e3 * np.percentile(seconds, [50, 95])
        report(f"One {method} call: ms", median, f"95th percentile {high:.0f} ms", at_most=50)


def run():
    """Run both parts."""
    sum_rates()
    speed()
