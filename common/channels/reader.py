"""The one reader behind uploads, commands and the library. It knows formats by their content."""

import math
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from numpy.typing import NDArray

from common.channels import cleaning, domains, readings
from common.channels.axes import (
    LAYOUTS,
    Axes,
    AxesError,
    infer_axes,
    layout_axes,
    parse_axes,
    with_stations,
)
from common.channels.cleaning import Cleaner, Normalize
from common.channels.containers import GENERATED_MARK, Paths, find_channels
from common.channels.diagnostics import doubts_about, doubts_about_parts
from common.channels.grids import as_grid, by_terminal, folded
from common.channels.variables import Limits, Variable
from common.errors import (
    ChannelFileError,
    GmmFeedbackError,
    InvalidInputError,
    LimitError,
    unknown_name,
    warn,
)
from common.mimo.antennas import Panel, Sizes, parse_order
from common.types import Complex

__all__ = ["GENERATED_MARK", "ChannelSet", "ReadOptions", "read_channels", "read_quietly"]
_GENERATED_FRONTS = {
    3: ["sample"],
    4: ["sample", "subcarrier"],
    5: ["sample", "time", "subcarrier"],
}
_GENERATED_ENDS = {"H_ul": ["bs", "mt"], "H_dl": ["mt", "bs"]}


@dataclass(frozen=True)
class ReadOptions:
    """How to read a file: the arguments of `read_channels`, which explains them.

    `all_cells` also keeps the set's `links`. With `rx`, the caller uses only so many of the
    terminal's antennas, so the others raise no doubt.
    """

    variable: str | None = None
    axes: str | Sequence[str] | None = None
    normalize: Normalize = "dataset"
    layout: str | None = None
    subbands: int | None = None
    element_order: str | None = None
    prefer: str | None = None
    array: Sizes | None = None
    drop_nan: bool = False
    all_cells: bool = False
    slots: int | None = None
    slot_step: int | None = None
    rx: int | None = None


class Links(NamedTuple):
    """A network's (terminals, cells, slots, subbands, n_rx, n_tx), at the scale of its grid."""

    channels: Complex
    subcarriers_per_subband: float


@dataclass(frozen=True, eq=False)
class ChannelSet:
    """The channels of a file, and how it was read.

    Attributes:
        channels: (samples, n_rx, n_tx), complex64, scaled to mean |h|^2 = 1: the grid, folded.
        variable: the name of the array that was read.
        axes: the name of each stored axis, with commas between them.
        normalize: `dataset` or `sample`: what was scaled to unit power.
        mean_power: the mean |h|^2 of the kept samples, before scaling.
        warnings: what was skipped or dropped, then the `doubts`.
        grid: (terminals, slots, subbands, n_rx, n_tx).
        reading: the axes in words.
        element_order: that of the base station's antennas, as given or as the layout has it.
        generated: whether `gmmfb generate` wrote the file.
        doubts: the reasons to think that the reading is wrong.
        array: the base station's, if it was given or `gmmfb generate` wrote the file.
        eigenvectors: whether the file holds eigenvectors. Each row is then a conjugated one, which
            as a channel has the right direction but no gain.
        links: for a network, those of all cells. The grid has only each terminal's strongest.
    """

    channels: Complex
    variable: str
    axes: str
    normalize: Normalize
    mean_power: float
    warnings: tuple[str, ...]
    grid: Complex = field(default=None, repr=False)  # type: ignore[arg-type]
    reading: str = ""
    element_order: str | None = None
    generated: bool = False
    doubts: tuple[str, ...] = ()
    array: tuple[int, ...] | None = None
    eigenvectors: bool = False
    links: Links | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        if self.grid is None:
            object.__setattr__(self, "grid", as_grid(self.channels))

    def describe(self) -> dict[str, Any]:
        """Describe the set without its channels.

        Returns:
            The sizes and the reading as JSON values, as `gmmfb inspect --json` prints them.
        """
        names = ("terminals", "slots", "subbands", "n_rx", "n_tx")
        description: dict[str, Any] = {"samples": len(self.channels)}
        description.update(zip(names, self.grid.shape, strict=True))
        for name, value in vars(self).items():
            if name not in ("channels", "grid", "doubts", "links"):
                description[name] = value
        description["warnings"] = list(self.warnings)
        return description


