"""What each axis of a stored array means: named by the user, by a tool's layout, or inferred."""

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
_UNREPEATABLE = ("time", "subcarrier", "pol", "reim")
_CLEARLY_LONGER = 2  # The samples' axis is inferred only if it is this many times any other.
_MOST_ANTENNAS = 512  # A longer axis is surely not an array.
_MOST_AT_A_TERMINAL = 16
_USUAL_AT_A_TERMINAL = 4  # Up to this many, an axis is taken for antennas without a second look.
_FEW_SAMPLES_PER_ANTENNA = 8
_SMOOTH = 0.9  # Neighbouring subcarriers correlate more than this, and antennas seldom do.
_SMOOTHNESS_SAMPLES = 200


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
    """Guess axes from sizes: the terminal is shortest, the base station next, the rest samples."""
    shape = variable.shape
    names = ["sample"] * len(shape)
    if not variable.is_complex and 2 in shape:
        last_pair = max(axis for axis, size in enumerate(shape) if size == 2)
        names[last_pair] = "reim"
    unnamed = [axis for axis, name in enumerate(names) if name == "sample"]
    longest_first = sorted(unnamed, key=lambda axis: -shape[axis])
    long_axes = [axis for axis in longest_first if shape[axis] > 1]
    if len(long_axes) > 2:
        antenna_axes = long_axes[-2:]
    elif len(longest_first) > 1:
        antenna_axes = longest_first[1:]
    else:
        antenna_axes = longest_first
    for axis, name in zip(antenna_axes, ("bs", "mt"), strict=False):
        names[axis] = name
    return names


def _suggestion(variable: Variable) -> str:
    complex_axes = len(variable.shape) if variable.is_complex else len(variable.shape) - 1
    if complex_axes == 7:
        return "from Sionna, pass layout=sionna-uplink or layout=sionna-downlink"
    guess = f"a guess from the sizes alone is axes={','.join(_likeliest(variable))}"
    if complex_axes == 4:
        return f"{guess}. Or name the tool: layout=deepmimo, quadriga or matlab-5g"
    return guess


def infer_axes(variable: Variable) -> list[str]:
    """Return the axes of a plain case. Refuse any other, and show how to name them."""
    names = _likeliest(variable)
    shape = variable.shape
    long_axes = [axis for axis, size in enumerate(shape) if size > 1]
    if not variable.is_complex and long_axes and names[long_axes[-1]] == "reim":
        long_axes.pop()
    sizes = sorted((shape[axis] for axis in long_axes), reverse=True)
    if any(names[axis] == "reim" for axis in long_axes):
        doubt = "which axis of {} holds the real and imaginary parts"
    elif len(long_axes) not in (2, 3):
        doubt = "what the axes of {} mean"
    elif sizes[0] < _CLEARLY_LONGER * sizes[1] or sizes[0] not in (
        shape[long_axes[0]],
        shape[long_axes[-1]],
    ):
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
    """Return a user's axis names, checked against the variable."""
    names = [name.strip().lower() for name in (axes.split(",") if isinstance(axes, str) else axes)]
    for name in names:
        if name not in NAMES:
            raise ChannelFileError(unknown_name("axis", name, NAMES))
    sizes = dict(zip(names, variable.shape, strict=False))
    if len(names) != len(variable.shape):
        fault = f"names {len(names)} axes, but {variable} has {len(variable.shape)}"
    elif "bs" not in names or any(names.count(name) > 1 for name in _UNREPEATABLE):
        fault = f"must name bs, and each of {', '.join(_UNREPEATABLE)} at most once"
    elif "reim" in names and (variable.is_complex or sizes["reim"] != 2):
        fault = f"names reim, which needs a real array and an axis of length 2, unlike {variable}"
    elif sizes.get("pol", 1) > 2:
        fault = f"gives {variable} {sizes['pol']} polarisations, where there are at most 2"
    else:
        return names
    raise ChannelFileError(f"axes={','.join(names)} {fault}; {_suggestion(variable)}")


def layout_axes(layout: str, variable: Variable) -> list[str]:
    """Return a tool's axes, behind those of any cell arrays and before a real array's parts."""
    preset = LAYOUTS[layout]
    names = preset.axes.split(",")
    fewest = preset.fewest
    if variable.cell_axes and names[0] == "sample":  # The cells are the tool's first axis.
        names = names[1:]
        fewest -= 1
    cells = ["sample"] * variable.cell_axes
    parts = [] if variable.is_complex else ["reim"]
    count = len(variable.shape) - len(cells) - len(parts)
    if not fewest <= count <= len(names):
        raise ChannelFileError(
            f"layout={layout} stands for axes={preset.axes}, which does not fit {variable}; check "
            "the variable, or pass axes instead"
        )
    return parse_axes(cells + names[:count] + parts, variable)


