"""What each axis of a stored array means: named by the user, by a tool's layout, or inferred."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from common.channels.variables import Variable
from common.errors import ChannelFileError, unknown_name
from common.types import Complex

NAMES = ("sample", "time", "subcarrier", "mt", "pol", "bs", "reim")
_WORDS = {
    "sample": "samples",
    "time": "slots",
    "subcarrier": "subcarriers",
    "mt": "terminal antennas",
    "pol": "polarisations",
    "bs": "base-station antennas",
    "reim": "parts, real and imaginary",
}
_ONCE = ("time", "subcarrier", "pol", "reim")
_CLEARLY_LONGER = 2
_MOST_ANTENNAS, _MOST_AT_A_TERMINAL = 512, 16
_SMOOTH = 0.9


class Layout(NamedTuple):
    """How a tool saves channels. MATLAB drops trailing axes of length 1, down to `fewest`."""

    axes: str
    element_order: str
    fewest: int


LAYOUTS = {
    "deepmimo": Layout("sample,mt,bs,subcarrier,time", "pvh", 3),
    "quadriga": Layout("mt,bs,subcarrier,time,sample", "hvp", 2),
    "sionna-downlink": Layout("sample,sample,mt,sample,bs,time,subcarrier", "phv", 7),
    "sionna-uplink": Layout("sample,sample,bs,sample,mt,time,subcarrier", "phv", 7),
    "matlab-5g": Layout("subcarrier,time,mt,bs,sample", "phv", 4),
}


def _likeliest(variable: Variable) -> list[str]:
    """The terminal on the shortest axis, the base station on the next, samples on the rest."""
    shape = variable.shape
    names = ["sample"] * len(shape)
    if not variable.is_complex and 2 in shape:
        names[max(axis for axis, size in enumerate(shape) if size == 2)] = "reim"
    by_length = sorted(
        (axis for axis, name in enumerate(names) if name == "sample"), key=lambda a: -shape[a]
    )
    long = [axis for axis in by_length if shape[axis] > 1]
    ends = long[-2:] if len(long) > 2 else by_length[1:] or by_length
    for axis, name in zip(ends, ("bs", "mt"), strict=False):
        names[axis] = name
    return names


def _suggestion(variable: Variable) -> str:
    rank = len(variable.shape) - (not variable.is_complex)
    if rank == 7:
        return "from Sionna, pass layout=sionna-uplink or layout=sionna-downlink"
    tools = ". Or name the tool: layout=deepmimo, quadriga or matlab-5g" if rank == 4 else ""
    return f"a guess from the sizes alone is axes={','.join(_likeliest(variable))}{tools}"


def infer_axes(variable: Variable) -> list[str]:
    """The axes of a plain case. Anything less plain is an error that shows how to name them."""
    names, shape = _likeliest(variable), variable.shape
    long = [axis for axis, size in enumerate(shape) if size > 1]
    if not variable.is_complex and long and names[long[-1]] == "reim":
        long.pop()
    sizes = sorted((shape[axis] for axis in long), reverse=True)
    if any(names[axis] == "reim" for axis in long):
        doubt = "which axis of {} holds the real and imaginary parts"
    elif len(long) not in (2, 3):
        doubt = "what the axes of {} mean"
    elif sizes[0] < _CLEARLY_LONGER * sizes[1] or sizes[0] not in (shape[long[0]], shape[long[-1]]):
        doubt = "which axis of {} holds the samples"
    elif len(sizes) == 3 and sizes[1] == sizes[2]:
        doubt = "which axis of {} is the base station"
    else:
        return names
    raise ChannelFileError(
        f"cannot tell {doubt.format(variable)}; pass axes, naming each axis one of "
        f"{', '.join(NAMES)}; {_suggestion(variable)}"
    )


def parse_axes(axes: str | Sequence[str], variable: Variable) -> list[str]:
    """A user's axis names, checked against the variable."""
    names = [name.strip().lower() for name in (axes.split(",") if isinstance(axes, str) else axes)]
    for name in names:
        if name not in NAMES:
            raise ChannelFileError(unknown_name("axis", name, NAMES))
    sizes = dict(zip(names, variable.shape, strict=False))
    if len(names) != len(variable.shape):
        fault = f"names {len(names)} axes, but {variable} has {len(variable.shape)}"
    elif "bs" not in names or any(names.count(name) > 1 for name in _ONCE):
        fault = f"must name bs, and each of {', '.join(_ONCE)} at most once"
    elif "reim" in names and (variable.is_complex or sizes["reim"] != 2):
        fault = f"names reim, which needs a real array and an axis of length 2, unlike {variable}"
    elif sizes.get("pol", 1) > 2:
        fault = f"gives {variable} {sizes['pol']} polarisations, where there are at most 2"
    else:
        return names
    raise ChannelFileError(f"axes={','.join(names)} {fault}; {_suggestion(variable)}")


