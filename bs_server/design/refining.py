"""Add a refinement to a model: make stacks from its uplink, learn from them, measure the result."""

import time
from dataclasses import replace
from functools import partial

import numpy as np

from bs_server.design.model import MODEL_ID_LENGTH, FeedbackModel
from bs_server.design.prior import fit_prior
from bs_server.design.refinement_tables import Lesson, Outline, learn_refinement
from bs_server.design.scheduling.beliefs import ERROR_RANGE, SHARED_LAYERS
from common.gmm.scoring import gmm_scorer
from common.link.names import MOST_LAYERS, Use
from common.mimo.antennas import Panel, beam_grid
from common.mimo.estimator import WienerEstimator, suits_pilots
from common.mimo.hermitian import adjoint, times
from common.mimo.pilots import noise_variance, observe
from common.mimo.rates import capacity_from_gains, channel_gains
from common.parallel import blocks, parallel_map
from common.protocol.index import MOST_REPORT_BYTES, index_size
from common.protocol.messages import Refining
from common.protocol.refinement import pack_refinement
from common.refine.constants import PHASE_STEPS
from common.refine.rotations import rotated
from common.refine.search import Search
from common.refine.stacks import as_stacks, weighted_layers
from common.types import Complex, Integers

_MOST_SAMPLES = 20_000  # More bands gain nothing,
_MOST_GRAM_ELEMENTS = 2**25  # and each one's (n_tx, n_tx) Gram matrix is held in memory.
_BLOCK = 128

# Twice loses 0.003 in SGCS, and four times gains as much for twice the download.
_STEERING_OVERSAMPLING = 3

_CAPACITY_SHARE = 0.99  # A terminal that is served alone gets the layers that hold this much.
_LAYER_SAMPLES = 200

# The error is measured at these numbers of bytes after the index, and interpolated between them.
_MEASURED_SIZES = (1, 7, 25, 126)
_MEASURED_REPORTS = 24
# So is the error that a noisy estimate adds, at these SNRs.
_MEASURED_SNRS_DB = (-30, -20, -15, -10, -5, 0, 10, 30)


def _default_layers(model: FeedbackModel, bands: Complex, use: Use) -> int:
    gains = channel_gains(bands)
    rank = gains.shape[-1]
    if use == "multi-user":
        return min(SHARED_LAYERS, rank)
    if model.link == "nr":  # Each report chooses its own rank, up to this.
        return min(MOST_LAYERS, rank)
    noise = noise_variance(model.snr_db[-1])
    rates = [capacity_from_gains(gains[..., :count], noise).mean() for count in range(1, rank + 1)]
    return int(np.searchsorted(rates, _CAPACITY_SHARE * rates[-1])) + 1


def _steering_phases(model: FeedbackModel) -> Integers:
    """Return the phases of an oversampled DFT grid, alike on both polarisations; or of one beam."""
    panel = Panel.of(model.description.array, model.description.element_order)
    _, n_h, n_v = panel.shape
    counts = [1, 1, 1]
    if model.link == "nr":  # Format 1 has no steering.
        counts[1:] = [_STEERING_OVERSAMPLING * size if size > 1 else 1 for size in (n_h, n_v)]
    turns = np.angle(beam_grid(panel, counts).T) / (2 * np.pi)
    return np.rint(PHASE_STEPS * turns).astype(np.int64) % PHASE_STEPS


def _lesson(
    model: FeedbackModel, bands: Complex, use: Use, layers: int, rng: np.random.Generator
) -> Lesson:
    """Work out each band's weighted layers and index. The model's SNRs take turns."""
    gmm = model.gmm
    noise_variances = np.empty(len(bands))
    rows = np.empty((len(bands), bands.shape[1], layers, gmm.n_tx), np.complex64)
    indices = np.empty(len(bands), int)
    for level, snr_db in enumerate(model.snr_db[: len(bands)]):
        turn = slice(level, None, len(model.snr_db))
        noise_variances[turn] = noise = noise_variance(snr_db)
        observations = observe(bands[turn], gmm.pilots, snr_db, rng)
        indices[turn] = gmm_scorer(gmm, noise).best(observations)
        weigh = partial(
            weighted_layers, use=use, link=model.link, layers=layers, noise_variance=noise
        )
        parts = [bands[turn][block] for block in blocks(len(observations), _BLOCK)]
        rows[turn] = np.concatenate(parallel_map(weigh, parts))
    return Lesson(bands, noise_variances, rows, indices)


