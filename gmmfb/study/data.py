"""The channels of a study."""

import hashlib
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from bs_server.design.doubts import doubts_about_channels
from bs_server.settings import ReadLimits
from common import ChannelSet, generate_channels, unit_power
from common.channels.generator import SPEEDS_KMH, find_scenario
from common.channels.grids import as_grid, evenly_spaced, whole_terminals
from common.channels.path_loss import has_path_loss, scaled_terminals, terminal_powers
from common.channels.reader import ReadOptions, read_quietly
from common.channels.structure import doubt_about_links
from common.errors import InvalidInputError, warn
from common.mimo.antennas import Panel, Sizes
from common.types import Complex, Real
from gmmfb.study.spec import Channels, Source

# What a closed loop generates by default.
_TRACKS = 200
_TRACK_SLOTS = 10
# Beside the seed, so that generated tracks share no terminals with each other or the training set.
_DOWNLINK_TRACKS_STREAM = 4
_UPLINK_TRACKS_STREAM = 5


def _check_alike(train: Complex, other: Complex) -> None:
    """Refuse two grids that cannot be of one cell."""
    if other.shape[3:] != train.shape[3:]:
        raise InvalidInputError(
            f"the training channels are (n_rx, n_tx) = {train.shape[3:]} but the others are "
            f"{other.shape[3:]}; use sets of one cell, and check each file's axes"
        )
    if other.shape[2] != train.shape[2] and 1 not in (other.shape[2], train.shape[2]):
        raise InvalidInputError(
            f"the training channels have {train.shape[2]} subbands but the others have "
            f"{other.shape[2]}; check each file's axes, or keep as many of both with subbands"
        )


def _without_path_loss(grid: Complex) -> tuple[Complex, Real | None]:
    """Scale near and far terminals to unit power, and return their powers. Leave others alone."""
    powers = terminal_powers(grid)
    if not has_path_loss(powers):
        return grid, None
    return scaled_terminals(grid, powers**-0.5), powers


def _doubts(train: Complex, evaluation: Complex, panel: Panel) -> list[str]:
    doubts = doubts_about_channels(train, panel)
    if links_doubt := doubt_about_links(train, evaluation):
        doubts.append(links_doubt)
    if evaluation.shape[2] != train.shape[2]:
        doubts.append(
            f"the training channels have {train.shape[2]} subband(s) but the evaluation channels "
            f"{evaluation.shape[2]}, so the model's own figures will not hold; check each file's "
            "axes"
        )
    return doubts


@dataclass(frozen=True, eq=False)
class StudyData:
    """Grids in the downlink orientation, each at unit power.

    Attributes:
        notes: how files were read, for the user to see.
        warnings: reasons to think that the sets are not what they are taken for.
        generator: for generated channels, what gives their `tracks`.
        train_powers: if the training set had path loss, its terminals' powers. Each terminal of
            `train` is then at unit power.
    """

    train: Complex
    eval: Complex
    panel: Panel
    train_downlink: Complex | None = None
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    generator: "partial[Complex] | None" = None
    train_powers: Real | None = None

    @classmethod
    def of(
        cls,
        train: Complex,
        evaluation: Complex,
        array: Sizes | None,
        train_downlink: Complex | None = None,
        element_order: str | None = None,
    ) -> "StudyData":
        """Check the sets against each other, and scale them. Doubts are raised as warnings."""
        train = as_grid(unit_power(train))
        evaluation = as_grid(unit_power(evaluation))
        _check_alike(train, evaluation)
        if train_downlink is not None:
            train_downlink = as_grid(unit_power(train_downlink))
            _check_alike(train, train_downlink)
        panel = Panel.of(array, element_order, n_tx=train.shape[4])
        doubts = _doubts(train, evaluation, panel)
        for doubt in doubts:
            warn(doubt)
        train, train_powers = _without_path_loss(train)
        if train_downlink is not None:
            train_downlink, _ = _without_path_loss(train_downlink)
        return cls(
            train, evaluation, panel, train_downlink, warnings=doubts, train_powers=train_powers
        )

    def uplink(self) -> Complex:
        """Return the training grid as it came, with any path loss."""
        if self.train_powers is None:
            return self.train
        return scaled_terminals(self.train, self.train_powers**0.5)

    def tracks(self, speed: float | None, uplink: bool = False) -> Complex:
        """Return the grid to evaluate on, or an `uplink` one to tune on.

        Generated terminals all move at `speed`, in km/h, if that is given.
        """
        if self.generator is None:
            return self.uplink() if uplink else self.eval
        if speed is None:
            return self.generator(uplink=uplink)
        return self.generator(uplink=uplink, speeds=speed)

    def fingerprint(self) -> str:
        """Return a hash that changes when the uplink or the evaluation channels do."""
        return digest_of(self.uplink(), self.eval, np.array(self.panel.sizes), self.panel.ports)


def digest_of(*arrays: Complex) -> str:
    """Hash arrays, by their shapes and their content."""
    total = hashlib.sha256()
    for array in arrays:
        total.update(repr(array.shape).encode())
        total.update(np.ascontiguousarray(array).data)
    return total.hexdigest()[:16]


