"""The time to read a file of 1 GB, beside that of a release without the cleaning of captures."""

import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.harness import report
from common import generate_channels

FILE_BYTES = 10**9
EARLIER = "103b3dc"
ROOT = Path(__file__).parents[1]
ROUNDS = 5
READ = """
import time
from common import read_channels
started = time.perf_counter()
read_channels({path!r}, **{options!r})
print(time.perf_counter() - started)
"""


def seconds(code, path, options):
    """Read a file with the code in a folder, in a process of its own."""
    script = READ.format(path=str(path), options=options)
    return float(subprocess.check_output([sys.executable, "-c", script], cwd=code))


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
        archive = subprocess.check_output(["git", "archive", EARLIER, "common"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        path = Path(folder) / "channels.npy"
        for name, (channels, options) in cases.items():
            np.save(path, np.concatenate([channels] * (FILE_BYTES // channels.nbytes + 1)))
            read = partial(seconds, path=path, options=options)
            now, earlier = np.min([[read(ROOT), read(folder)] for _ in range(ROUNDS)], axis=0)
            label = f"Reading 1 GB, {name}: times as long as {EARLIER}"
            report(label, now / earlier, f"{now:.2f} s", at_most=1.3)
