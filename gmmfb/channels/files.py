"""Read a study's files, and choose the terminals to train and to evaluate on."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bs_server.settings import ReadLimits
from common.channels.containers import files_of
from common.channels.generator import find_scenario
from common.channels.grids import evenly_spaced, has_alike_neighbours, whole_terminals
from common.channels.reader import ChannelSet, ReadOptions, read_quietly
from common.errors import InvalidInputError, warn
from common.types import Booleans, Complex, Integers
from gmmfb.config.sweep import ChannelFile, Channels
from gmmfb.flags import in_flags
from gmmfb.rng import stream

_SLOW_FILE_BYTES = 2**24  # Reading a larger file is announced.
_EVAL_DIVISOR = 5  # Of a file that is split, one terminal in so many is evaluated on.


def read_source(
    source: ChannelFile, prefer: str, notes: list[str], role: str | None = None, **more: Any
) -> ChannelSet:
    """Read a file's channels. Its reading goes to `notes`, and doubts are raised as warnings.

    `role` is `train` or `eval`, for a command that has flags for each. `more` has further
    `ReadOptions`.
    """
    options = ReadOptions(**source.model_dump(exclude={"file"}), prefer=prefer, **more)

    def about_file(text: object) -> str:
        return f"{source.file.name}: {in_flags(str(text), role)}"

    try:
        found = read_quietly(source.file, options, ReadLimits().limits)
    except InvalidInputError as error:
        raise type(error)(about_file(error)) from error
    notes.append(about_file(f"{found.variable} as {found.axes}: {found.reading}"))
    notes += [about_file(note) for note in found.warnings if note not in found.doubts]
    for doubt in found.doubts:
        warn(about_file(doubt))
    return found


def some_of(total: int, count: int | None, seed: int) -> Integers:
    """Choose terminals at random. An even step could fall in with the rows of a ray tracer."""
    return np.sort(stream(seed, "choice of terminals").permutation(total)[:count])


def tracks_for_cells(grid: Complex, count: int | None, seed: int, notes: list[str]) -> Integers:
    """Choose the terminals of a grid that fill cells, in their order."""
    chosen = some_of(len(grid), count, seed)
    if not has_alike_neighbours(grid[chosen, :1]):
        return chosen
    notes.append("shuffled the evaluation terminals, so that no cell has only neighbours")
    return stream(seed, "choice of terminals").permutation(chosen)


def spread(grid: Complex, samples: int | None, seed: int) -> Complex:
    """Keep `samples` bands: of as many terminals as there are, before more slots of each."""
    if samples is None:
        return grid
    grid = whole_terminals(grid)
    grid = grid[some_of(len(grid), samples, seed)]
    slots = min(grid.shape[1], samples // len(grid))
    return grid.take(evenly_spaced(grid.shape[1], slots), axis=1)


def split_terminals(count: int, seed: int) -> Booleans:
    """Mark the terminals of a lone file that are evaluated on, and not trained on."""
    if count < _EVAL_DIVISOR:
        raise InvalidInputError(
            f"the train file has {count} terminal(s), too few to split; give an eval file too, or "
            "check the axes"
        )
    return np.isin(np.arange(count), some_of(count, count // _EVAL_DIVISOR, seed))


def _split(uplink: Complex, downlink: Complex, seed: int) -> tuple[Complex, Complex]:
    """Take the training and the evaluation terminals, none twice, from grids of the same ones."""
    uplink = whole_terminals(uplink)
    downlink = downlink.reshape(*uplink.shape[:2], *downlink.shape[2:])
    is_evaluated = split_terminals(len(uplink), seed)
    return uplink[~is_evaluated], downlink[is_evaluated]


def check_own_uplink(evaluation: Complex, uplink: Complex) -> None:
    """Refuse an uplink grid that cannot be that of the evaluation terminals."""
    sizes = [(len(grid), *grid.shape[2:]) for grid in (evaluation, uplink)]
    if sizes[0] != sizes[1]:
        raise InvalidInputError(
            f"the evaluation channels have (terminals, subbands, n_rx, n_tx) = {sizes[0]}, but "
            f"their uplink has {sizes[1]}; give the same terminals in the same order, and check "
            "each file's axes"
        )


class FileGrids(NamedTuple):
    """What a study's files hold."""

    train: Complex
    evaluation: Complex
    downlink: Complex | None
    eval_uplink: Complex | None