def _axes(variable: Variable, options: ReadOptions, generated: bool) -> tuple[Axes, bool]:
    """Return the axes, and whether they were inferred and not named."""
    if variable.is_joined:  # The axes may be those of each part, or of them all.
        part = replace(variable, shape=variable.shape[1:], is_joined=False)
        with suppress(AxesError):
            own, is_inferred = _axes(part, options, generated)
            # A part may be one terminal's band, whose longest axis is not that of samples.
            if (
                not is_inferred
                or part.axes
                or (own.names[0] == "sample" and own.shape[0] > variable.shape[0])
            ):
                return parse_axes(f"sample,{own.text}", variable), is_inferred
    is_inferred = False
    if options.axes:
        axes = parse_axes(options.axes, variable)
    elif options.layout:
        axes = layout_axes(options.layout, variable)
    elif generated and len(variable.shape) in _GENERATED_FRONTS:
        names = _GENERATED_FRONTS[len(variable.shape)] + _GENERATED_ENDS[variable.name]
        axes = Axes.plain(names, variable.shape)
    elif variable.is_complex or 2 in variable.shape:
        axes = parse_axes(variable.axes, variable) if variable.axes else infer_axes(variable)
        is_inferred = True
    else:
        axes = Axes.plain(["sample"] * len(variable.shape), variable.shape)
    if not variable.is_complex and "reim" not in axes.names:
        raise AxesError(
            f"{variable} is real, not complex channels; save complex values, name its parts as "
            "reim in axes, or name two arrays, e.g. variable=H_r,H_i"
        )
    return axes, is_inferred


def _with_stations(axes: Axes, variable: Variable, options: ReadOptions, notes: list[str]) -> Axes:
    """Find several base stations where a layout puts them, or note the axes that would."""
    if (other := with_stations(axes, variable)) is None:
        return axes
    is_tools_way = {"deepmimo": variable.cell_axes > 1, "quadriga": variable.cell_grid}
    is_named = options.layout and not options.axes
    if is_named and (variable.is_by_station or is_tools_way.get(str(options.layout))):
        return other
    notes.append(
        f"each link counts as a terminal of one base station; if there are {other.cells} base "
        f"stations, pass axes={other.text}"
    )
    return axes


def _element_order(options: ReadOptions, names: Sequence[str]) -> str | None:
    if options.element_order:
        return parse_order(options.element_order)
    if not options.layout:
        return None
    order = LAYOUTS[options.layout].element_order
    # An axis of its own makes the polarisation slowest.
    return "p" + order.replace("p", "") if "pol" in names else order


def _check_options(options: ReadOptions) -> None:
    if options.normalize not in ("dataset", "sample"):
        raise ChannelFileError(unknown_name("normalize", options.normalize, ["dataset", "sample"]))
    if options.layout and options.layout not in LAYOUTS:
        raise ChannelFileError(unknown_name("layout", options.layout, LAYOUTS))
    for name in ("slots", "slot_step"):
        if (value := getattr(options, name)) is not None and value < 1:
            raise ChannelFileError(f"{name} is {value}; give 1 or more")
    parse_order(options.element_order)


def _check_sizes(variable: Variable, axes: Axes, options: ReadOptions, limits: Limits) -> None:
    *_, subcarriers, n_rx, n_tx = axes.grid_shape
    if variable.uneven and axes.text.split(",")[variable.uneven.axis] not in ("sample", "time"):
        raise ChannelFileError(f"{variable.name!r} {variable.uneven.refusal}")
    if limits.antennas is not None and max(n_rx, n_tx) > limits.antennas:
        raise LimitError(
            f"axes={axes.text} gives {variable} {max(n_rx, n_tx)} antennas at one end, over the "
            f"limit of {limits.antennas}; check the axes or raise GMMFB_MAX_ANTENNAS"
        )
    if options.subbands is not None and not 1 <= options.subbands <= subcarriers:
        raise ChannelFileError(
            f"subbands is {options.subbands}, but axes={axes.text} gives {variable} {subcarriers} "
            "subcarrier(s); name one axis subcarrier, and keep no more than it has"
        )


def _values(variable: Variable, options: ReadOptions) -> NDArray[Any]:
    """Load an array. CsiNet's images are moved back to 0, or refused without their layout."""
    stored = variable.load()
    is_pair = "," in variable.name
    if variable.is_complex and not is_pair:
        return stored
    centre = domains.IMAGE_CENTRE * (1 + 1j if is_pair else 1)
    if options.layout == "csinet":
        return stored - centre if abs(stored.mean() - centre) < abs(stored.mean()) else stored
    if domains.is_image(stored, variable):
        raise ChannelFileError(
            f"{variable} holds real values in [0, 1] centred on 0.5, not complex channels; if they "
            "are CsiNet's images of angle by delay, pass layout=csinet"
        )
    return stored


