"""Add a refinement to a model: make stacks from its uplink, learn from them, measure the result."""

import time
from dataclasses import replace
from functools import partial

import numpy as np

from bs_server.design.model import MODEL_ID_LENGTH, FeedbackModel
from bs_server.design.refinement_tables import learn_refinement
from common.gmm.scoring import Scorer
from common.mimo.pilots import noise_variance, observe
from common.mimo.rates import capacity_from_gains, channel_gains
from common.parallel import blocks, parallel_map
from common.protocol.index import MOST_REPORT_BYTES, index_size
from common.protocol.messages import Refining
from common.protocol.refinement import pack_refinement
from common.refine.rotations import rotated
from common.refine.search import Search
from common.refine.stacks import Use, layer_stacks
from common.types import Complex, Integers

_MOST_SAMPLES = 20_000  # More bands gain nothing,
_MOST_GRAM_ELEMENTS = 2**25  # and each one's (n_tx, n_tx) Gram matrix is held in memory.
_BLOCK = 128

_SHARED_LAYERS = 2  # A terminal that shares a slot gets no more.
_CAPACITY_SHARE = 0.99  # One that is served alone gets the layers that hold this much.
_LAYER_SAMPLES = 200

# The error is measured at these numbers of bytes after the index, and interpolated between them.
_MEASURED_SIZES = (1, 7, 25, 126)
_MEASURED_REPORTS = 24
_ERROR_RANGE = (1e-4, 0.99)  # Neither the known nor the unknown part of a report may vanish.


def _default_layers(bands: Complex, use: Use, snr_db: float) -> int:
    gains = channel_gains(bands)
    rank = gains.shape[-1]
    if use == "multi-user":
        return min(_SHARED_LAYERS, rank)
    noise = noise_variance(snr_db)
    rates = [capacity_from_gains(gains[..., :count], noise).mean() for count in range(1, rank + 1)]
    return int(np.searchsorted(rates, _CAPACITY_SHARE * rates[-1])) + 1


def _training_reports(
    model: FeedbackModel, bands: Complex, use: Use, layers: int, rng: np.random.Generator
) -> tuple[Complex, Integers]:
    """Return each band's stack, and the index that it is sent with. The SNRs take turns."""
    gmm = model.gmm
    stacks = np.empty((len(bands), bands.shape[1], layers, gmm.n_tx), np.complex64)
    indices = np.empty(len(bands), int)
    for level, snr_db in enumerate(model.snr_db[: len(bands)]):
        turn = slice(level, None, len(model.snr_db))
        noise = noise_variance(snr_db)
        observations = observe(bands[turn], gmm.pilots, snr_db, rng)
        indices[turn] = Scorer(gmm.observed(), noise).best(observations)
        to_stacks = partial(layer_stacks, use=use, layers=layers, noise_variance=noise)
        parts = [bands[turn][block] for block in blocks(len(observations), _BLOCK)]
        stacks[turn] = np.concatenate(parallel_map(to_stacks, parts))
    return stacks, indices


def _mean_error(search: Search, stacks: Complex, indices: Integers, size: int) -> float:
    """Return the share of a stack's energy that `size` bytes miss, at the best rotation."""
    errors = []
    for stack, index in zip(stacks, indices.tolist(), strict=True):
        decoded = search.refinement.stack(index, search.encode(stack, index, size))
        overlap = np.vdot(decoded, rotated(stack, decoded)).real
        # A stack has mean |x|^2 = 1, so its energy is its size.
        explained = overlap**2 / (np.vdot(decoded, decoded).real * stack.size + 1e-30)
        errors.append(float(np.clip(1 - explained, *_ERROR_RANGE)))
    return float(np.mean(errors))


def with_refinement(
    model: FeedbackModel, bands: Complex, use: Use, layers: int | None, rng: np.random.Generator
) -> FeedbackModel:
    """Return the model with a refinement.

    Args:
        model: one that has been fitted for the index.
        bands: its uplink channels, (samples, subbands, n_rx, n_tx).
        use: `single-user` or `multi-user`.
        layers: how many a report describes; None chooses by `use`.
        rng: for the choice of samples and the pilots' noise.
    """
    started = time.perf_counter()
    gmm = model.gmm
    count = min(_MOST_SAMPLES, _MOST_GRAM_ELEMENTS // gmm.n_tx**2)
    bands = bands[rng.permutation(len(bands))[:count]]
    layers = layers or _default_layers(bands[:_LAYER_SAMPLES], use, model.snr_db[-1])
    stacks, indices = _training_reports(model, bands, use, layers, rng)

    # Learn on all but a few stacks, and measure the error on those.
    held_out = min(_MEASURED_REPORTS, len(bands) // 2)
    refinement = learn_refinement(stacks[held_out:], indices[held_out:], 2**gmm.bits, use)
    search = Search(refinement)
    errors = [
        _mean_error(search, stacks[:held_out], indices[:held_out], size) for size in _MEASURED_SIZES
    ]

    as_served = replace(refinement, model="0" * MODEL_ID_LENGTH)
    refining = Refining(
        use=use,
        layers=layers,
        download_bytes=len(pack_refinement(as_served)),
        report_bytes=[
            min(size + index_size(gmm.bits), MOST_REPORT_BYTES) for size in _MEASURED_SIZES
        ],
        errors=errors,
        fit_seconds=round(time.perf_counter() - started, 2),
    )
    seconds = round(model.description.fit_seconds + refining.fit_seconds, 2)
    description = model.description.model_copy(
        update={"refinement": refining, "fit_seconds": seconds}
    )
    return replace(model, description=description, refinement=refinement)