class StudyReader:
    """Reads the files of a `[channels]` table, whose relative paths start in `folder`.

    Attributes:
        notes: on how they were read.
        sets: those that have been read.
    """

    def __init__(self, spec: Channels, folder: Path, announce: Callable[[str], None]) -> None:
        self.spec = spec
        self.folder = folder
        self.notes: list[str] = []
        self.sets: list[ChannelSet] = []
        self._announce = announce

    def read(self, source: ChannelFile, prefer: str, role: str, **more: Any) -> Complex:
        """Return a file's grid. The arguments are those of `read_source`."""
        spec = self.spec
        path = self.folder / source.file
        if path.is_file() and path.stat().st_size > _SLOW_FILE_BYTES:
            self._announce(f"Reading {path.name}")
        more |= spec.model_dump(include={"subbands", "rx", "element_order"})
        more["array"] = spec.array or (spec.scenario and find_scenario(spec.scenario).array)
        found = read_source(
            source.model_copy(update={"file": path}), prefer, self.notes, role, **more
        )
        if (spec.rx or 0) > (n_rx := found.grid.shape[3]):
            raise InvalidInputError(
                f"rx is {spec.rx} but {source.file} has {n_rx} terminal antennas; lower rx or drop "
                "it"
            )
        self.sets.append(found)
        return found.grid[..., : spec.rx, :]

    def agreed(self) -> dict[str, Any]:
        """Return what all sets have in common, as arguments of `Dataset.of`."""
        orders = {found.element_order for found in self.sets if found.element_order}
        if len(orders) > 1:
            raise InvalidInputError(
                "the files' layouts list the antennas in different orders "
                f"({', '.join(sorted(orders))}); save them alike, and give that as element_order"
            )
        if len({found.eigenvectors for found in self.sets}) > 1:
            raise InvalidInputError(
                "only some of the files are read as eigenvectors; give layout=eigenvectors for "
                "all, or for none"
            )
        return {
            "array": self.sets[0].array,
            "element_order": next(iter(orders), self.spec.element_order),
            "eigenvectors": self.sets[0].eigenvectors,
            "notes": self.notes,
        }


def read_files(reader: StudyReader, with_downlink: bool, as_tracks: bool) -> FileGrids:
    """Read a cell's files. A train file without an eval file is split.

    Args:
        reader: has the files.
        with_downlink: read `train_downlink` too.
        as_tracks: the evaluation terminals keep all their slots, and may share a cell.
    """
    spec, read, notes, sets = reader.spec, reader.read, reader.notes, reader.sets
    assert spec.train is not None
    train = read(spec.train, "H_ul", "train")
    eval_uplink = None
    if spec.eval:
        # Beside their uplink, tracks are cut later, since the two end together.
        evaluation = read(spec.eval, "H_dl", "eval", slots=None if spec.eval_uplink else spec.slots)
        if spec.eval_uplink:
            eval_uplink = read(spec.eval_uplink, "H_ul", "eval-uplink")
            check_own_uplink(evaluation, eval_uplink)
        first_files = (
            files_of(reader.folder / source.file)[0] for source in (spec.train, spec.eval)
        )
        is_one_file = Path.samefile(*first_files)
        if is_one_file and {found.variable for found in sets} == {"H_ul", "H_dl"}:
            warn(
                "training and evaluation are the two links of one file. If those are of the same "
                "terminals, they overlap and flatter the results; give the train file alone, to "
                "have it split"
            )
    else:
        # A generated file has the same terminals' downlink too.
        has_downlink = sets[0].generated and not spec.train.variable
        downlink = read(spec.train, "H_dl", "train") if has_downlink else train
        train, evaluation = _split(train, downlink, spec.seed)
        notes.append(
            f"{spec.train.file.name}: split by whole terminals, at random: {len(train)} to train "
            f"on and {len(evaluation)} to evaluate on"
        )

    train = spread(train, spec.train_samples, spec.seed)
    if eval_uplink is not None and eval_uplink.shape[1] >= evaluation.shape[1]:
        # The two end together, so they lose the same slots.
        cut = evaluation.shape[1] - evaluation[:, : spec.slots].shape[1]
        eval_uplink = eval_uplink[:, : eval_uplink.shape[1] - cut]
    evaluation = evaluation[:, : spec.slots]
    if as_tracks or eval_uplink is not None:
        chosen = tracks_for_cells(evaluation, spec.eval_samples, spec.seed, notes)
        evaluation = evaluation[chosen]
        eval_uplink = None if eval_uplink is None else eval_uplink[chosen]
    else:
        evaluation = spread(evaluation, spec.eval_samples, spec.seed)
    train_downlink = None
    if with_downlink and spec.train_downlink:
        train_downlink = read(spec.train_downlink, "H_dl", "train")
        train_downlink = spread(train_downlink, spec.train_samples, spec.seed)
    return FileGrids(train, evaluation, train_downlink, eval_uplink)
