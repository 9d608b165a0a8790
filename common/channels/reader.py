"""The one reader behind uploads, commands and the library. It knows formats by their content."""

import os
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from common.channels import axes as naming
from common.channels.cleaning import Normalize, doubts_about_parts, refuse_images, scaled
from common.channels.formats import hdf5, mat5, npy, octave, text
from common.channels.grids import as_grid, by_terminal, evenly_spaced, folded
from common.channels.variables import Limits, Unusable, Variable, choose
from common.errors import ChannelFileError, GmmFeedbackError, LimitError, unknown_name, warn
from common.mimo.antennas import parse_order
from common.types import Complex

GENERATED_MARK = "generated_by_gmmfb"
"""A variable in the files of `gmmfb generate`."""
_GENERATED_ENDS = {"H_ul": ["bs", "mt"], "H_dl": ["mt", "bs"]}


@dataclass(frozen=True, eq=False)
class ChannelSet:
    """The channels of a file, and how it was read.

    Attributes:
        channels: (samples, n_rx, n_tx), complex64, scaled to mean |h|^2 = 1: the grid, folded.
        mean_power: the mean |h|^2 of the kept samples, before scaling.
        warnings: what was skipped or dropped, then the `doubts`.
        grid: (terminals, slots, subbands, n_rx, n_tx).
        reading: the axes in words.
        element_order: as given, or as the layout has it.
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
        """Everything but the channels, as JSON values."""
        names = ("terminals", "slots", "subbands", "n_rx", "n_tx")
        sizes = {"samples": len(self.channels)} | dict(zip(names, self.grid.shape, strict=True))
        told = {k: v for k, v in vars(self).items() if k not in ("channels", "grid", "doubts")}
        return sizes | told | {"warnings": list(self.warnings)}


def _variables(path: Path, files: ExitStack, limits: Limits) -> list[Variable | Unusable]:
    file = files.enter_context(path.open("rb"))
    head = file.read(128)
    if not head:
        raise ChannelFileError(
            "the file is empty; send its bytes, with curl as --data-binary @FILE"
        )
    if head.startswith(b"\x93NUMPY"):
        return npy.npy_variables(path)
    if head.startswith(b"PK\x03\x04"):
        return npy.npz_variables(path, files)
    if hdf5.is_hdf5(file):
        return hdf5.variables(path, files, limits, matlab=head.startswith(b"MATLAB"))
    if head[124:] in (b"\x00\x01IM", b"\x01\x00MI"):
        return mat5.variables(file, limits)
    if head.startswith((b"Octave-1-", b"\x1f\x8b")):
        raise ChannelFileError(
            "this is Octave's own binary format, or is packed with gzip; in Octave, save it with "
            "`save -v7 FILE`"
        )
    if octave.is_text(head):
        return octave.variables(path, limits)
    if head.startswith(b"--") and b"Content-Disposition" in head:
        raise ChannelFileError(
            "this is a multipart form; send the file's own bytes, with curl as --data-binary @FILE"
        )
    return text.variables(path, limits)


def _named_axes(
    variable: Variable, axes: str | Sequence[str] | None, layout: str | None, generated: bool
) -> list[str] | None:
    if not variable.is_complex and 2 not in variable.shape:
        return None
    if axes:
        return naming.parse_axes(axes, variable)
    if layout:
        return naming.layout_axes(layout, variable)
    if generated and 3 <= (rank := len(variable.shape)) <= 5:
        return ["sample", *["time", "subcarrier"][5 - rank :], *_GENERATED_ENDS[variable.name]]
    return None


def _load(
    variable: Variable, names: list[str] | None, subbands: int | None, limits: Limits
) -> tuple[Complex, list[str], list[str]]:
    """The raw grid, the names of the stored axes, and doubts about those if they were inferred."""
    if not variable.size:
        raise ChannelFileError(f"{variable} is empty; save at least one channel")
    smallest_item = 8 if variable.is_complex else 4
    limits.check_size(variable.name, variable.size * max(variable.item_size, smallest_item))
    stored = None
    if not variable.is_complex or "," in variable.name:
        stored = variable.load()
        refuse_images(stored, variable)
    if not variable.is_complex and ("reim" not in names if names else 2 not in variable.shape):
        raise ChannelFileError(
            f"{variable} is real, not complex channels; save complex values, name an axis of "
            "length 2 as reim in axes, or name both parts, e.g. variable=H_r,H_i"
        )
    inferred, doubts = names is None, []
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
            f"subcarrier(s); name an axis subcarrier, and keep 1 to as many as it has"
        )
    stored = variable.load() if stored is None else stored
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


def read_quietly(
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
    """`read_channels`, for a caller that shows the set's warnings itself."""
    if normalize not in ("dataset", "sample"):
        raise ChannelFileError(unknown_name("normalize", normalize, ["dataset", "sample"]))
    if layout and layout not in naming.LAYOUTS:
        raise ChannelFileError(unknown_name("layout", layout, naming.LAYOUTS))
    order = parse_order(element_order) if element_order else None
    source = Path(path)
    if not source.is_file():
        raise ChannelFileError(f"there is no file {source}; check the path")
    try:
        with ExitStack() as files:
            found = _variables(source, files, limits)
            listed = [one for one in found if one.name != GENERATED_MARK]
            chosen, notes = choose(listed, variable, prefer)
            generated = len(listed) < len(found) and chosen.name in _GENERATED_ENDS
            notes = [*chosen.notes] if generated else [*notes, *chosen.notes]
            given = _named_axes(chosen, axes, layout, generated)
            raw, names, doubts = _load(chosen, given, subbands, limits)
            grid, mean_power = scaled(raw, normalize, notes)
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
    samples = [size for size, name in zip(chosen.shape, names, strict=True) if name == "sample"]
    reading = naming.in_words(chosen.shape, names)
    if not given:
        reading += " (inferred; if an axis holds subcarriers, name it subcarrier in axes)"
    if layout and not order:  # An axis of its own makes the polarisation slowest.
        order = naming.LAYOUTS[layout].element_order
        order = f"p{order.replace('p', '')}" if "pol" in names else order
    return ChannelSet(
        channels=folded(grid),
        variable=chosen.name,
        axes=",".join(names),
        normalize=normalize,
        mean_power=mean_power,
        warnings=(*notes, *doubts),
        grid=by_terminal(grid, samples) if len(grid) == len(raw) else grid,
        reading=reading,
        element_order=order,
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
    """Read .npy, .npz, MAT v5 to v7.3, Octave's text, HDF5 or CSV. `docs/files.md` has the rules.

    A doubtful reading also raises a `GmmFeedbackWarning`.

    Args:
        variable: the array's name, or `"real,imaginary"` for two arrays.
        axes: `sample`, `time`, `subcarrier`, `mt`, `pol`, `bs` or `reim` for each stored axis. A
            plain case is inferred.
        normalize: scale the whole set, or each sample with all its slots and subbands, to mean
            |h|^2 = 1.
        layout: the tool that wrote the file, in place of `axes` and `element_order`: `deepmimo`,
            `quadriga`, `sionna-downlink`, `sionna-uplink` or `matlab-5g`.
        subbands: keep this many evenly spaced subcarriers.
        element_order: to keep with the set, for `fit`. The antennas stay in the file's order.
        prefer: the variable to take if the file has it and `variable` is not given.
    """
    found = read_quietly(**locals())
    for doubt in found.doubts:
        warn(doubt)
    return found
