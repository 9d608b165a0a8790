"""`python -m benchmarks [SUITE ...]`. It exits with 1 if a figure misses its target."""

import argparse
import importlib
import os
import platform
import sys
from pathlib import Path

from benchmarks import harness

SPEED = ["pairs", "scale", "service", "requests", "speed5g"]
QUALITY = ["generator", "methods", "tuned", "cells", "noisy", "joint", "drift"]
QUALITY += ["generator5g", "codebooks", "elsewhere", "scheduling"]


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks")
    parser.add_argument("suites", nargs="*", help=f"Default: {SPEED}. Also: {QUALITY}")
    parser.add_argument("--train", type=Path, help="Uplink channels of an 8x4 array")
    parser.add_argument("--eval", type=Path, help="Downlink channels; both default to generated")
    for name, what in (("train", "Uplink"), ("eval", "Downlink"), ("tracks", "Moving")):
        help_text = f"{what} channels of an 8x2x2 array, and their axes"
        parser.add_argument(f"--nr-{name}", nargs=2, metavar=("FILE", "AXES"), help=help_text)
    options = parser.parse_args()
    if unknown := set(options.suites) - {*SPEED, *QUALITY}:
        parser.error(f"unknown suite {unknown.pop()}; choose from {SPEED + QUALITY}")
    if (options.train is None) != (options.eval is None):
        parser.error("give both --train and --eval, or neither")
    given = {role: getattr(options, f"nr_{role}") for role in ("train", "eval", "tracks")}
    if any(given.values()) != all(given.values()):
        parser.error("give all of --nr-train, --nr-eval and --nr-tracks, or none")
    harness.nr_files.update(
        {role: {"file": one[0], "axes": one[1]} for role, one in given.items() if one}
    )
    harness.files.update(train=options.train, eval=options.eval)
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}")
    for suite in options.suites or SPEED:
        print(f"\n== {suite}", flush=True)
        importlib.import_module(f"benchmarks.{suite}").run()
    if harness.missed:
        sys.exit(f"\nMissed: {'; '.join(harness.missed)}")


if __name__ == "__main__":
    main()
