"""From uplink channels to a model. The service, the studies and the library all come here."""

import time
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bs_server.design.codebook import clusters_from_scores, single_entry
from bs_server.design.denoise import denoise
from bs_server.design.diagnostics import doubts_about_cell, doubts_about_result, doubts_about_values
from bs_server.design.model import MODEL_ID_LENGTH, FeedbackModel
from bs_server.design.paper import design_paper_scheme
from bs_server.design.refining import with_refinement
from bs_server.design.settings import (
    MOST_SUBBANDS,
    FitOptions,
    FitSettings,
    PilotSet,
    Scheme,
    check_fit_memory,
    check_settings,
)
from bs_server.design.training_set import Estimates, Marks, TrainingSet
from bs_server.design.tuned.training import design_tuned_scheme
from common.channels.grids import as_grid, bands_of, stacked, thinned, whole_terminals
from common.channels.path_loss import (
    has_path_loss,
    median_snr_of,
    scaled_terminals,
    snr_levels,
    terminal_powers,
)
from common.channels.scaling import unit_power
from common.errors import warn
from common.gmm.kronecker import Gmm
from common.link.names import Link, Use
from common.mimo.antennas import Sizes
from common.mimo.pilots import cell_beams, noise_variance
from common.parallel import single_threaded_blas
from common.protocol.messages import ModelDescription, OperatingPoint
from common.protocol.wire import pack_gmm, unpack_gmm
from common.types import Complex, Integers, Progress, Real, no_progress, part_of

_SCHEMES = {"gmm": design_paper_scheme, "tuned": design_tuned_scheme}
_SURVEYED = 40_000  # Channels on which the use of each index is counted.
_EXAMPLE_BYTES = 2**24  # For each SNR, a model keeps about this much of example channels,
_EXAMPLES_PER_INDEX = (8, 256)  # but no fewer and no more than these for an index.
_PILOT_POWER_SAMPLES = 2000

# The shares of the work that are done after each stage.
_SCALED = 0.02
_DENOISED = 0.4
_DESIGNED = 0.95
_DESIGNED_BEFORE_REFINING = 0.75


def _survey(
    data: TrainingSet, gmm: Gmm, snr_db: Sequence[float], rng: np.random.Generator
) -> tuple[Real, Complex, Integers]:
    """Run the encoder on training channels.

    Returns:
        Each index's share, (n_snr, entries); and a model's `examples` and `example_ids`.
    """
    members = rng.permutation(len(data.channels))[:_SURVEYED]
    affordable = _EXAMPLE_BYTES // (data.entries * data.channels[0, 0].nbytes)
    per_index = int(np.clip(affordable, *_EXAMPLES_PER_INDEX))
    index_use = np.empty((len(snr_db), data.entries))
    ids = np.full((len(snr_db), data.entries, per_index), -1)
    for level, snr in enumerate(snr_db):
        scores = data.scores(gmm, snr, members, rng)
        index_use[level] = np.bincount(scores.argmax(axis=1), minlength=data.entries) / len(members)
        for index, cluster in enumerate(clusters_from_scores(scores)):
            ids[level, index, : len(cluster.members)] = members[cluster.members[:per_index]]

    # Keep each sample once, however many SNRs use it, and of each only one subband, in turn.
    samples, positions = np.unique(ids[ids >= 0], return_inverse=True)
    ids[ids >= 0] = positions
    examples = data.channels[samples, samples % data.channels.shape[1]]
    return index_use, examples, ids.astype(np.int32)


def _levelled(
    grid: Complex, settings: FitSettings
) -> tuple[Complex, tuple[float, ...], float | None]:
    """Scale a grid at unit power to the SNRs that its terminals work at.

    Returns:
        The grid, the SNRs that need a codebook, and, if each terminal works at its own, the median
        one's.
    """
    powers = terminal_powers(grid)
    # Programs that give `snr_db` under Shannon's link rely on getting codebooks for just those.
    has_fixed_levels = settings.link == "shannon" and not settings.of_median
    if has_path_loss(powers) and not has_fixed_levels:
        medians_db = settings.snr_db
        if not settings.of_median:
            medians_db = tuple(median_snr_of(powers, snr_db) for snr_db in settings.snr_db)
        levels = {level for median_db in medians_db for level in snr_levels(powers, median_db)}
        return scaled_terminals(grid, powers**-0.5), tuple(sorted(levels)), round(medians_db[0], 2)
    if settings.of_median:
        grid = grid / np.float32(np.median(powers) ** 0.5)
    return grid, settings.snr_db, None


