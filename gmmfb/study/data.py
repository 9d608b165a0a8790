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
from common.channels.reader import read_quietly
from common.channels.structure import doubt_about_links
from common.errors import InvalidInputError, warn
from common.mimo.antennas import Panel, Sizes
from common.types import Complex
from gmmfb.study.spec import Channels, Source

_TRACKS, _TRACK_SLOTS = 200, 10


@dataclass(frozen=True, eq=False)
class StudyData:
    """Grids in the downlink orientation, each at unit power.

    Attributes:
        notes: how files were read, for the user to see.
        warnings: reasons to think that the sets are not what they are taken for.
        generator: for generated channels, what gives their `tracks`.
    """

    train: Complex
    eval: Complex
    panel: Panel
    train_downlink: Complex | None = None
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    generator: "partial[Complex] | None" = None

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
        train, evaluation = as_grid(unit_power(train)), as_grid(unit_power(evaluation))
        downlink = None if train_downlink is None else as_grid(unit_power(train_downlink))
        for other in (one for one in (evaluation, downlink) if one is not None):
            if other.shape[3:] != train.shape[3:]:
                raise InvalidInputError(
                    f"the training channels are (n_rx, n_tx) = {train.shape[3:]} but the others "
                    f"are {other.shape[3:]}; use sets of one cell, and check each file's axes"
                )
            if other.shape[2] != train.shape[2] and 1 not in (other.shape[2], train.shape[2]):
                raise InvalidInputError(
                    f"the training channels have {train.shape[2]} subbands but the others have "
                    f"{other.shape[2]}; check each file's axes, or keep as many of both "
                    "with subbands"
                )
        panel, links = (
            Panel.of(array, element_order, train.shape[4]),
            doubt_about_links(train, evaluation),
        )
        doubts = doubts_about_channels(train, panel) + ([links] if links else [])
        if evaluation.shape[2] != train.shape[2]:
            doubts.append(
                f"the training channels have {train.shape[2]} subband(s) but the evaluation "
                f"channels {evaluation.shape[2]}, so the model's own figures will not hold; check "
                "each file's axes"
            )
        for doubt in doubts:
            warn(doubt)
        return cls(train, evaluation, panel, downlink, warnings=doubts)

    def tracks(self, speed: float | None, uplink: bool = False) -> Complex:
        """The evaluation grid, or one to tune on. Generated ones move, if asked at one `speed`."""
        if self.generator is None:
            return self.train if uplink else self.eval
        return self.generator(uplink=uplink, **{} if speed is None else {"speeds": speed})

    def fingerprint(self) -> str:
        """Changes when the uplink or the evaluation channels do."""
        return digest_of(self.train, self.eval, np.array(self.panel.sizes), self.panel.ports)


def digest_of(*arrays: Complex) -> str:
    total = hashlib.sha256()
    for array in arrays:
        total.update(repr(array.shape).encode())
        total.update(np.ascontiguousarray(array).data)
    return total.hexdigest()[:16]


def read_source(
    source: Source, prefer: str, subbands: int | None, notes: list[str], folder: Path = Path()
) -> ChannelSet:
    """A file's channels. Its reading is added to `notes`, and doubts are raised as warnings."""
    path, options = folder / source.file, source.model_dump(exclude={"file"})
    try:
        found = read_quietly(
            path, **options, limits=ReadLimits().limits, prefer=prefer, subbands=subbands
        )
    except InvalidInputError as error:
        raise type(error)(f"{path.name}: {error}") from error
    notes.append(f"{path.name}: {found.variable} as {found.axes}: {found.reading}")
    notes += [f"{path.name}: {note}" for note in found.warnings if note not in found.doubts]
    for doubt in found.doubts:
        warn(f"{path.name}: {doubt}")
    return found


def _first_terminals(grid: Complex, samples: int | None) -> Complex:
    """`samples` reports' worth: of as many terminals as there are, before more slots of each."""
    if samples is None:
        return grid
    grid = whole_terminals(grid)[:samples]
    return grid.take(evenly_spaced(grid.shape[1], min(grid.shape[1], samples // len(grid))), axis=1)


def _tracks(seed: int, count: int, uplink: bool = False, **layout: Any) -> Complex:
    """The terminals to evaluate on, or the uplink of others."""
    pairs = generate_channels(count, np.random.default_rng([seed, 4 + uplink]), **layout)
    return unit_power(pairs.uplink if uplink else pairs.downlink)


def _generated(spec: Channels, with_downlink: bool, in_loop: bool) -> StudyData:
    scenario = find_scenario(spec.scenario or ("nr" if in_loop else None))
    layout: dict[str, Any] = {
        "array": spec.array or scenario.array,
        "n_rx": spec.rx or scenario.n_rx,
    }
    layout["subbands"] = spec.subbands or scenario.subbands
    count, rng = spec.train_samples or scenario.train_samples, np.random.default_rng(spec.seed)
    others, generator = spec.eval_samples or (_TRACKS if in_loop else scenario.eval_samples), None
    if slots := spec.slots or (_TRACK_SLOTS if in_loop else None):
        generator = partial(
            _tracks, spec.seed, others, slots=slots, speeds=spec.speeds or SPEEDS_KMH, **layout
        )
    pairs = generate_channels(count + others * (not generator), rng, **layout)
    downlink = pairs.downlink[:count] if with_downlink else None
    evaluation = generator() if generator else pairs.downlink[count:]
    return replace(
        StudyData.of(pairs.uplink[:count], evaluation, layout["array"], downlink),
        generator=generator,
    )


def load_data(
    spec: Channels, folder: Path, with_downlink: bool, in_loop: bool = False
) -> StudyData:
    """Read or generate the channels. Paths count from `folder`."""
    if spec.train is None or spec.eval is None:
        if spec.element_order:
            raise InvalidInputError(
                "element_order is for files; generated channels are in NR's order"
            )
        return _generated(spec, with_downlink, in_loop)
    if with_downlink and spec.train_downlink is None:
        raise InvalidInputError(
            "methods ending in -dl train on downlink channels; give channels.train_downlink in a "
            "study file, or drop them"
        )
    notes: list[str] = []
    orders: set[str | None] = set()

    def read(source: Source, prefer: str) -> Complex:
        found = read_source(source, prefer, spec.subbands, notes, folder)
        if (spec.rx or 0) > found.grid.shape[3]:
            raise InvalidInputError(
                f"rx is {spec.rx} but {source.file} has {found.grid.shape[3]} terminal antennas; "
                "lower rx or drop it"
            )
        orders.add(found.element_order)
        return found.grid[..., : spec.rx, :]

    train = _first_terminals(read(spec.train, "H_ul"), spec.train_samples)
    evaluation = read(spec.eval, "H_dl")[:, : spec.slots]
    evaluation = (
        evaluation[: spec.eval_samples]
        if in_loop
        else _first_terminals(evaluation, spec.eval_samples)
    )
    if spec.train.file == spec.eval.file:
        notes.append("training and evaluation share a file; shared terminals flatter the results")
    downlink = None
    if with_downlink and spec.train_downlink:
        downlink = _first_terminals(read(spec.train_downlink, "H_dl"), spec.train_samples)
    named = sorted(filter(None, orders))
    if len(named) > 1 and not spec.element_order:
        raise InvalidInputError(
            f"the files' layouts list the antennas in different orders ({', '.join(named)}); save "
            "them alike, and give that as element_order"
        )
    array = spec.array or (find_scenario(spec.scenario).array if spec.scenario else None)
    data = StudyData.of(
        train, evaluation, array, downlink, spec.element_order or next(iter(named), None)
    )
    data.notes.extend(notes)
    return data
