"""The downlink channels that a fleet's terminals observe: from a file, or generated to fit."""

from typing import Any, NamedTuple

import numpy as np

from bs_server.design.settings import MOST_REFINED_SUBBANDS
from common import at_own_snrs, generate_channels, unit_power
from common.channels.generator import SPEEDS_KMH, find_scenario
from common.channels.path_loss import has_path_loss, terminal_powers
from common.channels.structure import doubt_about_layout
from common.errors import InvalidInputError
from common.mimo.antennas import Panel
from common.types import Complex, Real
from gmmfb.channels.dataset import TrackGenerator
from gmmfb.channels.files import read_source
from gmmfb.channels.sources import Generated
from gmmfb.config.sweep import ChannelFile, Channels
from gmmfb.console import note
from gmmfb.fleet.target import Target, snr_choices
from gmmfb.rng import stream

_GENERATED_MATRICES = 10_000  # Take about a second to generate,
_FEWEST_TRACKS = 500  # but fewer terminals would look like drift.
_TRACK_SLOTS = 10


def _panel(target: Target, wanted: Channels) -> Panel:
    """Return the array that the flags name, or else the model's, or else the scenario's."""
    description = target.description
    if wanted.array:
        array = wanted.array
    elif description:
        array = description.array
    elif wanted.scenario:
        array = find_scenario(wanted.scenario).array
    else:
        raise InvalidInputError(
            "an attach key does not reveal the array's layout; give --array, --scenario or "
            "--channels"
        )
    order = wanted.element_order or (description.element_order if description else None)
    return Panel.of(array, order, target.gmm.n_tx)


def _subbands(target: Target, wanted: Channels) -> int:
    if target.description:
        usual = target.description.subbands
    else:
        usual = find_scenario(wanted.scenario).subbands or 1
    return wanted.subbands or min(usual, MOST_REFINED_SUBBANDS)


def generates_tracks(target: Target, wanted: Channels) -> bool:
    """Tell whether generated terminals move, as those of a wideband cell do by default."""
    if wanted.slots:
        return wanted.slots > 1
    return _subbands(target, wanted) > 1 or bool(wanted.speeds or wanted.eval_samples)


def generated_grid(
    target: Target, wanted: Channels, sector: tuple[float, float], seed: int | None
) -> Complex:
    """Generate a grid for the cell's model, at unit power."""
    panel = _panel(target, wanted)
    subbands = _subbands(target, wanted)
    slots = wanted.slots or (_TRACK_SLOTS if generates_tracks(target, wanted) else 1)
    pairs = generate_channels(
        max(_GENERATED_MATRICES // (subbands * slots), _FEWEST_TRACKS),
        # A stream of its own, so that equal seeds do not give the terminals of the training set.
        np.random.default_rng() if seed is None else stream(seed, "fleet"),
        array=panel.sizes,
        n_rx=target.gmm.n_rx,
        sector=sector,
        subbands=subbands,
        slots=slots,
        speeds=wanted.speeds or SPEEDS_KMH,
        tr38901=wanted.layout()["tr38901"],
    )
    return unit_power(pairs.downlink)[..., panel.ports]


def generated_tracks(
    target: Target, wanted: Channels, sector: tuple[float, float], seed: int, terminals: int
) -> Generated:
    """Generate tracks for cells of so many terminals: those of `simulate` with the same seed."""
    panel = _panel(target, wanted)
    layout: dict[str, Any] = {"array": panel.sizes, "n_rx": target.gmm.n_rx, "sector": sector}
    layout = wanted.layout() | layout | {"subbands": _subbands(target, wanted)}
    count = wanted.eval_samples or max(_FEWEST_TRACKS, terminals)
    speeds = wanted.speeds or SPEEDS_KMH
    tracks = TrackGenerator(seed, count, layout, speeds, wanted.slots).source(speed=None)
    assert isinstance(tracks, Generated)
    tracks.ports = panel.ports
    return tracks


def file_grid(target: Target, source: ChannelFile, wanted: Channels) -> Complex:
    """Read a downlink grid that fits the cell's model."""
    notes: list[str] = []
    cell = target.description or wanted
    found = read_source(
        source,
        "H_dl",
        notes,
        subbands=wanted.subbands,
        slots=wanted.slots,
        array=wanted.array or cell.array,
        element_order=wanted.element_order or cell.element_order,
    )
    grid = found.grid[:, : wanted.slots]
    note("\n".join(notes))
    model_shape = (target.gmm.n_rx, target.gmm.n_tx)
    if grid.shape[3:] != model_shape:
        raise InvalidInputError(
            f"{source.file} has {grid.shape[3:]} channels but the cell's model is for "
            f"{model_shape}; use a file of this cell, and check its axes"
        )
    return grid


def doubts_about(target: Target, source: ChannelFile | None, grid: Complex | None) -> list[str]:
    """Return warnings about a fleet's channels: a file's `grid`, or generated ones."""
    description = target.description
    if description is None:
        return []
    if source and grid is not None:
        doubt = doubt_about_layout(grid, Panel.of(description.array, description.element_order))
        return [f"{source.file}: {doubt}"] if doubt else []
    if description.generated:
        return []
    return [
        "the cell's model was fitted on a file, but the fleet's channels are generated, so its nSE "
        "and the drift say nothing of your cell; give downlink channels with --channels"
    ]


class Placed(NamedTuple):
    """A fleet's channels, the SNRs that terminals draw from, and what each track adds to those."""

    grid: Complex
    snr_db: tuple[float, ...]
    own_gains_db: tuple[float, ...] = ()


def snr_choices_for(
    target: Target, powers: Real, snr_db: str | None, median_snr_db: float | None
) -> tuple[tuple[float, ...], bool]:
    """Return the SNRs that terminals draw from, and whether they are the median terminal's.

    The two SNRs are the flags of those names.
    """
    if snr_db is not None and median_snr_db is not None:
        raise InvalidInputError(
            "--median-snr-db takes the place of --snr-db; give only one of them"
        )
    if snr_db is None and median_snr_db is None and has_path_loss(powers) and target.description:
        median_snr_db = target.description.median_snr_db
    if median_snr_db is None:
        return snr_choices(snr_db, target), False
    return (median_snr_db,), True


def place_terminals(
    target: Target, grid: Complex, snr_db: str | None, median_snr_db: float | None
) -> Placed:
    """Give near and far terminals their own SNRs. The two SNRs are the flags of those names."""
    powers = terminal_powers(grid)
    choices, of_median = snr_choices_for(target, powers, snr_db, median_snr_db)
    if of_median:
        grid, own_snrs_db = at_own_snrs(grid, median_snr_db=choices[0])
    elif has_path_loss(powers):
        grid, own_snrs_db = at_own_snrs(grid, choices[0])
    if not has_path_loss(powers):
        return Placed(grid, choices)
    return Placed(grid, choices, tuple((own_snrs_db - choices[0]).tolist()))
