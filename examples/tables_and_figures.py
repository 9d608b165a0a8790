"""From a scheme with memory to a paper's table and three figures, in a minute or two.

    python examples/tables_and_figures.py FOLDER

It is also a plug-in: `gmmfb compare --plugin examples/tables_and_figures.py --methods tracker`.
"""

import sys
from pathlib import Path

import numpy as np

from common import generate_channels
from common.types import Complex
from gmmfb import Scheme, SchemeTraining, compare


class Tracker(Scheme):
    """Delta modulation of one beam for the whole band: two bits for each of `size` directions."""

    name = "tracker"
    label = "Tracker"
    remembers = True

    def __init__(self, size: int = 16) -> None:
        self.size = size

    def fit(self, training: SchemeTraining) -> None:
        """Keep the directions that hold most of the cell's power."""
        rows = training.train_bands.reshape(-1, training.train_bands.shape[-1])
        self.basis = np.linalg.eigh(rows.conj().T @ rows)[1][:, -self.size :]
        self.beam = np.zeros(self.size, complex)
        self.steps = 0

    def encode(self, channel: Complex) -> str:
        """Send the signs of what the beam lacks, and step as the base station will."""
        rows = channel.reshape(-1, channel.shape[-1]) @ self.basis
        best = np.linalg.eigh(rows.conj().T @ rows)[1][:, -1]
        # A beam's phase is free, so take the one that needs the least change.
        best = best * np.exp(1j * np.angle(best.conj() @ self.beam))
        body = "".join("01"[int(part > 0)] for part in (best - self.beam).view(float))
        self.decode(body)
        return body

    def decode(self, body: str) -> Complex:
        """Step along the signs. The first steps are long, to find the beam quickly."""
        self.steps += 1
        signs = np.array([2.0 * int(bit) - 1 for bit in body]).view(complex)
        self.beam = self.beam + max(0.6 / self.steps, 0.12) * signs / np.linalg.norm(signs)
        precoder = self.basis @ self.beam
        return (precoder / np.linalg.norm(precoder))[None, :, None]


def main(folder: Path) -> None:
    """Compare it with NR's codebooks and with differential reports, and save the results."""
    rng = np.random.default_rng(0)
    uplink = generate_channels(2000, rng, array=(8, 2, 2), subbands=13).uplink
    tracks = generate_channels(100, rng, array=(8, 2, 2), subbands=13, slots=20).downlink
    results = compare(
        uplink,
        tracks,
        array="8x2x2",
        methods=[Tracker(), "nr-type1-y", "nr-etype2-y", "differential-y"],
        parameters={"size": [8, 16]},
        combination=[1, 3, 6],
        report_bytes=[8, 14, 30],
        max_rank=1,
        link="nr",
        snr_db=-5,
        warm_up=10,
    )
    print(results)
    folder.mkdir(parents=True, exist_ok=True)
    results.save_table(folder / "table.tex")
    results.figure("throughput").savefig(folder / "throughput.pdf")
    results.figure("throughput", lead=True).savefig(folder / "lead.pdf")
    results.figure("sgcs").savefig(folder / "sgcs.pdf")


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "results/tracker"))
