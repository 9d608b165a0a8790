r"""A feedback scheme of one's own: the principal components (PCA) of the strongest eigenvector.

gmmfb compare --scenario nr --snr-db 10 --max-rank 1 --metric sgcs --plugin examples/pca.py \
        --methods pca,nr-etype2-y --parameter size=8,16,32 --combination 1,3
"""

import numpy as np

from gmmfb import Scheme


def strongest_beams(bands):
    """Return the strongest right singular vectors of (..., subbands, n_rx, n_tx), as one row."""
    beams = np.linalg.svd(bands, full_matrices=False)[2][..., 0, :].conj()
    # Each subband's phase is free. Equal phases at the first port make the subbands alike.
    beams *= np.exp(-1j * np.angle(beams[..., :1]))
    return beams.reshape(*bands.shape[:-3], -1)


class Pca(Scheme):
    """Sends `size` principal components, with `part_bits` for each real and imaginary part."""

    name = "pca"
    label = "PCA"

    def __init__(self, size=16, part_bits=3):
        self.size = size
        self.part_bits = part_bits

    def fit(self, training):
        """Learn the components, and a step that spreads each one's levels over +-2.4 deviations."""
        rows = strongest_beams(training.train_bands)
        self.n_tx = training.train_bands.shape[-1]
        self.basis = np.linalg.eigh(rows.conj().T @ rows)[1][:, ::-1][:, : self.size].copy()
        deviations = np.sqrt(np.mean((rows @ self.basis).view(np.float32) ** 2, axis=0))
        self.steps = 4.8 * deviations / 2**self.part_bits

    def encode(self, channel):
        """Quantise the channel's components."""
        parts = (strongest_beams(channel) @ self.basis).astype(np.complex64).view(np.float32)
        levels = np.floor(parts / self.steps + 2**self.part_bits / 2)
        return "".join(
            f"{level:0{self.part_bits}b}"
            for level in levels.clip(0, 2**self.part_bits - 1).astype(int)
        )

    def decode(self, body):
        """Rebuild a beam of power 1 for each subband."""
        levels = [
            int(body[at : at + self.part_bits], 2) for at in range(0, len(body), self.part_bits)
        ]
        parts = (np.array(levels) + 0.5 - 2**self.part_bits / 2) * self.steps
        beams = (parts.view(complex) @ self.basis.conj().T).reshape(-1, self.n_tx, 1)
        return beams / np.linalg.norm(beams, axis=1, keepdims=True)
