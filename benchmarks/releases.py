"""The README commands of release 2c410c5, on that release and on this code.

The release is taken from this repository's history, and runs on the same dependencies.
"""

import subprocess
import sys
import tarfile
import tempfile
from functools import partial
from pathlib import Path

from benchmarks.harness import report, timed

RELEASE = "2c410c5"
ROOT = Path(__file__).parents[1]
COMMANDS = {
    "simulate": "simulate --snr-db 10 --delay 1",
    "compare": "compare --scenario nr --snr-db 10 --report-bytes 2,4,8,14,26,68 "
    "--combination 1,3,6 --methods refined-y,nr-etype2-y,nr-type1-y,tuned,no-feedback "
    "--plot bits.png",
}
SMALL = "--train-samples 300 --eval-samples 20 --bits 2"  # A first run compiles the kernels.


def gmmfb(source, command, folder):
    """Run a command with the code in `source`."""
    subprocess.run(
        [sys.executable, "-m", "gmmfb", *command.split()],
        cwd=folder,
        env={"PYTHONPATH": str(source), "MPLCONFIGDIR": str(folder)},
        check=True,
        capture_output=True,
    )


def run():
    """Time each command on the release, on this code, and on this code with what it has kept."""
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        subprocess.run(
            ["git", "archive", "-o", folder / "release.tar", RELEASE], cwd=ROOT, check=True
        )
        with tarfile.open(folder / "release.tar") as archive:
            archive.extractall(folder / "release", filter="data")
        for name, command in COMMANDS.items():
            for source in (folder / "release", ROOT):
                gmmfb(source, f"{command} {SMALL}", folder)
            keeping = partial(gmmfb, ROOT, f"{command} --keep {name}", folder)
            before, _ = timed(partial(gmmfb, folder / "release", command, folder))
            first, _ = timed(keeping)
            again, _ = timed(keeping)
            for result in (folder / name).glob("point-*"):
                result.unlink()
            with_fits, _ = timed(keeping)
            detail = f"{first:.1f} against {before:.1f} s"
            report(f"{name}: share of the release's time", first / before, detail, at_most=0.5)
            report("  again, with --keep", again / before, f"{again:.1f} s", at_most=0.2)
            report(
                "  with only the fits and the cell kept",
                with_fits / before,
                f"{with_fits:.1f} s",
                at_most=0.2,
            )