def _missed_share(stack: Complex, decoded: Complex) -> float:
    """Return the share of a stack's energy that `decoded` misses, however it is rotated."""
    overlap = np.vdot(decoded, rotated(stack, decoded)).real
    # A stack has mean |x|^2 = 1, so its energy is its size.
    explained = overlap**2 / (np.vdot(decoded, decoded).real * stack.size + 1e-30)
    return float(np.clip(1 - explained, *ERROR_RANGE))


def _coding_error(search: Search, lesson: Lesson, size: int) -> float:
    """Return the mean share of a stack that `size` bytes miss."""
    errors = []
    for band, noise, rows, index in zip(*lesson, strict=True):
        decoded = search.refinement.stack(index, search.encode_band(band, noise, index, size))
        errors.append(_missed_share(as_stacks(rows, decoded.shape[1]), decoded))
    return float(np.mean(errors))


def _estimation_error(
    estimator: WienerEstimator,
    pilots: Complex,
    bands: Complex,
    snr_db: float,
    rng: np.random.Generator,
) -> float:
    """Return the mean share of a channel's shared layers that its estimate at `snr_db` misses."""
    n_rx, n_tx = bands.shape[2:]
    noise = noise_variance(snr_db)
    estimates = estimator.estimate(observe(bands, pilots, snr_db, rng), noise)
    layers = min(SHARED_LAYERS, n_rx, n_tx)
    true_stacks, estimated_stacks = (
        as_stacks(weighted_layers(channels, "multi-user", "nr", layers, noise), layers)
        for channels in (bands, estimates)
    )
    return float(np.mean(list(map(_missed_share, true_stacks, estimated_stacks))))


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
    prior = fit_prior(bands)
    count = min(_MOST_SAMPLES, _MOST_GRAM_ELEMENTS // gmm.n_tx**2)
    bands = bands[rng.permutation(len(bands))[:count]]
    layers = layers or _default_layers(model, bands[:_LAYER_SAMPLES], use)
    ranks = range(1, layers + 1) if model.link == "nr" else [layers]
    outline = Outline(use, model.link, ranks, 2**gmm.bits, _steering_phases(model))
    # On the cell's beams a terminal estimates, and so reports, only the part along them.
    pilots = gmm.pilots if suits_pilots(prior, gmm.pilots) else np.eye(gmm.n_tx)
    whole_bands = bands[:_MEASURED_REPORTS]
    if pilots.shape[1] < gmm.n_tx:
        bands = times(bands, (pilots @ adjoint(pilots)).astype(np.complex64))
    lesson = _lesson(model, bands, use, layers, rng)

    # Learn on all but a few bands, and measure the errors on those.
    held_out = lesson.part(slice(min(_MEASURED_REPORTS, len(bands) // 2)))
    refinement = learn_refinement(lesson.part(slice(len(held_out.bands), None)), outline)
    refinement = replace(refinement, prior=prior)
    search = Search(refinement)
    estimator = WienerEstimator(prior, pilots)
    as_served = replace(refinement, model="0" * MODEL_ID_LENGTH)
    refining = Refining(
        use=use,
        layers=layers,
        download_bytes=len(pack_refinement(as_served)),
        report_bytes=[
            min(size + index_size(gmm.bits), MOST_REPORT_BYTES) for size in _MEASURED_SIZES
        ],
        errors=[_coding_error(search, held_out, size) for size in _MEASURED_SIZES],
        estimation_snr_db=list(_MEASURED_SNRS_DB),
        estimation_errors=[
            _estimation_error(estimator, pilots, whole_bands, snr_db, rng)
            for snr_db in _MEASURED_SNRS_DB
        ],
        fit_seconds=round(time.perf_counter() - started, 2),
    )
    seconds = round(model.description.fit_seconds + refining.fit_seconds, 2)
    description = model.description.model_copy(
        update={"refinement": refining, "fit_seconds": seconds}
    )
    return replace(model, description=description, refinement=refinement)
