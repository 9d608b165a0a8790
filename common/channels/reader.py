"""The one reader behind uploads, commands and the library. It knows formats by their content."""

import os
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from common.channels import axes as naming
from common.channels.cleaning import Normalize, doubts_about_parts, refuse_images, scaled
from common.channels.formats.detect import list_variables
from common.channels.grids import as_grid, by_terminal, evenly_spaced, folded
from common.channels.variables import Limits, Variable, choose
from common.errors import ChannelFileError, GmmFeedbackError, LimitError, unknown_name, warn
from common.mimo.antennas import parse_order
from common.types import Complex

GENERATED_MARK = "generated_by_gmmfb"
"""A variable in the files of `gmmfb generate`."""
_GENERATED_FRONTS = {
    3: ["sample"],
    4: ["sample", "subcarrier"],
    5: ["sample", "time", "subcarrier"],
}
_GENERATED_ENDS = {"H_ul": ["bs", "mt"], "H_dl": ["mt", "bs"]}


@dataclass(frozen=True)
class ReadOptions:
    """How to read a file: the arguments of `read_channels`, which explains them."""

    variable: str | None = None
    axes: str | Sequence[str] | None = None
    normalize: Normalize = "dataset"
    layout: str | None = None
    subbands: int | None = None
    element_order: str | None = None
    prefer: str | None = None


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
            if name not in ("channels", "grid", "doubts"):
                description[name] = value
        description["warnings"] = list(self.warnings)
        return description


def _named_axes(variable: Variable, options: ReadOptions, generated: bool) -> list[str] | None:
    """Return the axes that the user, a layout or our generator gives; None if they are unknown."""
    if not variable.is_complex and 2 not in variable.shape:
        return None  # It cannot hold channels, which `_load` will say.
    if options.axes:
        return naming.parse_axes(options.axes, variable)
    if options.layout:
        return naming.layout_axes(options.layout, variable)
    if generated and len(variable.shape) in _GENERATED_FRONTS:
        return _GENERATED_FRONTS[len(variable.shape)] + _GENERATED_ENDS[variable.name]
    return None


def _element_order(options: ReadOptions, names: Sequence[str]) -> str | None:
    if options.element_order:
        return parse_order(options.element_order)
    if not options.layout:
        return None
    order = naming.LAYOUTS[options.layout].element_order
    # An axis of its own makes the polarisation slowest.
    return "p" + order.replace("p", "") if "pol" in names else order


def _check_options(options: ReadOptions) -> None:
    if options.normalize not in ("dataset", "sample"):
        raise ChannelFileError(unknown_name("normalize", options.normalize, ["dataset", "sample"]))
    if options.layout and options.layout not in naming.LAYOUTS:
        raise ChannelFileError(unknown_name("layout", options.layout, naming.LAYOUTS))
    parse_order(options.element_order)


def _load(
    variable: Variable, names: list[str] | None, subbands: int | None, limits: Limits
) -> tuple[Complex, list[str], list[str]]:
    """Return the raw grid, the stored axes' names, and doubts about those if they were inferred."""
    if not variable.size:
        raise ChannelFileError(f"{variable} is empty; save at least one channel")
    smallest_item = 8 if variable.is_complex else 4
    limits.check_size(variable.name, variable.size * max(variable.item_size, smallest_item))
    stored = None
    is_pair = "," in variable.name
    if not variable.is_complex or is_pair:
        stored = variable.load()
        refuse_images(stored, variable)
    has_parts = "reim" in names if names else 2 in variable.shape
    if not variable.is_complex and not has_parts:
        raise ChannelFileError(
            f"{variable} is real, not complex channels; save complex values, name an axis of "
            "length 2 as reim in axes, or name both parts, e.g. variable=H_r,H_i"
        )

    inferred = names is None
    if names is None:
        names = variable.axes.split(",") if variable.axes else naming.infer_axes(variable)
    *_, subcarriers, n_rx, n_tx = naming.grid_shape(variable.shape, names)
    if limits.antennas is not None and max(n_rx, n_tx) > limits.antennas:
        raise LimitError(
            f"axes={','.join(names)} gives {variable} {max(n_rx, n_tx)} antennas at one end, over "
            f"the limit of {limits.antennas}; check the axes or raise GMMFB_MAX_ANTENNAS"
        )
    if subbands is not None and not 1 <= subbands <= subcarriers:
        raise ChannelFileError(
            f"subbands is {subbands}, but axes={','.join(names)} gives {variable} {subcarriers} "
            "subcarrier(s); name one axis subcarrier, and keep no more than it has"
        )

    # Only now that the shape has passed is a complex array loaded.
    if stored is None:
        stored = variable.load()
    doubts = []
    if inferred and (other := naming.other_reading(stored, names)):
        doubts.append(f"{variable} was read as {naming.in_words(variable.shape, names)}. {other}")
    if n_rx > n_tx:
        doubts.append(
            f"the terminal has more antennas ({n_rx}) than the base station ({n_tx}); check "
            "the axes"
        )
    if subbands and subbands < subcarriers:
        stored = stored.take(evenly_spaced(subcarriers, subbands), names.index("subcarrier"))
    return naming.to_grid(stored, names), names, doubts


