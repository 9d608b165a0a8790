"""`python -m benchmarks.figures [NAME ...]`: run the studies and commands that the docs quote.

Tables and printed results go to `results/figures/`, and pictures to `docs/images/`. A stopped run
resumes: what the same code has already measured is kept.
"""

import argparse
import subprocess
import sys
from pathlib import Path

from PIL import Image

from benchmarks.figures import plots
from gmmfb import run_study
from gmmfb.commands.plugins import load_plugins
from gmmfb.config.study_file import PAPER_STUDY, read_study
from gmmfb.reporting.origin import own_version

ROOT = Path(__file__).parents[2]
UPLINK = "sample,subcarrier,bs,mt,reim"
SNAPSHOTS = "sample,subcarrier,mt,bs,reim"
TRACKS = "sample,time,subcarrier,mt,bs,reim"
# Other simulators' sets: the array, then the name and the axes of the uplink and of the downlink.
SETS = {
    "paper": ("8x4", ("uma_ul_train.mat", None), ("uma_dl_eval.npz", None)),
    "quadriga": ("8x2x2", ("nr_ul_train.npz", UPLINK), ("nr_dl_eval.npz", SNAPSHOTS)),
    "sionna": ("8x2x2", ("sionna_ul_train.npz", UPLINK), ("sionna_dl_tracks.npz", TRACKS)),
}
# Each study's set, or None for generated channels.
STUDIES = {
    **dict.fromkeys(("paper", "cell", "large-cell", "network", "large-network")),
    "tuned": "paper",
    "alone": "quadriga",
    "neural": "quadriga",
    "tracks": "sionna",
}
# Arguments of `python -m`.
COMMANDS = {
    "demo": "gmmfb demo --plot results/figures/demo.png",
    "calibration": "gmmfb network --calibrate",
}
# The studies' own plots that the docs show.
PICTURES = {"paper": "overview.png", "tuned": "tuned.png"}


def run_named_study(name, sets, out):
    """Run or resume a study, on its set if it has one."""
    study = read_study(PAPER_STUDY if name == "paper" else ROOT / f"benchmarks/studies/{name}.toml")
    if STUDIES[name]:
        array, *files = SETS[STUDIES[name]]
        train, evaluation = ({"file": sets / file, "axes": axes} for file, axes in files)
        study["channels"] = {"array": array, "train": train, "eval": evaluation}
    if name == "neural":
        load_plugins([ROOT / "examples/autoencoder.py"])
    run_study(study, out / name, table=out / f"{name}.md", announce=print)
    if name in PICTURES:
        # Saving it again drops its metadata, which has the paths of the channel files.
        Image.open(out / name / PICTURES[name]).save(ROOT / f"docs/images/{name}.png")


def run_command(name, out):
    """Save what a command prints, under a line that tells which code it ran on."""
    arguments = COMMANDS[name].split()
    heading = f"{own_version()}: python -m {' '.join(arguments)}\n"
    saved = out / f"{name}.txt"
    if not (saved.exists() and saved.read_text().startswith(heading)):
        printed = subprocess.check_output([sys.executable, "-m", *arguments], cwd=ROOT, text=True)
        saved.write_text(heading + printed)


def main():
    """Measure what the command line names, or all."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.figures")
    parser.add_argument("names", nargs="*", help=f"Default: all of {[*STUDIES, *COMMANDS]}")
    parser.add_argument("--sets", type=Path, help="The folder of the other simulators' channels")
    options = parser.parse_args()
    if unknown := set(options.names) - {*STUDIES, *COMMANDS}:
        parser.error(f"unknown name {unknown.pop()}; choose from {[*STUDIES, *COMMANDS]}")
    sets = options.sets and options.sets.absolute()
    out = ROOT / "results/figures"
    out.mkdir(parents=True, exist_ok=True)
    for name in options.names or [*STUDIES, *COMMANDS]:
        print(f"== {name}", flush=True)
        if not sets and STUDIES.get(name):
            print("Left out, since it needs other simulators' channels; give their folder.")
        elif name in STUDIES:
            run_named_study(name, sets, out)
        else:
            run_command(name, out)
    plots.draw_finished(out, ROOT / "docs/images")


if __name__ == "__main__":
    main()
