"""Guess what an array's axes hold, from their lengths and from how the phase runs along them.

From subcarrier to subcarrier and from slot to slot, the phase changes little, in every terminal.
Along an array it advances at an even pace, which differs from terminal to terminal. Between samples
it is random. Each reading gets a cost for all in which it departs from that, and from the usual
sizes. Only differences between costs mean anything.
"""

import contextlib
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from common.channels.axes import DOMAINS, LAYOUTS, Axes, AxesError, layout_axes
from common.channels.domains import is_peaky
from common.channels.variables import Variable
from common.types import Booleans, Complex

_LONGEST_CROP = 64  # Entries of each axis that are looked at,
_MOST_VALUES = 2**17  # and values in all.
_MOST_AXES = 8  # Of more, the shortest are taken for samples.
_USUAL_ARRAYS = (2, 3, 4, 6, 8, 12, 16, 24, 32, 36, 48, 64, 96, 128, 192, 256, 512)
_COST_OF_TERMINAL_ANTENNAS = {1: 0, 2: 0, 4: 0, 8: 0.7, 16: 1}
_COST_OF_OTHER_TERMINAL_ANTENNAS = 4
# By how much another reading must be cheaper, to cast doubt on one that was inferred or named.
_MARGIN_INFERRED = 0.4
_MARGIN_NAMED = 3.5
_SINGLE_AXIS_CREDIT = 1  # A layout that explains an axis of length 1 is so much likelier.
_RESOURCE_GRID_CREDIT = 5  # One terminal's phases alone say little about its axes.
_LONG_AXIS = 16
_UNRELATED = 0.1  # A correlation.
_GUARD_SHARE = 0.1  # Of the usual power.
# So many antennas that are so smooth are subcarriers, unless the terminals share one direction.
_MANY_ANTENNAS = 48
_SURELY_SMOOTH = 0.9
_TOOLS = [name for name in LAYOUTS if name not in ("csinet", "eigenvectors", "neoradium")]
"""The layouts that a shape can point to. NeoRadium's axes are the plain ones, and tell nothing."""


class _Trait(NamedTuple):
    """How an axis behaves.

    Attributes:
        size: its length.
        smooth: from 0 to 1, how surely all neighbours along it have nearly one phase.
        regular: from 0 to 1, how evenly the phase advances along it.
        slope: the size of the mean phase step, in radians. Delays give one, and motion does not.
        peaky: whether it seems to hold angles or delays.
        scattered: its peaks stand alone, as those of near terminals among far ones do.
    """

    size: int
    smooth: float = 0
    regular: float = 0
    slope: float = 0
    peaky: bool = False
    scattered: bool = False


class _Guess(NamedTuple):
    cost: float
    axes: Axes


