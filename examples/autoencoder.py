r"""A neural scheme of the kind that 3GPP studies: a two-sided model of the strongest eigenvectors.

It also shows how to bring a network of your own. `fit` loads a checkpoint if there is one, and
otherwise trains and saves it. A training takes about 25 minutes on one core. The sizes
8, 14 and 30 bytes lie in 3GPP's three ranges of payload.

    gmmfb compare --scenario nr --snr-db 10 --max-rank 1 --metric sgcs --report-bytes 14 \
        --plugin examples/autoencoder.py --methods autoencoder,refined-y,nr-etype2-y \
        --combination 3 --parameter folder=checkpoints
"""

import hashlib
import itertools
import math
import sys
import time
from pathlib import Path

import numpy as np
import torch
from torch import nn

from gmmfb import Scheme

BATCH = 256
MOMENTUM = 0.95
OVERSAMPLING = (4, 2)  # Of the beams that can be steered to the boresight, along h and v.
MOST_EXAMPLES = 80_000


def strongest_beams(bands, layers=1):
    """Return the right singular vectors of (..., n_rx, n_tx), as (layers, ..., n_tx)."""
    left = np.linalg.eigh(bands @ bands.conj().mT)[1][..., ::-1][..., :layers]
    beams = np.moveaxis((left.conj().mT @ bands).conj(), -2, 0)
    beams = beams / np.maximum(np.linalg.norm(beams, axis=-1, keepdims=True), 1e-20)
    return torch.from_numpy(beams.astype(np.complex64))