def layout_axes(layout: str, variable: Variable) -> list[str]:
    """A tool's axes, behind those of any cell arrays and before the parts of a real array."""
    preset, cells = LAYOUTS[layout], variable.cell_axes
    names, parts = preset.axes.split(","), ["reim"] * (not variable.is_complex)
    rank, fewest = len(variable.shape) - cells - len(parts), preset.fewest
    if cells and names[0] == "sample":  # The cells are the tool's first axis.
        names, fewest = names[1:], fewest - 1
    if not fewest <= rank <= len(names):
        raise ChannelFileError(
            f"layout={layout} stands for axes={preset.axes}, which does not fit {variable}; check "
            "the variable, or pass axes instead"
        )
    return parse_axes(["sample"] * cells + names[:rank] + parts, variable)


def in_words(shape: Sequence[int], names: Sequence[str]) -> str:
    """Such as `40 samples x 8 base-station antennas`."""
    told = (f"{n} {_WORDS[name]}" for n, name in zip(shape, names, strict=True) if n > 1)
    return " x ".join(told) or "one value"


def _is_smooth(stored: NDArray[Any], axis: int, sample_axis: int) -> bool:
    """Whether neighbours along `axis` are nearly equal, as subcarriers are and antennas seldom."""
    few = stored.take(np.arange(min(stored.shape[sample_axis], 200)), sample_axis).astype(complex)
    along = np.moveaxis(few, axis, 0)
    with np.errstate(all="ignore"):
        return bool(
            abs(np.vdot(along[1:], along[:-1])) > _SMOOTH * np.vdot(along[1:], along[1:]).real
        )


def other_reading(stored: NDArray[Any], names: Sequence[str]) -> str | None:
    """What else an array with inferred axes may well be, and how to say so."""
    shape, other = stored.shape, list(names)
    long = [axis for axis, size in enumerate(shape) if size > 1 and names[axis] != "reim"]
    ends = [axis for axis in long if names[axis] != "sample"]
    samples = next((axis for axis in long if axis not in ends), None)
    if samples is None or not ends:
        return None
    tools = ""
    if len(ends) == 1:
        # More antennas than samples, or samples on a last axis that is short enough for antennas.
        antennas, count = shape[ends[0]], shape[samples]
        if not (antennas > count or (samples > ends[0] and count <= _MOST_ANTENNAS)):
            return None
        other[samples], other[ends[0]] = "bs", "sample"
    else:
        n_rx = min(shape[axis] for axis in ends)
        smooth = [axis for axis in ends if shape[axis] > 4 and _is_smooth(stored, axis, samples)]
        padded = len(shape) - ("reim" in names) == 4 and 1 in shape[:2]
        few = n_rx > 4 and shape[samples] <= 8 * n_rx
        if not (smooth or few or (padded and n_rx > 2) or n_rx > _MOST_AT_A_TERMINAL):
            return None
        subcarriers = (smooth or ends)[-1]
        for axis in ends:
            other[axis] = "subcarrier" if axis == subcarriers else "bs"
        if padded:
            other[shape.index(1)] = "mt"
            tools = f", or layout={'deepmimo' if samples < ends[0] else 'quadriga'} for that tool"
    return f"If it is {in_words(shape, other)}, pass axes={','.join(other)}{tools}"


def grid_shape(shape: Sequence[int], names: Sequence[str]) -> tuple[int, ...]:
    """(samples, slots, subbands, n_rx, n_tx) of a stored shape."""
    *front, n_pol, n_bs = (
        math.prod(size for size, name in zip(shape, names, strict=True) if name == wanted)
        for wanted in NAMES[:-1]
    )
    return *front, n_pol * n_bs


def to_grid(stored: NDArray[Any], names: Sequence[str]) -> Complex:
    """A grid in the stored precision, with the sample axes folded; a view where it can be."""
    ordered = stored.transpose(sorted(range(len(names)), key=lambda a: NAMES.index(names[a])))
    if "reim" in names:
        parts = np.ascontiguousarray(ordered, "f4" if stored.itemsize <= 4 else "f8")
        ordered = parts.view(np.result_type(parts, np.complex64))
    return ordered.reshape(grid_shape(stored.shape, names))
