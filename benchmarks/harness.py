"""Channels, timing and reporting for all suites."""

import shutil
import statistics
import tempfile
import time
from functools import cache
from pathlib import Path

import numpy as np

from common import normalized_se, observe
from common.channels.grids import bands_of, folded
from gmmfb import run_study
from gmmfb.study.data import load_data
from gmmfb.study.spec import Channels
from mt_client import Encoder

ARRAY, NR_ARRAY = (8, 4), (8, 2, 2)
files = {"train": None, "eval": None}
nr_files = {}
missed = []
PLOTS = Path("results/benchmarks")
_scratch = tempfile.TemporaryDirectory()  # Suites share fits within a run, never between runs.


def _sources():
    return {role: str(path) for role, path in files.items() if path}


@cache
def cell():
    """The uplink and downlink sets: the given files, or a generated cell of the paper's size."""
    data = load_data(Channels(array=ARRAY, **_sources()), Path(), with_downlink=False)
    return folded(data.train), folded(data.eval)


def nr_channels(tracks=False):
    """The `[channels]` table of the 5G cell: the given files, or generated."""
    if not nr_files:
        return {"scenario": "nr"}
    return {
        "array": NR_ARRAY,
        "train": nr_files["train"],
        "eval": nr_files["tracks" if tracks else "eval"],
    }


@cache
def nr_cell():
    """The 5G cell's uplink and downlink, as bands."""
    data = load_data(Channels(**nr_channels()), Path(), with_downlink=False)
    return bands_of(data.train), bands_of(data.eval)


def study(name, sweeps, table=None, **channels):
    """Run sweeps on the cell, print their rows, and keep the plot as `name`.png.

    Returns a function that finds one value by its columns. `table` replaces the paper's cell.
    """
    out, document = Path(_scratch.name), (table or {"array": ARRAY} | _sources()) | channels
    rows = run_study({"channels": document, "sweep": sweeps}, out)
    PLOTS.mkdir(parents=True, exist_ok=True)
    shutil.copy(out / "results.csv", PLOTS / f"{name}.csv")
    shutil.copy(out / f"{'overview' if sweeps[1:] else 'sweep-1'}.png", PLOTS / f"{name}.png")
    rows = [row for row in rows if row["metric"] != "p_above"]
    for row in rows:
        label = "{method}, {snr_db:g} dB, {pilots} {pilot_set} pilots, B = {bits}".format(**row)
        group = "{terminals} terminals, {scheme}".format(**row) if row["scheme"] else ""
        keys = ("report_bytes", "combination", "max_rank", "delay", "speed", "mean_bits")
        more = " ".join(f"{key}={row[key]:.4g}" for key in keys if row[key] is not None)
        report(
            label,
            row["value"],
            f"+-{row['ci_high'] - row['value']:.3f} {row['metric']} {group} {more}",
        )

    def value(column="value", **columns):
        [found] = {row[column] for row in rows if columns.items() <= row.items()}
        return found

    return value


def timed(work, repeats=1):
    """The median seconds of `work()`, and its last result."""
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - start)
    return statistics.median(seconds), result


def mean_nse(model, channels, snr_db=0.0):
    """What terminals reach with a model, always on the same noise."""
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