def aligned(beams):
    """Fix the free phase of each subband of (samples, subbands, pol, h, v), so that they agree."""
    rows = beams.flatten(2)
    common = rows[:, rows.shape[1] // 2, None]
    for _ in range(3):
        rows = rows * torch.linalg.vecdot(rows, common).sgn()[..., None]
        common = rows.mean(dim=1, keepdim=True)
    # The last free phase makes the boresight's coefficient real, on the stronger polarisation.
    boresight = common.reshape(len(rows), beams.shape[2], -1).sum(dim=2)
    stronger = boresight.gather(1, boresight.abs().argmax(dim=1, keepdim=True))
    return (rows * stronger.sgn().conj()[..., None]).reshape(beams.shape)


def mirrored(beams):
    """Return other channels that are as likely, by a random choice of three symmetries."""
    flips = torch.rand(3) < 0.5
    if flips[0]:  # Left and right.
        beams = beams.flip(3)
    if flips[1]:  # Conjugation turns delays and angles round, and the flips turn them back.
        beams = beams.conj().flip(1, 3, 4)
    return beams.flip(2) if flips[2] else beams


class GatedUnit(nn.Module):
    """A perceptron over the last axis, in which one half of the hidden layer gates the other."""

    def __init__(self, size, hidden):
        super().__init__()
        self.up = nn.Linear(size, 2 * hidden)
        self.down = nn.Linear(hidden, size)

    def forward(self, values):
        """Map (..., size) to the same shape."""
        gate, signal = self.up(values).chunk(2, dim=-1)
        return self.down(nn.functional.silu(gate) * signal)


class MixerBlock(nn.Module):
    """Mixes over the subbands, and then over the features."""

    def __init__(self, subbands, width):
        super().__init__()
        self.norms = nn.ModuleList(nn.LayerNorm(width) for _ in range(2))
        self.over_band = GatedUnit(subbands, 16)
        self.over_features = GatedUnit(width, 3 * width // 2)

    def forward(self, values):
        """Map (samples, subbands, width) to the same shape."""
        values = values + self.over_band(self.norms[0](values).mT.contiguous()).mT
        return values + self.over_features(self.norms[1](values))


class Network(nn.Module):
    """The two ends. Between them are `codes` values of 2 bits."""

    def __init__(self, shape, width, codes):
        super().__init__()
        self.shape = shape
        subbands, parts = shape[0], 2 * math.prod(shape[1:])

        def blocks():
            return [MixerBlock(subbands, width), MixerBlock(subbands, width), nn.LayerNorm(width)]

        self.encoder = nn.Sequential(
            nn.Linear(parts, width), *blocks(), nn.Flatten(), nn.Linear(subbands * width, codes)
        )
        self.decoder = nn.Sequential(
            nn.Linear(codes, subbands * width),
            nn.Unflatten(1, (subbands, width)),
            *blocks(),
            nn.Linear(width, parts),
        )

    def encode(self, beams):
        """Return codes from 0 to 3. The gradient passes their rounding by."""
        parts = torch.view_as_real(aligned(beams)).flatten(2) * math.prod(self.shape[1:]) ** 0.5
        soft = 4 * torch.sigmoid(self.encoder(parts)) - 0.5
        return soft + (soft.round().clamp(0, 3) - soft).detach()

    def decode(self, codes):
        """Return beams (samples, subbands, pol, h, v), of power 1 in each subband."""
        parts = nn.functional.normalize(self.decoder(codes - 1.5), dim=-1)
        return torch.view_as_complex(parts.reshape(len(codes), *self.shape, 2))


class Muon(torch.optim.Optimizer):
    """Momentum whose steps are made nearly orthogonal, in single precision.

    PyTorch's own works in bfloat16. On a processor without that type it doubles the training time.
    """

    def __init__(self, matrices, lr, weight_decay):
        super().__init__(matrices, {"lr": lr, "weight_decay": weight_decay})

    @torch.no_grad()
    def step(self):
        """Move each matrix against its gradient."""
        [group] = self.param_groups
        for matrix in group["params"]:
            momentum = self.state[matrix].setdefault("momentum", torch.zeros_like(matrix))
            momentum.lerp_(matrix.grad, 1 - MOMENTUM)
            direction = matrix.grad.lerp(momentum, MOMENTUM)
            is_tall = len(matrix) > matrix.shape[1]
            wide = (direction.T if is_tall else direction) / (direction.norm() + 1e-12)
            # Newton-Schulz iterations bring all singular values near 1.
            for _ in range(5):
                gram = wide @ wide.T
                wide = 3.4445 * wide + (2.0315 * gram @ gram - 4.775 * gram) @ wide
            # This scale gives a step the size of Adam's, so both can have one learning rate.
            update = 0.2 * max(matrix.shape) ** 0.5 * (wide.T if is_tall else wide)
            matrix -= group["lr"] * (update + group["weight_decay"] * matrix)


def train(network, examples, steps):
    """Raise the mean SGCS: with Muon for the large matrices, and Adam for all else."""
    large = [one for one in network.parameters() if one.ndim == 2 and min(one.shape) > 16]
    others = [one for one in network.parameters() if not any(one is other for other in large)]
    optimisers = [
        Muon(large, 3e-3, weight_decay=0.1),
        torch.optim.AdamW(others, 3e-3, weight_decay=0),
    ]

    def share_of_rate(step):
        return min((step + 1) / 50, 1, 1.5 * (1 - step / steps))

    schedules = [torch.optim.lr_scheduler.LambdaLR(one, share_of_rate) for one in optimisers]
    started = time.monotonic()
    for step in range(1, steps + 1):
        drawn = examples[torch.randint(len(examples), (BATCH,))]
        batch = torch.cat([mirrored(part) for part in drawn.chunk(8)])
        decoded = network.decode(network.encode(batch))
        sgcs = torch.linalg.vecdot(batch.flatten(2), decoded.flatten(2)).abs().square().mean()
        network.zero_grad()
        (-sgcs).backward()
        for stepper in (*optimisers, *schedules):
            stepper.step()
        if step % 250 == 0:
            minutes = (time.monotonic() - started) * (steps / step - 1) / 60
            line = f"Step {step} of {steps}: SGCS {sgcs.item():.3f}, {minutes:.0f} min left"
            print(line, file=sys.stderr)
    network.zero_grad()


class Autoencoder(Scheme):
    """Sends `report_bytes` for each of `max_rank` layers: a beam's number, then codes of 2 bits.

    Args:
        report_bytes: of one layer.
        max_rank: the layers, which share one network.
        width: of the network.
        steps: of its training.
        folder: for checkpoints. Without one, every run trains anew.
    """

    name = "autoencoder"
    label = "Autoencoder"
    is_stateless = True
    scales_with_snr = True

    def __init__(self, report_bytes=14, max_rank=1, width=96, steps=10_000, folder=None):
        self.report_bytes = report_bytes
        self.max_rank = max_rank
        self.width = width
        self.steps = steps
        self.folder = folder

    def _on_panel(self, beams):
        """Arrange the last axis as (pol, h, v)."""
        return beams[..., self.ports].unflatten(-1, self.network.shape[1:])

    def _steered(self, beams):
        """Turn each sample's strongest beam to the boresight. Also return that beam's number."""
        rows = beams.flatten(3).flatten(1, 2)
        powers = [(part @ self.grid.mH).abs().square().sum(dim=1) for part in rows.split(1024)]
        numbers = torch.cat(powers).argmax(dim=1)
        return beams * self.grid[numbers].conj().reshape(-1, 1, 1, *beams.shape[3:]), numbers

    def _examples(self, bands):
        """Return the steered beams of all antennas of each terminal, and of each pair of them."""
        pairs = list(itertools.combinations(range(bands.shape[2]), 2))
        subsets = [slice(None), *pairs[: MOST_EXAMPLES // len(bands)]]
        beams = torch.cat([strongest_beams(bands[:, :, subset])[0] for subset in subsets])
        return self._steered(self._on_panel(beams))[0]

    def fit(self, training):
        """Load the checkpoint for these channels and settings, or train the network and save it."""
        n_h, n_v, n_pol = (*training.array, 1)[:3]
        sizes = {"p": n_pol, "h": n_h, "v": n_v}
        order = training.element_order
        numbers = np.arange(n_pol * n_h * n_v).reshape([sizes[axis] for axis in order])
        self.ports = torch.from_numpy(
            numbers.transpose([order.index(one) for one in "phv"]).flatten()
        )
        along_h, along_v = (
            torch.fft.fft(torch.eye(factor * size))[:, :size]
            for size, factor in zip((n_h, n_v), OVERSAMPLING, strict=True)
        )
        self.grid = torch.kron(along_h.contiguous(), along_v.contiguous())
        self.beam_bits = math.ceil(math.log2(len(self.grid)))
        self.codes = (8 * self.report_bytes - self.beam_bits) // 2

        torch.manual_seed(training.seed)
        bands = training.train_bands
        self.network = Network((bands.shape[1], n_pol, n_h, n_v), self.width, self.codes)
        digest = hashlib.sha256(bands[:100].tobytes()).hexdigest()[:8]
        name = f"{self.report_bytes}-bytes-{self.width}-{self.steps}-{training.seed}-{digest}.pt"
        path = self.folder and Path(self.folder) / name
        if path and path.exists():
            self.network.load_state_dict(torch.load(path))
            return
        train(self.network, self._examples(bands), self.steps)
        if path:
            path.parent.mkdir(parents=True, exist_ok=True)
            torch.save(self.network.state_dict(), path)

    @torch.no_grad()
    def encode_many(self, channels):
        """Run the encoder on each layer of many terminals, and pack the results."""
        beams = self._on_panel(strongest_beams(channels, self.max_rank).swapaxes(0, 1))
        steered, numbers = self._steered(beams.flatten(0, 1))
        codes = self.network.encode(steered).round().int()
        layers = [
            f"{number:0{self.beam_bits}b}" + "".join(f"{code:02b}" for code in of_layer)
            for number, of_layer in zip(numbers.tolist(), codes.tolist(), strict=True)
        ]
        return ["".join(of_terminal) for of_terminal in np.reshape(layers, beams.shape[:2])]

    def encode(self, channel):
        """Make one report."""
        return self.encode_many(channel[None])[0]

    @torch.no_grad()
    def decode(self, body):
        """Run the decoder, steer its beams back, and make the layers orthonormal."""
        bits = torch.tensor(list(map(int, body))).reshape(-1, self.beam_bits + 2 * self.codes)
        numbers = bits[:, : self.beam_bits] @ 2 ** torch.arange(self.beam_bits).flip(0)
        codes = 2 * bits[:, self.beam_bits :: 2] + bits[:, self.beam_bits + 1 :: 2]
        beams = self.network.decode(codes.float()).flatten(3) * self.grid[numbers, None, None]
        precoders = beams.flatten(2)[..., self.ports.argsort()].permute(1, 2, 0)
        return torch.linalg.qr(precoders).Q.numpy() / len(bits) ** 0.5

    def parameter_count(self):
        """Count the encoder alone, since the decoder stays at the base station."""
        return sum(weight.numel() for weight in self.network.encoder.parameters())

    def download_bytes(self):
        """Count the encoder's weights in single precision."""
        return 4 * self.parameter_count()

    def encode_flops(self):
        """Count the encoder's products, nearly all of which are made once for each subband."""
        last = self.network.encoder[-1].weight.numel()
        return 2 * self.max_rank * ((self.parameter_count() - last) * self.network.shape[0] + last)