def _with_guess(error: AxesError, variable: Variable, options: ReadOptions) -> ChannelFileError:
    """Add the likeliest reading to a refusal."""
    guess = readings.suggestion(_values(variable, options), variable)
    uneven = variable.uneven and f"It {variable.uneven.refusal}"
    return ChannelFileError(". ".join(filter(None, [str(error), uneven, guess])))


def _raw_grid(stored: NDArray[Any], panel: Panel | None, cleaner: Cleaner) -> Complex:
    """Return a stored array as a grid of antennas and subbands, before it is scaled."""
    axes = cleaner.axes
    if "delay" not in axes.names:
        return domains.from_domains(cleaner.chosen_grid(stored, axes), axes, panel, cleaner.notes)
    # Subcarriers can only be chosen once there are some.
    grid = domains.from_domains(axes.to_grid(stored), axes, panel, cleaner.notes)
    return cleaner.chosen_grid(grid, Axes.plain(_GENERATED_FRONTS[5] + ["mt", "bs"], grid.shape))


def _cleaned(
    raw: Complex, cleaner: Cleaner, all_cells: bool
) -> tuple[Complex, float, Links | None]:
    """Return the grid of each terminal's strongest cell, its mean power, and all cells' links."""
    cells = cleaner.axes.cells
    kept = cleaner.kept(raw)
    every_cell = raw
    if cells > 1:
        every_cell = kept.of(raw)
        raw = cleaner.strongest_cells(every_cell)
        kept = cleaner.kept(raw)
        cleaner.notes.append(
            f"each terminal belongs to the strongest of its {cells} cells; to study one base "
            "station alone, cut the others from the file"
        )
    cleaner.note_path_loss(kept)
    grid, mean_power = cleaner.scaled(raw, kept)
    if not all_cells:
        return grid, mean_power, None
    links = cleaning.by_cell(cleaner.scaled(every_cell, kept)[0], cells)
    return grid, mean_power, Links(links, cleaner.subcarriers_per_subband)


def _read(
    variable: Variable, options: ReadOptions, limits: Limits, generated: bool, notes: list[str]
) -> ChannelSet:
    """Read the chosen variable. `notes` are those of the file so far."""
    if not variable.size:
        raise ChannelFileError(f"{variable} is empty; save at least one channel")
    smallest_item = 8 if variable.is_complex else 4
    limits.check_size(variable.name, variable.size * max(variable.item_size, smallest_item))
    try:
        axes, inferred = _axes(variable, options, generated)
    except AxesError as error:
        raise _with_guess(error, variable, options) from error
    axes = axes if generated else _with_stations(axes, variable, options, notes)
    _check_sizes(variable, axes, options, limits)
    element_order = _element_order(options, axes.names)
    eigenvectors = options.layout == "eigenvectors"
    if options.slot_step and "time" not in axes.names:
        notes.append(f"slot_step={options.slot_step} does nothing here, as no axis is named time")

    # Only now that the shape has passed is the array loaded.
    stored = _values(variable, options)
    cleaner = Cleaner(
        axes,
        normalize=options.normalize,
        drop_nan=options.drop_nan,
        subbands=options.subbands,
        slots=options.slots,
        slot_step=options.slot_step or 1,
        notes=notes,
    )
    doubts = cleaner.doubts
    if not generated and axes.cells == 1:
        doubts += filter(None, [readings.doubt_about_axes(stored, variable, axes, inferred)])
    panel = None
    try:
        n_tx = axes.grid_shape[4]
        own_array = variable.array if math.prod(variable.array or [0]) == n_tx else None
        if array := options.array or own_array:
            panel = Panel.of(array, element_order, n_tx)
        raw = _raw_grid(stored, panel, cleaner)
    except InvalidInputError as error:
        raise ChannelFileError(". ".join([str(error), *doubts])) from error
    del stored
    if eigenvectors:
        raw = domains.from_eigenvectors(raw)
    try:
        grid, mean_power, links = _cleaned(raw, cleaner, options.all_cells)
    except ChannelFileError as error:  # A wrong reading may be the cause.
        doubts += doubts_about(raw, axes, eigenvectors, bool(panel))
        raise ChannelFileError(". Also, ".join([str(error), *doubts])) from error
    if not generated:
        doubts += doubts_about(grid[..., : options.rx, :], axes, eigenvectors, bool(panel))
    doubts += doubts_about_parts(grid)

    channels = folded(grid)
    # Once samples are dropped, the stored axes do not apply.
    if len(grid) == axes.grid_shape[0] and links is None:
        grid = by_terminal(grid, axes.sizes("sample"))
    remark = " (inferred; if an axis holds subcarriers, name it subcarrier in axes)"
    return ChannelSet(
        channels=channels,
        variable=variable.name,
        axes=axes.text,
        normalize=options.normalize,
        mean_power=mean_power,
        warnings=(*notes, *doubts),
        grid=grid,
        reading=axes.in_words() + (remark if inferred else ""),
        element_order=element_order,
        generated=generated,
        doubts=tuple(doubts),
        array=panel.sizes if panel else None,
        eigenvectors=eigenvectors,
        links=links,
    )