def read_source(
    source: Source, prefer: str, subbands: int | None, notes: list[str], folder: Path = Path()
) -> ChannelSet:
    """Read a file's channels. Its reading goes to `notes`, and doubts are raised as warnings."""
    path = folder / source.file
    options = ReadOptions(**source.model_dump(exclude={"file"}), subbands=subbands, prefer=prefer)
    try:
        found = read_quietly(path, options, ReadLimits().limits)
    except InvalidInputError as error:
        raise type(error)(f"{path.name}: {error}") from error
    notes.append(f"{path.name}: {found.variable} as {found.axes}: {found.reading}")
    notes += [f"{path.name}: {note}" for note in found.warnings if note not in found.doubts]
    for doubt in found.doubts:
        warn(f"{path.name}: {doubt}")
    return found


def _first_terminals(grid: Complex, samples: int | None) -> Complex:
    """Keep `samples` bands: of as many terminals as there are, before more slots of each."""
    if samples is None:
        return grid
    grid = whole_terminals(grid)[:samples]
    slots = min(grid.shape[1], samples // len(grid))
    return grid.take(evenly_spaced(grid.shape[1], slots), axis=1)


def _tracks(seed: int, count: int, uplink: bool = False, **layout: Any) -> Complex:
    """Generate the terminals to evaluate on, or the uplink of others."""
    stream = _UPLINK_TRACKS_STREAM if uplink else _DOWNLINK_TRACKS_STREAM
    pairs = generate_channels(count, np.random.default_rng([seed, stream]), **layout)
    return unit_power(pairs.uplink if uplink else pairs.downlink)


def _generated(spec: Channels, with_downlink: bool, in_loop: bool) -> StudyData:
    if spec.element_order:
        raise InvalidInputError(
            "element_order is for files, and generated channels are in NR's order; drop it"
        )
    scenario = find_scenario(spec.scenario or ("nr" if in_loop else None))
    layout: dict[str, Any] = {
        "array": spec.array or scenario.array,
        "n_rx": spec.rx or scenario.n_rx,
        "subbands": spec.subbands or scenario.subbands,
    }
    train_count = spec.train_samples or scenario.train_samples
    eval_count = spec.eval_samples or (_TRACKS if in_loop else scenario.eval_samples)
    slots = spec.slots or (_TRACK_SLOTS if in_loop else None)
    rng = np.random.default_rng(spec.seed)

    if slots:  # Tracks are generated apart, since a sweep may ask for them at other speeds.
        speeds = spec.speeds or SPEEDS_KMH
        generator = partial(_tracks, spec.seed, eval_count, slots=slots, speeds=speeds, **layout)
        pairs = generate_channels(train_count, rng, **layout)
        evaluation = generator()
    else:
        generator = None
        pairs = generate_channels(train_count + eval_count, rng, **layout)
        evaluation = pairs.downlink[train_count:]
    train_downlink = pairs.downlink[:train_count] if with_downlink else None
    data = StudyData.of(pairs.uplink[:train_count], evaluation, layout["array"], train_downlink)
    return replace(data, generator=generator)


def _element_order(spec: Channels, of_files: set[str]) -> str | None:
    """Return the order that was given, or else the one that the files' layouts agree on."""
    if spec.element_order:
        return spec.element_order
    if len(of_files) > 1:
        raise InvalidInputError(
            "the files' layouts list the antennas in different orders "
            f"({', '.join(sorted(of_files))}); save them alike, and give that as element_order"
        )
    return next(iter(of_files), None)


def load_data(
    spec: Channels, folder: Path, with_downlink: bool, in_loop: bool = False
) -> StudyData:
    """Read or generate a study's channels.

    Args:
        spec: the files, or the sizes of the cell to generate.
        folder: where relative paths start.
        with_downlink: also get downlink channels to train on.
        in_loop: the evaluation channels are tracks for a closed loop.
    """
    if spec.train is None or spec.eval is None:
        return _generated(spec, with_downlink, in_loop)
    if with_downlink and spec.train_downlink is None:
        raise InvalidInputError(
            "methods ending in -dl train on downlink channels; give channels.train_downlink in a "
            "study file, or drop them"
        )
    notes: list[str] = []
    orders: set[str] = set()

    def read(source: Source, prefer: str) -> Complex:
        found = read_source(source, prefer, spec.subbands, notes, folder)
        n_rx = found.grid.shape[3]
        if spec.rx and spec.rx > n_rx:
            raise InvalidInputError(
                f"rx is {spec.rx} but {source.file} has {n_rx} terminal antennas; lower rx or drop "
                "it"
            )
        if found.element_order:
            orders.add(found.element_order)
        return found.grid[..., : spec.rx, :]

    train = _first_terminals(read(spec.train, "H_ul"), spec.train_samples)
    evaluation = read(spec.eval, "H_dl")[:, : spec.slots]
    if in_loop:  # A track stays whole.
        evaluation = evaluation[: spec.eval_samples]
    else:
        evaluation = _first_terminals(evaluation, spec.eval_samples)
    if spec.train.file == spec.eval.file:
        notes.append("training and evaluation share a file; shared terminals flatter the results")
    downlink = None
    if with_downlink and spec.train_downlink:
        downlink = _first_terminals(read(spec.train_downlink, "H_dl"), spec.train_samples)

    array = spec.array or (find_scenario(spec.scenario).array if spec.scenario else None)
    data = StudyData.of(train, evaluation, array, downlink, _element_order(spec, orders))
    data.notes.extend(notes)
    return data
