"""Several terminals at once, with 2 antennas each."""

import numpy as np

from benchmarks.harness import ARRAY, cell, report, study, timed
from bs_server import fit, joint_precoders
from common import observe, unit_power
from mt_client import Encoder

METHODS = ["mu-wmmse", "mu-rci", "mu-turns", "mu-conventional", "mu-perfect"]


def run():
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

    uplink, downlink = (unit_power(channels[:, :2]) for channels in cell())
    model, rng = fit(uplink, snr_db=10, array=ARRAY), np.random.default_rng(0)
    seen = observe(rng.choice(downlink, 400), model.gmm.pilots, 10, rng)
    groups = Encoder(model.gmm, 10).encode_batch(seen).reshape(-1, 4).tolist()
    for method in ("wmmse", "rci"):
        seconds = [timed(lambda g=g, m=method: joint_precoders(model, g, 10, m))[0] for g in groups]
        median, high = 1e3 * np.percentile(seconds, [50, 95])
        report(f"One {method} call: ms", median, f"95th percentile {high:.0f} ms", at_most=50)
