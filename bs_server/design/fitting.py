"""From uplink channels to a model. The service, the studies and the library all come here."""

import time
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bs_server.design.codebook import clusters_from_scores, single_entry
from bs_server.design.denoise import denoise
from bs_server.design.doubts import doubts_about_channels, doubts_about_result
from bs_server.design.model import FeedbackModel
from bs_server.design.paper import design_paper_scheme
from bs_server.design.refining import with_refinement
from bs_server.design.settings import (
    MOST_SUBBANDS,
    FitSettings,
    Scheme,
    check_fit_memory,
    check_settings,
)
from bs_server.design.training_set import Estimates, TrainingSet
from bs_server.design.tuned.training import design_tuned_scheme
from common.channels.grids import as_grid, bands_of, stacked, thinned, whole_terminals
from common.channels.scaling import unit_power
from common.errors import warn
from common.gmm.kronecker import Gmm
from common.mimo.antennas import Sizes
from common.mimo.pilots import noise_variance
from common.parallel import single_threaded_blas
from common.protocol.messages import ModelDescription, OperatingPoint
from common.protocol.wire import pack_gmm, unpack_gmm
from common.refine.stacks import Use
from common.types import Complex, Integers, Progress, Real, no_progress, part_of

_SCHEMES = {"gmm": design_paper_scheme, "tuned": design_tuned_scheme}
_SURVEYED = 40_000
_EXAMPLE_BYTES, _EXAMPLES_PER_INDEX = 2**24, (8, 256)
_MODEL_ID_BYTES = 16


def _survey(
    data: TrainingSet, gmm: Gmm, snr_db: Sequence[float], rng: np.random.Generator
) -> tuple[Real, Complex, Integers]:
    """Run the encoder on training channels: each index's share, and examples of its channels."""
    members = rng.permutation(len(data.channels))[:_SURVEYED]
    room = _EXAMPLE_BYTES // (data.entries * data.channels[0, 0].nbytes)
    most = int(np.clip(room, *_EXAMPLES_PER_INDEX))
    use, ids = np.empty((len(snr_db), data.entries)), np.full((len(snr_db), data.entries, most), -1)
    for level, snr in enumerate(snr_db):
        scores = data.scores(gmm, snr, members, rng)
        use[level] = np.bincount(scores.argmax(axis=1), minlength=data.entries) / len(members)
        for index, cluster in enumerate(clusters_from_scores(scores)):
            ids[level, index, : len(cluster.members)] = members[cluster.members[:most]]
    taken, positions = np.unique(ids[ids >= 0], return_inverse=True)
    ids[ids >= 0] = positions
    return use, data.channels[taken, taken % data.channels.shape[1]], ids.astype(np.int32)


