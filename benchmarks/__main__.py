"""`python -m benchmarks [SUITE ...]`. It exits with 1 if a figure misses its target."""

import argparse
import importlib
import os
import platform
import sys
from pathlib import Path

from benchmarks import harness

SPEED = [
    "pairs",
    "speed",
    "scale",
    "reading",
    "service",
    "requests",
    "chains",
    "live_slot",
    "many_cells",
    "crashes",
]
# What a study file cannot express. The last three need the `sionna` extra.
QUALITY = [
    "generator",
    "generator5g",
    "cells",
    "noisy",
    "drift",
    "elsewhere",
    "abstraction",
    "network_channels",
    "network_speed",
]
NR_ROLES = {"train": "Uplink", "eval": "Downlink", "tracks": "Moving"}


def parse_options():
    """Read the command line, and hand the channel files to the harness."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks")
    parser.add_argument("suites", nargs="*", help=f"Default: {SPEED}. Also: {QUALITY}")
    parser.add_argument("--train", type=Path, help="Uplink channels of an 8x4 array")
    parser.add_argument("--eval", type=Path, help="Downlink channels; both default to generated")
    for role, kind in NR_ROLES.items():
        help_text = f"{kind} channels of an 8x2x2 array, and their axes"
        parser.add_argument(f"--nr-{role}", nargs=2, metavar=("FILE", "AXES"), help=help_text)
    options = parser.parse_args()

    if unknown := set(options.suites) - {*SPEED, *QUALITY}:
        parser.error(f"unknown suite {unknown.pop()}; choose from {SPEED + QUALITY}")
    if (options.train is None) != (options.eval is None):
        parser.error("give both --train and --eval, or neither")
    harness.files.update(train=options.train, eval=options.eval)
    for role in NR_ROLES:
        if given := getattr(options, f"nr_{role}"):
            file, axes = given
            harness.nr_files[role] = {"file": file, "axes": axes}
    if 0 < len(harness.nr_files) < len(NR_ROLES):
        parser.error("give all of --nr-train, --nr-eval and --nr-tracks, or none")
    return options


def main():
    """Run the suites that the command line names."""
    options = parse_options()
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}")
    for suite in options.suites or SPEED:
        print(f"\n== {suite}", flush=True)
        importlib.import_module(f"benchmarks.{suite}").run()
    if harness.missed:
        sys.exit(f"\nMissed: {'; '.join(harness.missed)}")


if __name__ == "__main__":
    main()
