"""Learn a refinement from uplink channels: the beams' components, the band's, then the code.

`docs/refined.md` says how the constants were chosen.
"""

import time
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from bs_server.design.model import FeedbackModel
from common.gmm.scoring import Scorer
from common.mimo.hermitian import adjoint, flatten, strongest_eigen
from common.mimo.pilots import noise_variance, observe
from common.mimo.rates import capacity_from_gains, channel_gains
from common.parallel import blocks, parallel_map
from common.protocol.index import MOST_REPORT_BYTES, index_size
from common.protocol.messages import Refining
from common.protocol.refinement import pack_refinement
from common.refine.constants import CLASSES, MAGNITUDES, TOTAL, UNIT_CLASS
from common.refine.refinement import (
    Refinement,
    along_band,
    parts,
    unit_columns,
)
from common.refine.rotations import rotated, smoothed, triangular
from common.refine.search import BeamScorer, Search
from common.refine.stacks import Use, layer_stacks
from common.types import Complex, Integers, Real

_MOST_COMPONENTS, _BASIS_BYTES, _SAMPLES_PER_COMPONENT, _ROUNDS = 64, 2**17 + 2**16, 30, 10
_MOST_SAMPLES, _GRAM_ELEMENTS, _BAND_SAMPLES = 20_000, 2**25, 3000
_CODED_SIZES, _CODED_REPORTS = (7, 13, 25, 13, 7, 50), 120
_MEASURED_SIZES, _MEASURED_REPORTS = (1, 7, 25, 126), 24
_BLOCK = 128


def _frequencies(weights: Real) -> Integers:
    """Whole numbers in proportion, that add up to the coder's total. Only a zero weight gets 0."""
    used = weights > 0
    spare = TOTAL - used.sum(axis=-1, keepdims=True)
    whole = (weights / weights.sum(axis=-1, keepdims=True) * spare).astype(np.int64) + used
    top = whole.argmax(axis=-1)[..., None] == np.arange(whole.shape[-1])
    return whole + top * (TOTAL - whole.sum(axis=-1, keepdims=True))


def _integer_basis(vectors: Complex) -> Integers:
    values = parts(vectors)
    return np.rint(127 * values / np.abs(values).max(axis=(-3, -1), keepdims=True)).astype(np.int64)


def _size_classes(variances: Real) -> Integers:
    return np.rint(2 * np.log2(np.clip(variances, 2.0**-30, 2.0**30))).astype(np.int64)