def _middle(stored: NDArray[Any], shape: Sequence[int], parts_axis: int | None) -> Complex:
    """Return a block from the middle of an array, as finite complex numbers."""
    lengths = [min(size, _LONGEST_CROP) for size in shape]
    while math.prod(lengths) > _MOST_VALUES and max(lengths) > 2:
        longest = lengths.index(max(lengths))
        lengths[longest] = lengths[longest] * 3 // 4
    middle = tuple(
        slice((size - length) // 2, (size + length) // 2)
        for size, length in zip(shape, lengths, strict=True)
    )
    with np.errstate(all="ignore"):
        block = stored.reshape(shape)[middle].astype(complex)
        if parts_axis is not None:
            block = block.take([0], parts_axis) + 1j * block.take([1], parts_axis)
    return np.nan_to_num(block, posinf=0, neginf=0)


def _trait(phases: Complex, axis: int, size: int) -> _Trait:
    along = np.moveaxis(phases, axis, 0).reshape(phases.shape[axis], -1)
    steps = along[1:] * along[:-1].conj()
    counts = np.count_nonzero(steps, axis=1)
    if not counts.any():
        return _Trait(size)

    # The pace is even if each step equals the next. On a panel of two rows, that takes a lag of 2.
    regular = 0.0
    for lag in (1, 2):
        strides = along[lag:] * along[:-lag].conj()
        bends = strides[lag:] * strides[:-lag].conj()
        if count := np.count_nonzero(bends):
            regular = max(regular, bends.sum().real / count - 2 / count**0.5)

    # The mean step at each place. A panel has places where it breaks: a new column or polarisation.
    means = steps.sum(axis=1)[counts > 0] / counts[counts > 0]
    slope = abs(np.angle(means.sum()))
    weakest = np.abs(means).min() * np.cos(slope / 2) ** 2 - 1.5 / counts.max() ** 0.5
    # A line whose terminals share a narrow sector has a mean step too, but is more regular still.
    evidence = weakest - 2 * max(regular - np.abs(means).mean(), 0)
    smooth = float(np.clip((evidence - 0.1) / 0.25, 0, 1))
    return _Trait(size, smooth / 2 if size == 2 else smooth, regular, slope)


def _in_use(block: Complex, axis: int) -> Booleans:
    """Mark a long axis's places that are not guards or DC, which would break its smoothness."""
    others = tuple(other for other in range(block.ndim) if other != axis)
    powers = np.median(np.abs(block), axis=others, keepdims=True) ** 2
    varies = np.ptp(np.abs(block), axis=others, keepdims=True) > 0
    is_used = varies & (powers > _GUARD_SHARE * np.median(powers))
    if block.shape[axis] < _LONG_AXIS or is_used.mean() <= 0.5:
        return np.ones_like(is_used)
    return is_used


def _is_scattered(by_terminal: Complex) -> bool:
    """Tell whether places on the second axis have unrelated powers, unlike angles or delays."""
    powers = (np.abs(by_terminal) ** 2).reshape(*by_terminal.shape[:2], -1).sum(axis=2)
    levels = np.log(powers[powers.all(axis=1)])
    if len(levels) < _LONG_AXIS or by_terminal.shape[1] < _LONG_AXIS:
        return False
    levels -= levels.mean(axis=1, keepdims=True)
    # A panel's related angles may lie a column or a polarisation apart, so try every lag.
    by_lag = np.fft.ifft((np.abs(np.fft.fft(levels)) ** 2).mean(axis=0)).real
    return bool(by_lag[1:].max() < _UNRELATED * by_lag[0])


def _traits(stored: NDArray[Any], shape: Sequence[int], parts_axis: int | None) -> list[_Trait]:
    block = _middle(stored, shape, parts_axis)
    with np.errstate(all="ignore"):
        phases = np.nan_to_num(block / np.abs(block))
    in_use = [_in_use(block, axis) for axis in range(len(shape))]
    traits = [_trait(phases * in_use[axis], axis, size) for axis, size in enumerate(shape)]
    longest = int(np.argmax(shape))  # It most likely holds the terminals.
    for axis in set(range(len(shape))) - {longest}:
        by_terminal = np.moveaxis(
            block.compress(in_use[axis].ravel(), axis), (longest, axis), (0, 1)
        )
        if is_peaky(by_terminal, 1):
            traits[axis] = traits[axis]._replace(peaky=True, scattered=_is_scattered(by_terminal))
    return traits


def _axis_cost(name: str, trait: _Trait) -> float:
    size, smooth, regular, slope, peaky, scattered = trait
    if scattered and name != "sample":
        return 8
    if name == "bs":
        oddness: float = 0 if size in _USUAL_ARRAYS else 2 if size < max(_USUAL_ARRAYS) else 8
        return oddness + 1 - regular + 2 * smooth
    if name == "mt":
        oddness = _COST_OF_TERMINAL_ANTENNAS.get(size, _COST_OF_OTHER_TERMINAL_ANTENNAS)
        return oddness + 3 * smooth + 2 * (peaky and size > 4)
    if name == "subcarrier":
        return 0.5 if peaky else 2 * (1 - smooth)
    if name == "time":
        return 2 * (1 - smooth) + 0.3 + min(2 * slope, 0.5)
    if name == "pol":
        return 1.7
    # Samples that came folded, or from a ray tracer's grid, keep some order too.
    return 0.5 * (smooth + regular) if name == "sample" else 0


def _cost(names: Sequence[str], traits: Sequence[_Trait]) -> float:
    """Return how unlikely it is that axes of these traits have these names."""
    long_axes = [
        axis for axis, name in enumerate(names) if traits[axis].size > 1 and name != "reim"
    ]
    cost = sum(_axis_cost(names[axis], traits[axis]) for axis in long_axes)

    def count(*of: str) -> int:
        return math.prod(traits[axis].size for axis in long_axes if names[axis] in of)

    # The base station has more antennas than a terminal, and a set has more samples still.
    cost += 3 * (count("mt") > count("bs", "pol")) + 3 * (count("bs", "pol") == 1)
    is_one_sample = count("sample") == 1 and names[0] == "sample"
    if not is_one_sample:
        shortage = count("bs", "pol") / count("sample")
        cost += min(0.3 * math.log2(max(4 * shortage, 1)), 1.2) + 1.3 * (shortage > 1)

    # Samples have one axis, the first or else the last. A short one there may as well be an array.
    sample_axes = [axis for axis in long_axes if names[axis] == "sample"]
    cost += 2.5 * max(len(sample_axes) - 1, 0) + 1.2 * (not sample_axes)
    for axis in sample_axes[:1]:
        may_be_array = traits[axis].size in _USUAL_ARRAYS
        if axis == 0:
            continue
        if axis == long_axes[0]:  # The axis of length 1 before it may be a single sample.
            cost += may_be_array * (3.6 if traits[axis].size <= _LONGEST_CROP else 1.5)
        elif axis == long_axes[-1]:
            cost += 1.7 if may_be_array else 0.3
        else:
            cost += 2
    return cost


def _namings(traits: Sequence[_Trait], fixed: dict[int, str]) -> Iterator[list[str]]:
    """Yield every way to name the axes that are not `fixed`."""
    free = [axis for axis in range(len(traits)) if axis not in fixed]
    long_axes = sorted((a for a in free if traits[a].size > 1), key=lambda a: -traits[a].size)
    long_axes = long_axes[:_MOST_AXES]
    single_axes = [axis for axis in free if traits[axis].size == 1]
    pairs = [axis for axis in long_axes if traits[axis].size == 2]
    optional = [None, *long_axes]
    for chosen in itertools.product(
        long_axes or free, optional, optional, optional, [None, *pairs]
    ):
        roles = zip(chosen, ("bs", "mt", "subcarrier", "time", "pol"), strict=True)
        names = {axis: name for axis, name in roles if axis is not None}
        if len(names) < len(chosen) - chosen.count(None):
            continue
        # An axis of length 1 reads best as a single antenna, unless it is the only sample.
        has_samples = any(axis not in names for axis in long_axes)
        if "mt" not in names.values():
            spare = [axis for axis in single_axes if axis not in names]
            names |= dict.fromkeys(spare[(0 if has_samples else 1) :][:1], "mt")
        yield [(fixed | names).get(axis, "sample") for axis in range(len(traits))]


class _Frame(NamedTuple):
    """One place for a real array's parts. `pattern` makes the text of `axes` from the names."""

    shape: tuple[int, ...]
    parts_axis: int | None
    pattern: str
    cost: float = 0


def _frames(variable: Variable) -> list[_Frame]:
    shape = variable.shape
    apart = ",".join(["{}"] * len(shape))
    if variable.is_complex:
        return [_Frame(shape, None, apart)]
    if pairs := [axis for axis, size in enumerate(shape) if size == 2]:
        return [_Frame(shape, axis, apart, 0 if axis == pairs[-1] else 0.5) for axis in pairs]
    *front, last = shape
    if last % 2:
        return []
    return [
        _Frame((*front, 2, last // 2), len(front), apart + "*{}"),
        _Frame((*front, last // 2, 2), len(shape), apart + "*{}", 0.05),
    ]


def _best(frame: _Frame, traits: Sequence[_Trait], fixed: dict[int, str]) -> _Guess | None:
    if frame.parts_axis is not None:
        fixed = fixed | {frame.parts_axis: "reim"}
    names = min(_namings(traits, fixed), key=lambda names: _cost(names, traits), default=None)
    if names is None:
        return None
    in_domain = {role: name for name, role in DOMAINS.items()}
    shown = [
        in_domain.get(name, name) if trait.peaky else name
        for name, trait in zip(names, traits, strict=True)
    ]
    axes = Axes(frame.pattern.format(*shown), tuple(shown), frame.shape)
    return _Guess(_cost(names, traits) + frame.cost, axes)


def _parts_axis(axes: Axes) -> int | None:
    return axes.names.index("reim") if "reim" in axes.names else None


def _is_resource_grid(traits: Sequence[_Trait]) -> bool:
    """Tell whether the first axes are resource blocks of related subcarriers, then OFDM symbols."""
    band, symbols, *_ = traits
    has_sizes = band.size % 12 == 0 and symbols.size % 14 == 0
    return has_sizes and band.regular > _UNRELATED and symbols.smooth > _SURELY_SMOOTH


def _fitting_tools(stored: NDArray[Any], variable: Variable, best: _Guess) -> dict[str, Axes]:
    """Return the layouts that read an array about as well as the best guess, the best first."""
    guesses = {}
    for layout in _TOOLS:
        with contextlib.suppress(AxesError):
            axes = layout_axes(layout, variable)
            traits = _traits(stored, axes.shape, _parts_axis(axes))
            cost = _cost(axes.names, traits)
            # MATLAB drops the last axis for a single terminal.
            if set(LAYOUTS[layout].axes.split(",")) - set(axes.names) == {"sample"}:
                cost = _cost(["sample", *axes.names], [_Trait(1), *traits])
            if layout == "matlab-5g" and _is_resource_grid(traits[variable.cell_axes :]):
                cost -= _RESOURCE_GRID_CREDIT
            if layout == "quadriga":  # Its snapshots may be far apart, and then are like samples.
                cost = min(
                    cost, _cost([name.replace("time", "sample") for name in axes.names], traits)
                )
            guesses[layout] = _Guess(cost - _SINGLE_AXIS_CREDIT * axes.shape.count(1), axes)
    ranked = sorted(guesses, key=lambda layout: guesses[layout].cost)
    if not ranked or guesses[ranked[0]].cost > best.cost + _MARGIN_INFERRED:
        return {}
    # Only sizes tell which end transmits, so a tool's two directions are named together.
    maker = ranked[0].split("-")[0]
    return {layout: guesses[layout].axes for layout in ranked if layout.startswith(maker)}


def _offer(stored: NDArray[Any], variable: Variable, guess: _Guess) -> str:
    tools = _fitting_tools(stored, variable, guess)
    axes = guess.axes
    layouts = " or ".join(f"layout={layout}" for layout in tools)
    of_tool = next(iter(tools.values()), axes)
    if of_tool.grid_shape[2:] != axes.grid_shape[2:] or of_tool.cells > 1:
        axes = of_tool
    offer = f"if it is {axes.in_words()}, pass axes={axes.text}"
    # A layout also sets the element order, so it is right only for the tool's own files.
    return f"{offer}, or {layouts} if that tool wrote it" if tools else offer


def _smooth_antennas(names: Sequence[str], traits: Sequence[_Trait]) -> int | None:
    """Return the length of an axis that is named for antennas, and behaves like subcarriers."""
    sizes = (
        trait.size
        for name, trait in zip(names, traits, strict=True)
        if name in ("bs", "mt") and trait.size >= _MANY_ANTENNAS and trait.smooth > _SURELY_SMOOTH
    )
    return next(sizes, None)


def _best_guess(stored: NDArray[Any], variable: Variable) -> _Guess | None:
    """Return the likeliest reading of an array, if it can hold channels at all."""
    guesses = [
        _best(frame, _traits(stored, frame.shape, frame.parts_axis), {})
        for frame in _frames(variable)
    ]
    return min(filter(None, guesses), key=lambda guess: guess.cost, default=None)


def suggestion(stored: NDArray[Any], variable: Variable) -> str | None:
    """Word the likeliest reading of an array whose axes are unknown."""
    guess = _best_guess(stored, variable)
    if guess is None:
        return None
    traits = _traits(stored, guess.axes.shape, _parts_axis(guess.axes))
    if _smooth_antennas(guess.axes.names, traits):
        return None
    return f"As a guess from its values: {_offer(stored, variable, guess)}"


def doubt_about_axes(
    stored: NDArray[Any], variable: Variable, axes: Axes, inferred: bool
) -> str | None:
    """Return a warning if another reading, with other antennas, is clearly likelier than `axes`."""
    if not axes.is_plain or max(axes.names.count("bs"), axes.names.count("mt")) > 1:
        return None
    frame = _Frame(axes.shape, _parts_axis(axes), ",".join(["{}"] * len(axes.shape)))
    traits = _traits(stored, frame.shape, frame.parts_axis)
    # A user may take any axis for samples.
    samples = {axis: name for axis, name in enumerate(axes.names) if name == "sample"}
    best = _best(frame, traits, {} if inferred else samples)
    margin = _MARGIN_INFERRED if inferred else _MARGIN_NAMED
    # There may be no better reading, as for the subcarriers of a single antenna.
    smooth = _smooth_antennas(axes.names, traits)
    unexplained = None
    if smooth and (inferred or smooth > 2 * _MANY_ANTENNAS):
        unexplained = (
            f"{variable} was read as {axes.in_words()}, but those {smooth} antennas change as "
            "little from one to the next as subcarriers do. If they are subcarriers, name them so "
            "in axes; a set needs an axis of several base-station antennas too"
        )
    if best is None or _cost(axes.names, traits) - best.cost < margin:
        return unexplained
    # Only the antennas matter. Where a user named them, the fault must lie in them alone.
    wrong_antennas = [
        _axis_cost(name, trait)
        for name, other, trait in zip(axes.names, best.axes.roles, traits, strict=True)
        if name in ("bs", "mt") and name != other and trait.size > 1
    ]
    if not wrong_antennas or (not inferred and sum(wrong_antennas) < margin):
        return unexplained
    return (
        f"{variable} was read as {axes.in_words()}. Another reading is likelier, though a guess: "
        f"{_offer(stored, variable, best)}"
    )