def in_words(shape: Sequence[int], names: Sequence[str]) -> str:
    """Describe a shape, such as `40 samples x 8 base-station antennas`."""
    axes = [f"{size} {_WORDS[name]}" for size, name in zip(shape, names, strict=True) if size > 1]
    return " x ".join(axes) or "one value"


def _is_smooth(stored: NDArray[Any], axis: int, sample_axis: int) -> bool:
    """Tell whether neighbours along `axis` are nearly equal, as subcarriers are."""
    count = min(stored.shape[sample_axis], _SMOOTHNESS_SAMPLES)
    along = np.moveaxis(stored.take(np.arange(count), sample_axis).astype(complex), axis, 0)
    with np.errstate(all="ignore"):
        correlation = abs(np.vdot(along[1:], along[:-1]))
        return bool(correlation > _SMOOTH * np.vdot(along[1:], along[1:]).real)


def other_reading(stored: NDArray[Any], names: Sequence[str]) -> str | None:
    """Say what else an array with inferred axes may well be, and how to read it so."""
    shape = stored.shape
    long_axes = [axis for axis, size in enumerate(shape) if size > 1 and names[axis] != "reim"]
    antenna_axes = [axis for axis in long_axes if names[axis] != "sample"]
    sample_axis = next((axis for axis in long_axes if axis not in antenna_axes), None)
    if sample_axis is None or not antenna_axes:
        return None
    samples = shape[sample_axis]
    other = list(names)
    tools = ""

    if len(antenna_axes) == 1:  # Samples and antennas may be the other way round.
        [antenna_axis] = antenna_axes
        may_be_antennas = sample_axis > antenna_axis and samples <= _MOST_ANTENNAS
        if not (shape[antenna_axis] > samples or may_be_antennas):
            return None
        other[sample_axis] = "bs"
        other[antenna_axis] = "sample"
    else:  # One of the two antenna axes may hold subcarriers.
        n_rx = min(shape[axis] for axis in antenna_axes)
        smooth_axes = [
            axis
            for axis in antenna_axes
            if shape[axis] > _USUAL_AT_A_TERMINAL and _is_smooth(stored, axis, sample_axis)
        ]
        has_few_samples = n_rx > _USUAL_AT_A_TERMINAL and samples <= _FEW_SAMPLES_PER_ANTENNA * n_rx
        # DeepMIMO and QuaDRiGa keep an axis of length 1 for a single antenna.
        complex_axes = len(shape) - names.count("reim")
        has_single_antenna_axis = complex_axes == 4 and 1 in shape[:2]
        is_implausible = n_rx > _MOST_AT_A_TERMINAL or (has_single_antenna_axis and n_rx > 2)
        if not (smooth_axes or has_few_samples or is_implausible):
            return None
        subcarrier_axis = (smooth_axes or antenna_axes)[-1]
        for axis in antenna_axes:
            other[axis] = "subcarrier" if axis == subcarrier_axis else "bs"
        if has_single_antenna_axis:
            other[shape.index(1)] = "mt"
            tool = "deepmimo" if sample_axis < antenna_axes[0] else "quadriga"
            tools = f", or layout={tool} for that tool"
    return f"If it is {in_words(shape, other)}, pass axes={','.join(other)}{tools}"


def grid_shape(shape: Sequence[int], names: Sequence[str]) -> tuple[int, ...]:
    """Return (samples, slots, subbands, n_rx, n_tx) for a stored shape and its axes' names."""
    sizes = dict.fromkeys(NAMES, 1)
    for size, name in zip(shape, names, strict=True):
        sizes[name] *= size
    n_tx = sizes["pol"] * sizes["bs"]
    return sizes["sample"], sizes["time"], sizes["subcarrier"], sizes["mt"], n_tx


def to_grid(stored: NDArray[Any], names: Sequence[str]) -> Complex:
    """Return a stored array as a grid in its own precision; as a view where that is possible."""
    # The sort is stable, so of two axes with one name the first stays the slower.
    order = sorted(range(len(names)), key=lambda axis: NAMES.index(names[axis]))
    ordered = stored.transpose(order)
    if "reim" in names:
        parts = np.ascontiguousarray(ordered, "f4" if stored.itemsize <= 4 else "f8")
        ordered = parts.view(np.result_type(parts, np.complex64))
    return ordered.reshape(grid_shape(stored.shape, names))