def _denoised(
    grid: Complex, estimation_snr_db: float, rng: np.random.Generator, progress: Progress
) -> tuple[Complex, Estimates]:
    """Return a grid of noisy estimates without its noise, and those estimates."""
    noise = noise_variance(estimation_snr_db)
    # The noise has a share in the set's unit power. Scale so that the channels alone have it.
    noisy = grid * np.float32((1 + noise) ** 0.5)
    clean = denoise(stacked(bands_of(noisy)), noise, rng, progress)
    return clean.reshape(grid.shape), Estimates(bands_of(thinned(noisy, MOST_SUBBANDS)), noise)


def _on_cell_beams(settings: FitSettings, grid: Complex) -> FitSettings:
    """Put the cell's strongest beams in place of the pilots."""
    burst = settings.burst_pilots
    beams = cell_beams(bands_of(grid), (settings.pilots if burst is None else burst).shape[1])
    settings = replace(settings, pilots=beams[:, : settings.pilots.shape[1]])
    return settings if burst is None else replace(settings, burst_pilots=beams)


def _download(gmm: Gmm, data: TrainingSet, snr_db: tuple[float, ...]) -> bytes:
    """Pack the GMM, with the figures that a terminal's warnings need."""
    sample = data.channels[:: 1 + len(data.channels) // _PILOT_POWER_SAMPLES]
    pilot_power = float(f"{np.mean(np.abs(sample @ gmm.pilots) ** 2):.3g}")
    return pack_gmm(replace(gmm, snr_db=snr_db, pilot_power=pilot_power))


def _operating_point(
    data: TrainingSet, snr_db: float, held_out: Marks, no_feedback_entry: Complex, index_use: Real
) -> OperatingPoint:
    margin = None
    if len(held_out.nse) > 1:  # Two standard errors.
        margin = 2 * held_out.nse.std(ddof=1) / len(held_out.nse) ** 0.5
    throughput = None
    if data.link == "nr":
        throughput = held_out.merit.mean() * data.merit_units(snr_db).mean()
    return OperatingPoint(
        snr_db=snr_db,
        expected_nse=held_out.nse.mean(),
        margin=margin,
        no_feedback_nse=data.check_entry(no_feedback_entry, snr_db).nse.mean(),
        expected_throughput=throughput,
        index_use=index_use.tolist(),
    )


@single_threaded_blas()
def fit_checked(
    grid: Complex, settings: FitSettings, progress: Progress, are_channels_checked: bool = False
) -> FeedbackModel:
    """Do what `fit` does, with settings from `check_settings`. The caller shows the warnings."""
    started = time.perf_counter()
    rng = np.random.default_rng([settings.seed, 1])
    check_fit_memory(grid.shape, settings)

    # Prepare the channels. A refinement needs every subband, and an index only some.
    subbands = grid.shape[2]
    if not settings.refine:
        grid = thinned(grid, MOST_SUBBANDS)
    grid = whole_terminals(unit_power(grid))
    doubts = []
    if not are_channels_checked:
        doubts = doubts_about_values(grid) + doubts_about_cell(grid, settings.panel)
    grid, levels, median_snr_db = _levelled(grid, settings)
    settings = replace(settings, snr_db=levels)
    estimates = None
    prepared = _SCALED
    if settings.estimation_snr_db is not None:
        prepared = _DENOISED
        grid, estimates = _denoised(
            grid, settings.estimation_snr_db, rng, part_of(progress, 0, prepared)
        )
    if settings.on_cell_beams:
        settings = _on_cell_beams(settings, grid)
    data = TrainingSet(
        thinned(grid, MOST_SUBBANDS), 2**settings.bits, rng, estimates, settings.link
    )

    designed = _DESIGNED_BEFORE_REFINING if settings.refine else _DESIGNED
    design = _SCHEMES[settings.scheme](data, settings, part_of(progress, prepared, designed))
    # From here on use the GMM as the wire rounds it, so that the library and a terminal agree.
    gmm = design.gmm if settings.burst_pilots is None else design.gmm.behind(settings.burst_pilots)
    payload = _download(gmm, data, settings.snr_db)
    gmm = unpack_gmm(payload)

    # Measure the model, and describe it.
    index_use, examples, example_ids = _survey(data, gmm, settings.snr_db, rng)
    no_feedback = []
    points = []
    for level, snr_db in enumerate(settings.snr_db):
        entry = single_entry(data.sketch, noise_variance(snr_db), data.kept, settings.link)
        no_feedback.append(entry)
        points.append(
            _operating_point(data, snr_db, design.held_out[level], entry, index_use[level])
        )
    description = ModelDescription(
        scheme=settings.scheme,
        link=settings.link,
        bits=settings.bits,
        pilots=gmm.pilots.shape[1],
        n_rx=gmm.n_rx,
        n_tx=gmm.n_tx,
        array=settings.panel.sizes,
        element_order=settings.panel.order,
        subbands=subbands,
        training_terminals=data.terminals,
        held_out_terminals=len(data.held_out) // data.slots,
        training_samples=len(data.channels) * subbands,
        held_out_samples=len(data.held_out) * subbands,
        download_bytes=len(payload) + MODEL_ID_LENGTH,
        fit_seconds=round(time.perf_counter() - started, 2),
        operating_points=points,
        median_snr_db=median_snr_db,
    )
    description.warnings = doubts + doubts_about_result(description)

    codebooks = np.array(design.codebooks)
    model = FeedbackModel(gmm, description, codebooks, np.array(no_feedback), examples, example_ids)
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
    snr_db: float | Sequence[float] | None = None,
    median_snr_db: float | None = None,
    link: Link = "shannon",
    array: Sizes | None = None,
    element_order: str | None = None,
    seed: int = 0,
    fixed_pilots: bool = False,
    rx_bits: int | None = None,
    estimation_snr_db: float | None = None,
    refine: Use | None = None,
    layers: int | None = None,
    pilot_set: PilotSet | None = None,
    progress: Progress = no_progress,
) -> FeedbackModel:
    """Fit a Gaussian mixture (GMM) and its precoder codebooks to uplink channels.

    Each of the description's `warnings` is also raised as a `GmmFeedbackWarning`.

    Args:
        channels: (samples, n_rx, n_tx), (terminals, subbands, n_rx, n_tx) or (terminals, slots,
            subbands, n_rx, n_tx); transposed into the downlink orientation, at any scale.
        scheme: `gmm` is the paper's; `tuned` trains the GMM and the pilots for rate.
        bits: B, the bits of an index. The GMM has 2^B components.
        pilots: a count, by default 8 or n_tx if that is fewer; or a matrix (n_tx, n_p) to keep.
        snr_db: the SNR of the set's mean power in dB, or several; 0 by default. There is one GMM,
            and one codebook for each SNR.
        median_snr_db: the median terminal's SNR, in place of `snr_db`. If the powers differ by tens
            of dB, the model is then for terminals that each work at their own SNR; see
            `common.at_own_snrs`. Under the `nr` link that holds for `snr_db` too.
        link: what the precoders are for: `shannon`, an ideal receiver; or `nr`, a linear MMSE
            receiver with NR's modulation and coding.
        array: (n_h, n_v) or (n_h, n_v, 2), or text such as `8x2x2`; by default a line.
        element_order: of the channels' antennas: `p`, `h` and `v`, slowest first; `phv` by default.
        seed: for all randomness. Equal seeds give equal models.
        fixed_pilots: keep DFT pilots under the `tuned` scheme too.
        rx_bits: the `gmm` scheme's bits for the receive side; by default a third.
        estimation_snr_db: the SNR of the channels in dB, if they are estimates in white noise.
        refine: `single-user` or `multi-user`: also learn a refinement, for longer reports.
        layers: how many a refined report describes; by default 2 for several users, and for one as
            many as hold 99% of the capacity at the highest SNR. Under the `nr` link each report
            chooses its rank up to this, by default 2 or 4.
        pilot_set: `cell` sends the `pilots` on the cell's strongest beams, the eigenvectors of its
            uplink. Longer reports then need far fewer pilots than ports. By default `dft`.
        progress: called with the share of the work that is done, from 0 to 1.

    Returns:
        The model: the GMM for the terminals, and the codebooks for the base station.

    Example:
        >>> import numpy as np
        >>> from bs_server import fit
        >>> from common import generate_channels
        >>> cell = generate_channels(500, np.random.default_rng(0), array=(8, 1), n_rx=2)
        >>> model = fit(cell.uplink, bits=3, pilots=4, snr_db=10, array=(8, 1))
        >>> model.gmm.pilots.shape, model.codebook().shape
        ((8, 4), (8, 8, 2))
    """
    grid = as_grid(channels)
    options = FitOptions(
        scheme=scheme,
        bits=bits,
        pilots=pilots,
        snr_db=snr_db,
        median_snr_db=median_snr_db,
        link=link,
        array=array,
        element_order=element_order,
        seed=seed,
        fixed_pilots=fixed_pilots,
        rx_bits=rx_bits,
        estimation_snr_db=estimation_snr_db,
        refine=refine,
        layers=layers,
        pilot_set=pilot_set,
    )
    model = fit_checked(grid, check_settings(grid.shape, options), progress)
    for doubt in model.description.warnings:
        warn(doubt)
    return model