def read_quietly(path: Paths, options: ReadOptions, limits: Limits) -> ChannelSet:
    """Do what `read_channels` does, but leave it to the caller to show the set's warnings."""
    _check_options(options)
    try:
        with ExitStack() as files:
            chosen, generated = find_channels(path, files, options.variable, options.prefer, limits)
            return _read(chosen, options, limits, generated, list(chosen.notes))
    except (GmmFeedbackError, PermissionError):
        raise
    except MemoryError as error:
        raise LimitError("the file needs more memory than there is; use fewer samples") from error
    except Exception as error:  # The formats' libraries raise all kinds on damaged input.
        raise ChannelFileError(
            f"the file is damaged or cut short ({type(error).__name__}: {error}); save or copy "
            "it again"
        ) from error


def read_channels(
    path: Paths,
    variable: str | None = None,
    axes: str | Sequence[str] | None = None,
    normalize: Normalize = "dataset",
    *,
    layout: str | None = None,
    subbands: int | None = None,
    element_order: str | None = None,
    limits: Limits = Limits(),  # noqa: B008 (frozen)
    prefer: str | None = None,
    array: Sizes | None = None,
    drop_nan: bool = False,
    slots: int | None = None,
    slot_step: int | None = None,
) -> ChannelSet:
    """Read channels from .npy, .npz, .pt, MAT v5 to v7.3, Octave's text, HDF5 or CSV.

    A doubtful reading also raises a `GmmFeedbackWarning`. `docs/files.md` has the rules.

    Args:
        path: a file, whose format is known by its content. A folder, a pattern such as `ue_*.npy`
            or a list of files is joined.
        variable: the array's name, or `"real,imaginary"` for two arrays, or a pattern such as
            `drop_*`. By default it is the only one that can hold channels.
        axes: `sample`, `time`, `subcarrier`, `delay`, `cell`, `mt`, `pol`, `bs`, `angle` or `reim`
            for each stored axis, or a product such as `reim*bs`. A plain case is inferred.
        normalize: scale the whole `dataset`, or each `sample` with all its slots and subbands, to
            mean |h|^2 = 1.
        layout: the tool that wrote the file, in place of `axes` and `element_order`: `deepmimo`,
            `quadriga`, `sionna-downlink`, `sionna-uplink`, `sionna-rt`, `matlab-5g`, `neoradium`,
            `csinet` or `eigenvectors`.
        subbands: keep this many evenly spaced subcarriers, of those that are in use.
        element_order: to keep with the set, for `fit`. The antennas stay in the file's order.
        limits: the largest array to accept.
        prefer: the variable to take if the file has it and `variable` is not given.
        array: the base station's, such as `8x2x2`. An `angle` axis needs it.
        drop_nan: leave out the terminals that hold NaN, in place of refusing the file.
        slots: keep so many slots of each track. By default unequal tracks are cut to the shortest.
        slot_step: take only every nth step of the time axis, such as 14 for OFDM symbols.

    Returns:
        The channels in the downlink orientation, and how they were read.

    Raises:
        ChannelFileError: if the file holds no usable channels, or can be read in several ways.
        LimitError: if it is over the `limits`.

    Example:
        >>> import tempfile
        >>> import numpy as np
        >>> from common import generate_channels, read_channels
        >>> uplink = generate_channels(100, np.random.default_rng(0), n_rx=2).uplink
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     np.save(f"{folder}/uplink.npy", uplink)
        ...     found = read_channels(f"{folder}/uplink.npy", axes="sample,mt,bs")
        >>> found.reading
        '100 samples x 2 terminal antennas x 32 base-station antennas'
    """
    options = ReadOptions(
        variable,
        axes,
        normalize,
        layout,
        subbands,
        element_order,
        prefer,
        array,
        drop_nan,
        slots=slots,
        slot_step=slot_step,
    )
    found = read_quietly(path, options, limits)
    for doubt in found.doubts:
        warn(doubt)
    return found