def _beam_components(
    stacks: Complex, indices: Integers, entries: int
) -> tuple[Real, Complex, Real, Integers]:
    """Eigenvalues, eigenvectors, weights given the index, and each stack's component.

    They start as the indices' clusters and pay for leaving them, so the index says much of them.
    """
    samples, _, layers, n_tx = stacks.shape
    count = max(
        min(_MOST_COMPONENTS, samples // _SAMPLES_PER_COMPONENT, _BASIS_BYTES // (2 * n_tx**2)), 1
    )
    rows = stacks.reshape(samples, -1, n_tx)
    grams = (
        np.concatenate(
            parallel_map(lambda at: adjoint(rows[at]) @ rows[at], blocks(samples, _BLOCK))
        )
        / rows.shape[1]
    )
    contexts = entries if entries * count <= 2**14 else 1
    labels = (indices + entries * np.arange(samples)) % count
    for _ in range(_ROUNDS):
        belongs = (labels == np.arange(count)[:, None]).astype(np.float32)
        sums = (belongs @ flatten(grams)).view(np.complex64).reshape(count, n_tx, n_tx)
        sizes = belongs.sum(axis=1)
        covariances = (sums + sums.sum(axis=0) / samples) / (sizes + 1)[:, None, None]
        values, vectors = strongest_eigen(covariances, n_tx)
        weights = np.tile(8 * (sizes + 1) / (samples + count), (contexts, 1))
        np.add.at(weights, (indices % contexts, labels), 1)
        values = np.maximum(values, 1e-4)
        scores = BeamScorer(values, vectors, layers)(grams) + np.log(weights)[indices % contexts]
        labels = scores.argmax(axis=1)
    return values, vectors, weights, labels


def _band_component(stacks: Complex, deviations: Real) -> tuple[Complex, Real, Real]:
    """The basis, and means and variances over `deviations`, for stacks in their own bases."""
    own = stacks.reshape(*stacks.shape[:2], -1)
    basis = strongest_eigen((own @ adjoint(own)).sum(axis=0), own.shape[1])[1]
    # With a real sum in each column, what the rotations made real stays so.
    basis = basis * np.exp(-1j * np.angle(basis.sum(axis=0))).astype(np.complex64)
    values = parts(along_band(adjoint(basis), stacks)) / deviations
    mean = values.mean(axis=0)
    mean *= mean**2 > (0.05 + 9 / len(values)) * values.var(axis=0)
    return basis, mean, ((values - mean) ** 2).mean(axis=0) + 1e-4


def _code(counts: Real) -> dict[str, Any]:
    """The tables of the code, from tallies of its symbols and a heavy-tailed guess."""
    deviation = np.exp2((np.arange(CLASSES) - UNIT_CLASS) / 4)[:, None]
    magnitude = np.arange(MAGNITUDES)
    guess = (1 + (magnitude / deviation) ** 2 / 6) ** -4.5 * np.where(magnitude, 2, 1)
    weights = counts + 200 * guess / guess.sum(axis=1, keepdims=True)
    frequencies = _frequencies(weights * (magnitude < 3 + 8 * deviation))
    shares = frequencies / TOTAL
    bits = (shares * ((magnitude > 0) - np.log2(np.maximum(shares, 1e-9)))).sum(axis=1)
    return {"frequencies": frequencies, "class_bits": np.rint(256 * bits).astype(np.int64)}


def _learn(stacks: Complex, indices: Integers, entries: int, use: Use) -> Refinement:
    """From stacks in random order, and the index that each would be sent with."""
    values, vectors, weights, labels = _beam_components(stacks, indices, entries)
    beam_bases, beam_classes = _integer_basis(vectors), _size_classes(values)
    beams, few = unit_columns(beam_bases), min(len(stacks), _BAND_SAMPLES)

    def in_own_basis(block: slice) -> Complex:
        return triangular(smoothed(stacks[block]) @ beams[labels[block], None])

    turned = np.concatenate(parallel_map(in_own_basis, blocks(few, _BLOCK)))
    deviations = np.exp2(beam_classes[labels[:few], None, None, :, None] / 4, dtype=np.float32)
    basis, means, variances = _band_component(turned, deviations)
    band_classes, counts = _size_classes(variances), np.zeros((CLASSES, MAGNITUDES))
    guess = Refinement(
        use=use,
        beam_bases=beam_bases,
        beam_classes=beam_classes,
        beam_frequencies=_frequencies(weights),
        band_basis=_integer_basis(basis),
        band_classes=band_classes,
        band_means=np.rint(16 * means / np.exp2(band_classes / 4))
        .clip(-32767, 32767)
        .astype(np.int64),
        **_code(counts),
    )
    search = Search(guess)
    for at, index in enumerate(indices[:_CODED_REPORTS].tolist()):
        further = search.encode(stacks[at], index, _CODED_SIZES[at % len(_CODED_SIZES)])
        _, plan, levels = guess.read(index, further)
        np.add.at(counts, (plan.classes, np.abs(levels)), 1)
    return replace(guess, **_code(counts))


def _error(search: Search, stack: Complex, index: int, size: int) -> float:
    decoded = search.refinement.stack(index, search.encode(stack, index, size))
    overlap = np.vdot(decoded, rotated(stack, decoded)).real ** 2
    return float(
        np.clip(1 - overlap / (np.vdot(decoded, decoded).real * stack.size + 1e-30), 1e-4, 0.99)
    )


def _default_layers(bands: Complex, use: Use, snr_db: float) -> int:
    gains = channel_gains(bands[:200])
    if use == "multi-user":
        return min(2, gains.shape[-1])
    counts = range(1, gains.shape[-1] + 1)
    rates = [
        capacity_from_gains(gains[..., :count], noise_variance(snr_db)).mean() for count in counts
    ]
    return int(np.searchsorted(rates, 0.99 * rates[-1])) + 1


def with_refinement(
    model: FeedbackModel, bands: Complex, use: Use, layers: int | None, rng: np.random.Generator
) -> FeedbackModel:
    """The model with a refinement, learned on its uplink `bands`. Its SNRs take turns at them."""
    started, gmm = time.perf_counter(), model.gmm
    chosen = rng.permutation(len(bands))[: min(_MOST_SAMPLES, _GRAM_ELEMENTS // gmm.n_tx**2)]
    layers = layers or _default_layers(bands[chosen[:200]], use, model.snr_db[-1])
    stacks, indices = (
        np.empty((len(chosen), bands.shape[1], layers, gmm.n_tx), np.complex64),
        np.empty_like(chosen),
    )
    for level, snr_db in enumerate(model.snr_db[: len(chosen)]):
        turn, noise = slice(level, None, len(model.snr_db)), noise_variance(snr_db)
        own = bands[chosen[turn]]
        indices[turn] = Scorer(gmm.observed(), noise).best(observe(own, gmm.pilots, snr_db, rng))
        of = partial(layer_stacks, use=use, layers=layers, noise_variance=noise)
        stacks[turn] = np.concatenate(
            parallel_map(of, (own[at] for at in blocks(len(own), _BLOCK)))
        )
    aside = min(_MEASURED_REPORTS, len(chosen) // 2)
    refinement = _learn(stacks[aside:], indices[aside:], 2**gmm.bits, use)
    search, held_out = Search(refinement), list(zip(stacks[:aside], indices.tolist(), strict=False))
    told = Refining(
        use=use,
        layers=layers,
        download_bytes=len(pack_refinement(replace(refinement, model="0" * 16))),
        report_bytes=[
            min(size + index_size(gmm.bits), MOST_REPORT_BYTES) for size in _MEASURED_SIZES
        ],
        errors=[
            float(np.mean([_error(search, *one, size) for one in held_out]))
            for size in _MEASURED_SIZES
        ],
        fit_seconds=round(time.perf_counter() - started, 2),
    )
    seconds = round(model.description.fit_seconds + told.fit_seconds, 2)
    description = model.description.model_copy(update={"refinement": told, "fit_seconds": seconds})
    return replace(model, description=description, refinement=refinement)
