"""The downlink channels that a fleet's terminals observe: from a file, or generated to fit."""

from typing import NamedTuple

import numpy as np

from bs_server.design.settings import MOST_REFINED_SUBBANDS
from common import at_own_snrs, generate_channels, unit_power
from common.channels.generator import SPEEDS_KMH, find_scenario
from common.channels.path_loss import has_path_loss, terminal_powers
from common.channels.structure import doubt_about_layout
from common.errors import InvalidInputError
from common.mimo.antennas import Panel
from common.types import Complex
from gmmfb.console import note
from gmmfb.fleet.target import Target, snr_choices
from gmmfb.study.files import read_source
from gmmfb.study.spec import Channels, Source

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


def _generated(
    target: Target, wanted: Channels, sector: tuple[float, float], seed: int | None
) -> Complex:
    """Generate a grid for the cell's model. Terminals of a wideband cell move along tracks."""
    panel = _panel(target, wanted)
    if target.description:
        usual_subbands = target.description.subbands
    else:
        usual_subbands = find_scenario(wanted.scenario).subbands or 1
    subbands = wanted.subbands or min(usual_subbands, MOST_REFINED_SUBBANDS)
    slots = wanted.slots or (_TRACK_SLOTS if subbands > 1 or wanted.speeds else 1)
    pairs = generate_channels(
        max(_GENERATED_MATRICES // (subbands * slots), _FEWEST_TRACKS),
        # A stream of its own, so that equal seeds do not give the terminals of the training set.
        np.random.default_rng(None if seed is None else [seed, 3]),
        array=panel.sizes,
        n_rx=target.gmm.n_rx,
        sector=sector,
        subbands=subbands,
        slots=slots,
        speeds=wanted.speeds or SPEEDS_KMH,
    )
    return unit_power(pairs.downlink)[..., panel.ports]


def _read(target: Target, source: Source, wanted: Channels) -> Complex:
    notes: list[str] = []
    cell = target.description or wanted
    found = read_source(
        source,
        "H_dl",
        notes,
        subbands=wanted.subbands,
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


def fleet_channels(
    target: Target,
    source: Source | None,
    wanted: Channels,
    sector: tuple[float, float],
    seed: int | None,
) -> tuple[Complex, list[str]]:
    """Get a downlink grid that fits the cell's model.

    Args:
        target: the cell.
        source: the file to read; None to generate channels.
        wanted: the sizes that the flags ask for.
        sector: the azimuths of generated terminals, in degrees.
        seed: for generated channels; None for a new one.

    Returns:
        The grid at unit power, and warnings about it.
    """
    description = target.description
    doubts = []
    if source is None:
        grid = _generated(target, wanted, sector, seed)
        if description and not description.generated:
            doubts.append(
                "the cell's model was fitted on a file, but the fleet's channels are generated, "
                "so its nSE and the drift say nothing of your cell; give downlink channels with "
                "--channels"
            )
        return grid, doubts

    grid = _read(target, source, wanted)
    if description:
        panel = Panel.of(description.array, description.element_order)
        if doubt := doubt_about_layout(grid, panel):
            doubts.append(f"{source.file}: {doubt}")
    return grid, doubts


class Placed(NamedTuple):
    """A fleet's channels, the SNRs that terminals draw from, and what each track adds to those."""

    grid: Complex
    snr_db: tuple[float, ...]
    own_gains_db: tuple[float, ...] = ()


def place_terminals(
    target: Target, grid: Complex, snr_db: str | None, median_snr_db: float | None
) -> Placed:
    """Give near and far terminals their own SNRs. The two SNRs are the flags of those names."""
    if snr_db is not None and median_snr_db is not None:
        raise InvalidInputError(
            "--median-snr-db takes the place of --snr-db; give only one of them"
        )
    is_near_and_far = has_path_loss(terminal_powers(grid))
    if snr_db is None and median_snr_db is None and is_near_and_far and target.description:
        median_snr_db = target.description.median_snr_db

    if median_snr_db is not None:
        grid, own_snrs_db = at_own_snrs(grid, median_snr_db=median_snr_db)
        choices: tuple[float, ...] = (median_snr_db,)
    else:
        choices = snr_choices(snr_db, target)
        if not is_near_and_far:
            return Placed(grid, choices)
        grid, own_snrs_db = at_own_snrs(grid, choices[0])
    gains_db = own_snrs_db - choices[0]
    return Placed(grid, choices, tuple(gains_db.tolist()) if is_near_and_far else ())
