"""Fits beyond the paper's size. Each runs in a new process, so that its peak memory is its own."""

import multiprocessing
import re
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

from benchmarks.harness import ARRAY, mean_nse, report, timed
from bs_server import fit
from common import generate_channels, unit_power


def _fit(path, samples, downlink, settings):
    channels = unit_power(np.array(np.load(path, mmap_mode="r")[:samples]))
    fit(channels[:300], **settings | {"bits": 1})  # Compile the kernels first.
    Path("/proc/self/clear_refs").write_text("5")  # Start the peak anew, with the data loaded.
    seconds, model = timed(lambda: fit(channels, **settings))
    peak = 1024 * int(re.search(r"VmHWM:\s+(\d+)", Path("/proc/self/status").read_text())[1])
    return seconds, peak, channels.nbytes, mean_nse(model, downlink)


def measure(label, path, samples, downlink, **settings):
    """Return the seconds of a fit, and the process's peak memory over the size of the data."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as child:
        seconds, peak, size, nse = child.submit(_fit, path, samples, downlink, settings).result()
    detail = f"peak {peak / 1e6:,.0f} MB for {size / 1e6:,.0f} MB of data, nSE {nse:.3f}"
    report(f"{settings['scheme']}, {label}: seconds", seconds, detail)
    return seconds, peak / size


def _save_cell(path, samples, array):
    """Save an uplink set, and return downlink channels of other terminals."""
    rng = np.random.default_rng(0)
    np.save(path, generate_channels(samples, rng, array=array).uplink)
    return unit_power(generate_channels(4000, rng, array=array).downlink)


def run():
    """Fit ten times the paper's channels, 10 bits, and 128 antennas."""
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch) / "uplink.npy"
        downlink = _save_cell(path, 200_000, ARRAY)
        for scheme in ("gmm", "tuned"):
            settings = {"scheme": scheme, "array": ARRAY}
            base, _ = measure("20,000 channels", path, 20_000, downlink, **settings)
            seconds, memory = measure("200,000 channels", path, 200_000, downlink, **settings)
            report("  times the time of 20,000", seconds / base, at_most=10)
            report("  peak memory over the data's size", memory, at_most=3)
            measure("B = 10", path, 20_000, downlink, bits=10, **settings)
        downlink = _save_cell(path, 20_000, (16, 8))
        for scheme in ("gmm", "tuned"):
            measure("128 antennas", path, 20_000, downlink, scheme=scheme, array=(16, 8))