def read_quietly(path: str | os.PathLike[str], options: ReadOptions, limits: Limits) -> ChannelSet:
    """Do what `read_channels` does, but leave it to the caller to show the set's warnings."""
    _check_options(options)
    source = Path(path)
    if not source.is_file():
        raise ChannelFileError(f"there is no file {source}; check the path")
    try:
        with ExitStack() as files:
            found = list_variables(source, files, limits)
            listed = [entry for entry in found if entry.name != GENERATED_MARK]
            chosen, notes = choose(listed, options.variable, options.prefer)
            generated = len(listed) < len(found) and chosen.name in _GENERATED_ENDS
            if generated:  # Its other variables are known, and need no note.
                notes = []
            notes += chosen.notes
            given_axes = _named_axes(chosen, options, generated)
            raw, names, doubts = _load(chosen, given_axes, options.subbands, limits)
            grid, mean_power = scaled(raw, options.normalize, notes)
    except (GmmFeedbackError, PermissionError):
        raise
    except MemoryError as error:
        raise LimitError("the file needs more memory than there is; use fewer samples") from error
    except Exception as error:  # The formats' libraries raise all kinds on damaged input.
        raise ChannelFileError(
            f"the file is damaged or cut short ({type(error).__name__}: {error}); save or copy "
            "it again"
        ) from error

    doubts += doubts_about_parts(grid)
    reading = naming.in_words(chosen.shape, names)
    if not given_axes:
        reading += " (inferred; if an axis holds subcarriers, name it subcarrier in axes)"
    channels = folded(grid)
    if len(grid) == len(raw):  # Once samples are dropped, the stored axes no longer apply.
        sample_shape = [
            size for size, name in zip(chosen.shape, names, strict=True) if name == "sample"
        ]
        grid = by_terminal(grid, sample_shape)
    return ChannelSet(
        channels=channels,
        variable=chosen.name,
        axes=",".join(names),
        normalize=options.normalize,
        mean_power=mean_power,
        warnings=(*notes, *doubts),
        grid=grid,
        reading=reading,
        element_order=_element_order(options, names),
        generated=generated,
        doubts=tuple(doubts),
    )


def read_channels(
    path: str | os.PathLike[str],
    variable: str | None = None,
    axes: str | Sequence[str] | None = None,
    normalize: Normalize = "dataset",
    *,
    layout: str | None = None,
    subbands: int | None = None,
    element_order: str | None = None,
    limits: Limits = Limits(),  # noqa: B008 (frozen)
    prefer: str | None = None,
) -> ChannelSet:
    """Read channels from .npy, .npz, MAT v5 to v7.3, Octave's text, HDF5 or CSV.

    A doubtful reading also raises a `GmmFeedbackWarning`. `docs/files.md` has the rules.

    Args:
        path: the file. Its format is known by its content.
        variable: the array's name, or `"real,imaginary"` for two arrays. By default it is the only
            one that can hold channels.
        axes: `sample`, `time`, `subcarrier`, `mt`, `pol`, `bs` or `reim` for each stored axis. A
            plain case is inferred.
        normalize: scale the whole `dataset`, or each `sample` with all its slots and subbands, to
            mean |h|^2 = 1.
        layout: the tool that wrote the file, in place of `axes` and `element_order`: `deepmimo`,
            `quadriga`, `sionna-downlink`, `sionna-uplink` or `matlab-5g`.
        subbands: keep this many evenly spaced subcarriers.
        element_order: to keep with the set, for `fit`. The antennas stay in the file's order.
        limits: the largest array to accept.
        prefer: the variable to take if the file has it and `variable` is not given.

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
    options = ReadOptions(variable, axes, normalize, layout, subbands, element_order, prefer)
    found = read_quietly(path, options, limits)
    for doubt in found.doubts:
        warn(doubt)
    return found
