r"""A template for a neural scheme: a small PyTorch autoencoder of the strongest eigenvectors.

It is not the state of the art, and eType II beats it. Put your own networks in its place.

    gmmfb compare --scenario nr --snr-db 10 --max-rank 1 --metric sgcs \
        --plugin examples/autoencoder.py --methods autoencoder,nr-etype2-y --combination 1,3
"""

import numpy as np
import torch
from torch import nn

from gmmfb import Scheme

BATCH = 256


def strongest_beams(bands):
    """Return the strongest right singular vectors of (..., subbands, n_rx, n_tx)."""
    beams = np.linalg.svd(bands, full_matrices=False)[2][..., 0, :].conj()
    # Each subband's phase is free. Align all to the centre subband, and that to its first port.
    centre = beams[..., beams.shape[-2] // 2, None, :]
    centre = centre * np.exp(-1j * np.angle(centre[..., :1]))
    aligned = beams * np.exp(1j * np.angle(np.vecdot(beams, centre)))[..., None]
    return torch.from_numpy(aligned.astype(np.complex64))


def network(inputs, width, outputs):
    """Make a perceptron with two hidden layers."""
    return nn.Sequential(
        nn.Linear(inputs, width),
        nn.GELU(),
        nn.Linear(width, width),
        nn.GELU(),
        nn.Linear(width, outputs),
    )


class Autoencoder(Scheme):
    """Sends `report_bytes` bytes, as four codes of 2 bits in each."""

    name = "autoencoder"
    label = "Autoencoder"

    def __init__(self, report_bytes=14, width=384, steps=6000):
        self.report_bytes = report_bytes
        self.width = width
        self.steps = steps

    def _codes(self, beams):
        """Return codes from 0 to 3. The gradient passes their rounding by."""
        inputs = torch.view_as_real(beams).flatten(-3) * self.shape[1] ** 0.5
        soft = 4 * torch.sigmoid(self.encoder(inputs)) - 0.5
        return soft + (soft.round().clamp(0, 3) - soft).detach()

    def _beams(self, codes):
        """Return beams (..., subbands, n_tx) of power 1."""
        parts = self.decoder(codes - 1.5).unflatten(-1, (*self.shape, 2))
        return torch.view_as_complex(parts / parts.norm(dim=(-2, -1), keepdim=True))

    def fit(self, training):
        """Train both networks for the mean SGCS on the uplink."""
        torch.manual_seed(training.seed)
        beams = strongest_beams(training.train_bands)
        self.shape = subbands, n_tx = beams.shape[1:]
        self.encoder = network(2 * subbands * n_tx, self.width, 4 * self.report_bytes)
        self.decoder = network(4 * self.report_bytes, self.width, 2 * subbands * n_tx)
        weights = [*self.encoder.parameters(), *self.decoder.parameters()]
        optimiser = torch.optim.AdamW(weights, weight_decay=0.3)
        schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 2e-3, total_steps=self.steps)
        for _ in range(self.steps):
            # The sum of two terminals' beams is a new example, which works against overfitting.
            first, second = beams[torch.randint(len(beams), (2, BATCH))]
            batch = first + 0.3 * torch.randn(BATCH, 1, 1, dtype=beams.dtype) * second
            batch = batch / torch.linalg.vector_norm(batch, dim=-1, keepdim=True)
            sgcs = torch.linalg.vecdot(batch, self._beams(self._codes(batch))).abs().square().mean()
            optimiser.zero_grad()
            (-sgcs).backward()
            optimiser.step()
            schedule.step()
        optimiser.zero_grad()

    @torch.no_grad()
    def encode(self, channel):
        """Run the encoder, and pack its codes."""
        return "".join(
            f"{code:02b}" for code in self._codes(strongest_beams(channel)).round().int().tolist()
        )

    @torch.no_grad()
    def decode(self, body):
        """Run the decoder."""
        codes = torch.tensor([float(int(body[at : at + 2], 2)) for at in range(0, len(body), 2)])
        return self._beams(codes).numpy()[..., None]

    def download_bytes(self):
        """Count the encoder alone, since the decoder stays at the base station."""
        return sum(weight.nbytes for weight in self.encoder.parameters())
