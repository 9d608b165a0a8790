"""What each axis of a stored array means."""

import math
from collections.abc import Sequence
from typing import Any

from numpy.typing import NDArray

from common.channels.variables import Variable
from common.errors import ChannelFileError, unknown_name

_NAMES = ("sample", "mt", "bs", "reim")
_CLEARLY_LONGER = 2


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
        f"cannot tell {doubt.format(variable)}; pass axes, naming each axis sample, bs, mt or "
        f"reim, e.g. axes={','.join(names)}"
    )


def parse_axes(axes: str | Sequence[str], variable: Variable) -> list[str]:
    """A user's axis names, checked against the variable."""
    names = [name.strip().lower() for name in (axes.split(",") if isinstance(axes, str) else axes)]
    for name in names:
        if name not in _NAMES:
            raise ChannelFileError(unknown_name("axis", name, _NAMES))
    if len(names) != len(variable.shape):
        fault = f"names {len(names)} axes, but {variable} has {len(variable.shape)}"
    elif names.count("bs") != 1 or names.count("mt") > 1 or names.count("reim") > 1:
        fault = "must name bs once, and mt and reim at most once"
    elif "reim" in names and (variable.is_complex or variable.shape[names.index("reim")] != 2):
        fault = f"names reim, which needs a real array and an axis of length 2, unlike {variable}"
    else:
        return names
    raise ChannelFileError(
        f"axes={','.join(names)} {fault}; try e.g. axes={','.join(_likeliest(variable))}"
    )


def channel_shape(shape: Sequence[int], names: Sequence[str]) -> tuple[int, int, int]:
    """(samples, n_rx, n_tx) of a stored shape."""
    samples, n_rx, n_tx = (
        math.prod(size for size, name in zip(shape, names, strict=True) if name == wanted)
        for wanted in _NAMES[:3]
    )
    return samples, n_rx, n_tx


def in_channel_order(stored: NDArray[Any], names: Sequence[str]) -> NDArray[Any]:
    """A view with the sample axes first, then mt, bs and reim."""
    return stored.transpose(sorted(range(len(names)), key=lambda a: _NAMES.index(names[a])))
