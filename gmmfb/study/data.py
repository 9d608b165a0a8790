"""The channels of a study."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from bs_server.settings import ReadLimits
from common import generate_channels, read_channels, unit_power
from common.errors import InvalidInputError
from common.mimo.antennas import resolve_array
from common.types import Complex
from gmmfb.study.spec import Channels, Source


@dataclass(frozen=True, eq=False)
class StudyData:
    """Sets (samples, n_rx, n_tx) in the downlink orientation, each at unit power.

    Attributes:
        notes: how files were read, for the user to see.
    """

    train: Complex
    eval: Complex
    array: tuple[int, int]
    train_downlink: Complex | None = None
    notes: list[str] = field(default_factory=list)

    @classmethod
    def of(
        cls,
        train: Complex,
        evaluation: Complex,
        array: Sequence[int] | None,
        train_downlink: Complex | None = None,
    ) -> "StudyData":
        """Check the sets against each other, and scale them."""
        train, evaluation = unit_power(train), unit_power(evaluation)
        downlink = None if train_downlink is None else unit_power(train_downlink)
        for other in (evaluation, downlink):
            if other is not None and other.shape[1:] != train.shape[1:]:
                raise InvalidInputError(
                    f"the training channels are (n_rx, n_tx) = {train.shape[1:]} but the others "
                    f"are {other.shape[1:]}; use sets of one cell, and check each file's axes"
                )
        return cls(train, evaluation, resolve_array(array, train.shape[2]), downlink)

    def fingerprint(self) -> str:
        """Changes when the uplink or the evaluation channels do."""
        return digest_of(self.train, self.eval, np.array(self.array))


def digest_of(*arrays: Complex) -> str:
    total = hashlib.sha256()
    for array in arrays:
        total.update(repr(array.shape).encode())
        total.update(np.ascontiguousarray(array).data)
    return total.hexdigest()[:16]


def read_source(source: Source, prefer: str, notes: list[str], folder: Path = Path()) -> Complex:
    """A file's channels. Its reading and its warnings are added to `notes`."""
    path, limits = folder / source.file, ReadLimits().limits
    try:
        found = read_channels(
            path, source.variable, source.axes, source.normalize, limits=limits, prefer=prefer
        )
    except InvalidInputError as error:
        raise type(error)(f"{path.name}: {error}") from error
    samples, n_rx, n_tx = found.channels.shape
    notes.append(f"{path.name}: {found.variable} as {found.axes}, {samples} x {n_rx} x {n_tx}")
    notes += [f"{path.name}: {warning}" for warning in found.warnings]
    return found.channels


def load_data(spec: Channels, folder: Path, with_downlink: bool) -> StudyData:
    """Read or generate the channels. Paths count from `folder`."""
    if spec.train is None or spec.eval is None:
        array, count = spec.array or (8, 4), spec.train_samples or 20_000
        total, rng = count + (spec.eval_samples or 10_000), np.random.default_rng(spec.seed)
        pairs = generate_channels(total, rng, array=array, n_rx=spec.rx or 16)
        downlink = pairs.downlink[:count] if with_downlink else None
        return StudyData.of(pairs.uplink[:count], pairs.downlink[count:], array, downlink)

    notes: list[str] = []

    def cut(source: Source, prefer: str, samples: int | None) -> Complex:
        channels = read_source(source, prefer, notes, folder)
        if (spec.rx or 0) > channels.shape[1]:
            raise InvalidInputError(
                f"rx is {spec.rx} but {source.file} has {channels.shape[1]} terminal antennas; "
                "lower rx or drop it"
            )
        return channels[:samples, : spec.rx]

    if with_downlink and spec.train_downlink is None:
        raise InvalidInputError(
            "methods ending in -dl train on downlink channels; give channels.train_downlink in a "
            "study file, or drop them"
        )
    train = cut(spec.train, "H_ul", spec.train_samples)
    evaluation = cut(spec.eval, "H_dl", spec.eval_samples)
    if spec.train.file == spec.eval.file:
        notes.append("training and evaluation share a file; shared terminals flatter the results")
    downlink = None
    if with_downlink and spec.train_downlink:
        downlink = cut(spec.train_downlink, "H_dl", spec.train_samples)
    data = StudyData.of(train, evaluation, spec.array, downlink)
    data.notes.extend(notes)
    return data
