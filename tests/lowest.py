"""Install the oldest dependencies that are allowed, and run a short demo and comparison on them."""

import subprocess
import tempfile
import tomllib
import venv
from pathlib import Path

ROOT = Path(__file__).parents[1]
CELL = "--array 2x1x2 --rx 2 --subbands 3 --bits 3 --train-samples 400 --eval-samples 60"


def main():
    allowed = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    with tempfile.TemporaryDirectory() as scratch:
        venv.create(scratch, with_pip=True)
        tools, oldest = Path(scratch) / "bin", [one.replace(">=", "==") for one in allowed]
        subprocess.run(
            [tools / "pip", "install", "--quiet", "--no-compile", ROOT, *oldest], check=True
        )
        for command in (f"demo {CELL} --report-bytes 8", f"compare {CELL} --plot bits.png"):
            subprocess.run([tools / "gmmfb", *command.split()], cwd=scratch, check=True)


if __name__ == "__main__":
    main()