@single_threaded_blas()
def fit_checked(whole: Complex, settings: FitSettings, progress: Progress) -> FeedbackModel:
    """`fit`, for a grid and settings from `check_settings`. The caller shows the warnings."""
    started, rng = time.perf_counter(), np.random.default_rng([settings.seed, 1])
    check_fit_memory(whole.shape, settings)
    grid = whole_terminals(unit_power(whole if settings.refine else thinned(whole, MOST_SUBBANDS)))
    doubts = doubts_about_channels(grid, settings.panel)
    estimates, done, until = None, 0.02, 0.75 if settings.refine else 0.95
    if settings.estimation_snr_db is not None:
        # The noise has a share in the set's unit power. Scale so that the channels alone have it.
        noise, done = noise_variance(settings.estimation_snr_db), 0.4
        noisy = grid * np.float32((1 + noise) ** 0.5)
        estimates = Estimates(bands_of(thinned(noisy, MOST_SUBBANDS)), noise)
        clean = denoise(stacked(bands_of(noisy)), noise, rng, part_of(progress, 0, done))
        grid = clean.reshape(grid.shape)
    data = TrainingSet(thinned(grid, MOST_SUBBANDS), 2**settings.bits, rng, estimates)
    design = _SCHEMES[settings.scheme](data, settings, part_of(progress, done, until))
    # From here on use the GMM as the wire rounds it, so that the library and a terminal agree.
    seen = data.channels[:: 1 + len(data.channels) // 2000] @ design.gmm.pilots
    power = float(f"{np.mean(np.abs(seen) ** 2):.3g}")
    payload = pack_gmm(replace(design.gmm, snr_db=settings.snr_db, pilot_power=power))
    gmm = unpack_gmm(payload)
    use, examples, example_ids = _survey(data, gmm, settings.snr_db, rng)
    blind = [single_entry(data.channels, noise_variance(snr), data.kept) for snr in settings.snr_db]
    points = [
        OperatingPoint(
            snr_db=snr,
            expected_nse=nse.mean(),
            margin=2 * nse.std(ddof=1) / len(nse) ** 0.5 if len(nse) > 1 else None,
            no_feedback_nse=data.check_entry(blind[level], snr).mean(),
            index_use=use[level].tolist(),
        )
        for level, (snr, nse) in enumerate(zip(settings.snr_db, design.held_out_nse, strict=True))
    ]
    description = ModelDescription(
        scheme=settings.scheme,
        bits=settings.bits,
        pilots=gmm.pilots.shape[1],
        n_rx=gmm.n_rx,
        n_tx=gmm.n_tx,
        array=settings.panel.sizes,
        element_order=settings.panel.order,
        subbands=whole.shape[2],
        training_terminals=data.terminals,
        held_out_terminals=len(data.held_out) // data.slots,
        training_samples=len(data.channels) * whole.shape[2],
        held_out_samples=len(data.held_out) * whole.shape[2],
        download_bytes=len(payload) + _MODEL_ID_BYTES,
        fit_seconds=round(time.perf_counter() - started, 2),
        operating_points=points,
    )
    description.warnings = doubts + doubts_about_result(description)
    codebooks = np.array(design.codebooks)
    model = FeedbackModel(gmm, description, codebooks, np.array(blind), examples, example_ids)
    if settings.refine:
        model = with_refinement(model, bands_of(grid), settings.refine, settings.layers, rng)
    progress(1)
    return model


def fit(
    channels: Complex,
    *,
    scheme: Scheme = "gmm",
    bits: int = 6,
    pilots: int | Complex | None = None,
    snr_db: float | Sequence[float] = 0.0,
    array: Sizes | None = None,
    element_order: str | None = None,
    seed: int = 0,
    fixed_pilots: bool = False,
    rx_bits: int | None = None,
    estimation_snr_db: float | None = None,
    refine: Use | None = None,
    layers: int | None = None,
    progress: Progress = no_progress,
) -> FeedbackModel:
    """Fit a GMM and its precoder codebooks to uplink channels.

    Each of the description's `warnings` is also raised as a `GmmFeedbackWarning`.

    Args:
        channels: (samples, n_rx, n_tx), (terminals, subbands, n_rx, n_tx) or (terminals, slots,
            subbands, n_rx, n_tx); transposed into the downlink orientation, at any scale.
        scheme: `gmm` is the paper's; `tuned` trains the GMM and the pilots for rate.
        bits: B. The GMM has 2^B components.
        pilots: a count, by default 8 or n_tx if that is fewer; or a matrix (n_tx, n_p) to keep.
        snr_db: one SNR or several. There is one GMM, and one codebook per SNR.
        array: (n_h, n_v) or (n_h, n_v, 2), or text such as `8x2x2`; by default a line.
        element_order: of the channels' antennas: `p`, `h` and `v`, slowest first; `phv` by default.
        fixed_pilots: keep DFT pilots under the `tuned` scheme too.
        rx_bits: the `gmm` scheme's bits for the receive side; by default a third.
        estimation_snr_db: the SNR of the channels, if they are estimates in white noise.
        refine: `single-user` or `multi-user`: also learn a refinement, for longer reports.
        layers: that a refined report describes; by default 2 for several users, and for one as
            many as hold 99% of the capacity at the highest SNR.
        progress: called with the share of the work that is done.
    """
    grid = as_grid(channels)
    settings = check_settings(
        grid.shape,
        scheme=scheme,
        bits=bits,
        pilots=pilots,
        snr_db=snr_db,
        array=array,
        element_order=element_order,
        seed=seed,
        fixed_pilots=fixed_pilots,
        rx_bits=rx_bits,
        estimation_snr_db=estimation_snr_db,
        refine=refine,
        layers=layers,
    )
    model = fit_checked(grid, settings, progress)
    for doubt in model.description.warnings:
        warn(doubt)
    return model
