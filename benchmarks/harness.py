"""Channels, timing and reporting for all suites."""

import statistics
import time
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from common import normalized_se, observe
from common.channels.grids import bands_of, folded
from gmmfb.channels.dataset import Needs, load_data
from gmmfb.config.sweep import Channels
from mt_client import Encoder

ARRAY = (8, 4)
NR_ARRAY = (8, 2, 2)
PLOTS = Path("results/benchmarks")

# The command line's channel files, and the targets that this run has missed.
files = {"train": None, "eval": None}
nr_files = {}
missed = []


class Cell(NamedTuple):
    """A cell's channels to train on, and those of other terminals to evaluate on."""

    uplink: np.ndarray
    downlink: np.ndarray


def _sources():
    return {role: str(path) for role, path in files.items() if path}


@cache
def cell():
    """Return the given files' channels, or a generated cell of the paper's size."""
    data = load_data(Channels(array=ARRAY, **_sources()), Path(), Needs())
    return Cell(folded(data.train), folded(data.eval))


def nr_channels():
    """Return the `[channels]` table of the 5G cell: the given files, or generated."""
    if not nr_files:
        return {"scenario": "nr"}
    return {
        "array": NR_ARRAY,
        "train": nr_files["train"],
        "eval": nr_files["eval"],
    }


@cache
def nr_cell():
    """Return the 5G cell's channels, as bands."""
    data = load_data(Channels(**nr_channels()), Path(), Needs())
    return Cell(bands_of(data.train), bands_of(data.eval))


def timed(work, repeats=1):
    """Return the median seconds of `work()`, and its last result."""
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - start)
    return statistics.median(seconds), result


def in_turns(*works, rounds=7):
    """Return each work's median seconds, taken in turns, since a shared machine's speed drifts."""
    return np.median([[timed(work)[0] for work in works] for _ in range(rounds)], axis=0)


def mean_nse(model, channels, snr_db=0.0):
    """Return what terminals reach with a model's index, always on the same noise."""
    observations = observe(channels, model.gmm.pilots, snr_db, np.random.default_rng(1))
    indices = Encoder(model.gmm, snr_db).encode_batch(observations)
    return normalized_se(channels, model.codebook(snr_db)[indices], snr_db).mean()


def report(name, value, detail="", *, at_least=None, at_most=None):
    """Print one figure, and judge it if it has a target."""
    verdict = ""
    if at_least is not None or at_most is not None:
        held = value >= at_least if at_most is None else value <= at_most
        target = f">= {at_least:g}" if at_most is None else f"<= {at_most:g}"
        verdict = f"{target} {'ok' if held else 'MISSED'}"
        if not held:
            missed.append(name)
    print(f"{name:<58} {value:>10.4g}  {verdict:<16} {detail}", flush=True)
