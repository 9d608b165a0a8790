"""The time to read and check a file of 1 GB, beside NumPy's time to load it."""

import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.harness import report
from common import generate_channels, read_channels

FILE_BYTES = 10**9
ROUNDS = 5


def seconds(read):
    """Time one call."""
    started = time.perf_counter()
    read()
    return time.perf_counter() - started


def run():
    """Time files of several kinds. Getting fresh memory takes erratic time, so the best counts."""
    rng = np.random.default_rng(0)
    tracks = generate_channels(100, rng, array="8x2x2", n_rx=4, subbands=52, slots=4).downlink
    bands = tracks[:, 0]
    cases = {
        "tracks": (tracks, {"axes": "sample,time,subcarrier,mt,bs"}),
        "4 of 52 subcarriers": (bands, {"axes": "sample,subcarrier,mt,bs", "subbands": 4}),
        "inferred axes": (bands[:, 0], {}),
    }
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "channels.npy"
        for name, (channels, options) in cases.items():
            np.save(path, np.concatenate([channels] * (FILE_BYTES // channels.nbytes + 1)))
            readers = [partial(read_channels, path, **options), partial(np.load, path)]
            times = [[seconds(read) for read in readers] for _ in range(ROUNDS)]
            ours, plain = np.min(times, axis=0)
            report(f"Reading 1 GB, {name}: times as long as np.load", ours / plain, f"{ours:.2f} s")
