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
    "scale",
    "service",
    "requests",
    "speed5g",
    "speed_link",
    "speed_chains",
    "releases",
    "reading",
    "many_cells",
    "crashes",
]
QUALITY = ["generator", "methods", "tuned", "cells", "noisy", "joint", "drift"]
QUALITY_5G = ["generator5g", "codebooks", "elsewhere", "scheduling"]
# The last needs the `sionna` extra.
QUALITY_LINK = ["throughput", "real_cell", "differential", "speeds", "large_array", "abstraction"]
NR_ROLES = {"train": "Uplink", "eval": "Downlink", "tracks": "Moving"}
CITY_ROLES = {"train": "Uplink", "eval": "Downlink"}


def parse_options():
    """Read the command line, and hand the channel files to the harness."""
    others = QUALITY + QUALITY_5G + QUALITY_LINK
    parser = argparse.ArgumentParser(prog="python -m benchmarks")
    parser.add_argument("suites", nargs="*", help=f"Default: {SPEED}. Also: {others}")
    parser.add_argument("--train", type=Path, help="Uplink channels of an 8x4 array")
    parser.add_argument("--eval", type=Path, help="Downlink channels; both default to generated")
    for role, kind in NR_ROLES.items():
        help_text = f"{kind} channels of an 8x2x2 array, and their axes"
        parser.add_argument(f"--nr-{role}", nargs=2, metavar=("FILE", "AXES"), help=help_text)
    for role, kind in CITY_ROLES.items():
        help_text = f"{kind} channels of that array with path loss left in, and their axes"
        parser.add_argument(f"--city-{role}", nargs=2, metavar=("FILE", "AXES"), help=help_text)
    options = parser.parse_args()

    if unknown := set(options.suites) - {*SPEED, *others}:
        parser.error(f"unknown suite {unknown.pop()}; choose from {SPEED + others}")
    if (options.train is None) != (options.eval is None):
        parser.error("give both --train and --eval, or neither")
    harness.files.update(train=options.train, eval=options.eval)
    for prefix, roles, tables in (
        ("nr", NR_ROLES, harness.nr_files),
        ("city", CITY_ROLES, harness.city_files),
    ):
        for role in roles:
            if given := getattr(options, f"{prefix}_{role}"):
                file, axes = given
                tables[role] = {"file": file, "axes": axes}
        if 0 < len(tables) < len(roles):
            flags = ", ".join(f"--{prefix}-{role}" for role in roles)
            parser.error(f"give all of {flags}, or none")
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
