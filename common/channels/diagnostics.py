"""The reasons to think that a grid does not hold channels as it was read."""

import re
from collections.abc import Iterator

import numpy as np

from common.channels import domains
from common.channels.axes import Axes
from common.channels.domains import some_terminals
from common.text import in_ranges
from common.types import Complex, Real

_ENOUGH_SIGNS = 24  # So many values are all positive by chance once in 16 million sets.
_WEAK = 0.01  # Of the strongest antenna's power.
_ENDS = {
    "mt": ("terminal", 3, "A precoder with a layer for each antenna wastes power on it"),
    "bs": ("base-station", 4, "NR's codebooks still spend power on it, unlike learned ones"),
}
_FEWEST_STEPS = 7  # And values in a band, to judge a track's steps by:
_FEWEST_VALUES = 4
_GAIN_JUMP = 0.5  # A step of the power's logarithm, about 2 dB.
_MOST_FADING = 3  # The mean square of those steps, over the likeness that is lost in one.
# Two losses of likeness, and how much fading may change their logarithms from step to step.
_MOST_ROUGHNESS = ((0, 0.3), (0.35, 0.7))
_SYMBOLS = 14  # In a slot.
# Within 35 ms, a walking terminal's channel loses ten times this share of its likeness.
_HARDLY = 0.02
_FEW_STEPS = 6
_MOST_NOISE = 0.1  # A larger change from step to step is not put down to an estimate's noise.


def doubts_about_parts(grid: Complex) -> list[str]:
    """Return warnings if the values do not look like real and imaginary parts."""
    if not grid.imag.any():
        return ["every imaginary part is zero; check that none was lost on saving"]
    if grid.size >= _ENOUGH_SIGNS and max(grid.real.min(), grid.imag.min()) >= 0:
        which = "real" if grid.real.min() >= 0 else "imaginary"
        return [
            f"the {which} parts are never negative, as if they were magnitudes or amplitudes; save "
            "complex values, such as magnitude * exp(1j * phase)"
        ]
    return []


def _renamed(axes: Axes, doubts: list[domains.DomainDoubt]) -> str:
    """Return `axes` with each doubted axis named for the other domain."""
    swaps = {doubt.role: doubt.other for doubt in doubts if doubt.other}
    swaps |= {other: role for role, other in swaps.items()}
    return re.sub(r"[a-z]+", lambda name: swaps.get(name[0], name[0]), axes.text)


def _about_domains(grid: Complex, axes: Axes, has_array: bool) -> dict[str, str]:
    """Return a warning for each axis that seems to hold angles, delays or paths."""
    doubts = {}
    in_other_domains = domains.doubts_about_domains(grid)
    for doubt in in_other_domains:
        remedy = ""
        if doubt.other in axes.names:
            remedy = f". It may not have been in that domain: try axes={_renamed(axes, [doubt])}"
        elif doubt.other:
            remedy = f". For the {doubt.other} domain, pass axes={_renamed(axes, in_other_domains)}"
            remedy += " and the array" if doubt.other == "angle" and not has_array else ""
        doubts[doubt.role] = doubt.cause + remedy
    return doubts


def _odd_antennas(few: Complex, axis: int) -> dict[str, list[int]]:
    """Return the antennas of one end that are dead, weak, or of one phase throughout."""
    by_antenna = np.moveaxis(few, axis, 0).reshape(few.shape[axis], -1)
    powers = (np.abs(by_antenna) ** 2).mean(axis=1)
    is_dead = ~by_antenna.any(axis=1)
    is_weak = ~is_dead & (powers < _WEAK * powers.max())
    # Each terminal has a scale of its own by now, so a constant antenna shows in its phase.
    turns = np.abs(np.angle(by_antenna * by_antenna[:, :1].conj())).max(axis=1)
    is_constant = ~is_weak & (turns < 1e-6) & by_antenna.imag.any(axis=1) & (turns.max() > 1)
    kinds = {"dead": is_dead, "weak": is_weak, "constant": is_constant}
    return {kind: np.flatnonzero(marks).tolist() for kind, marks in kinds.items() if marks.any()}


def _about_antennas(few: Complex, axes: Axes, role: str) -> Iterator[str]:
    """Warn of the odd antennas at one end, `mt` or `bs`."""
    end, axis, harm = _ENDS[role]
    is_one_axis = axes.is_plain and axes.names.count(role) == 1
    for kind, odd in _odd_antennas(few, axis).items():
        found = f"{end} antenna {in_ranges(odd)} (counted from 0)"
        remedy = "repair the capture, or keep a part of the array that is whole"
        if role == "mt":
            remedy = "cut it from the file"
            if is_one_axis and kind == "dead":
                remedy += f", as with np.delete(H, {odd}, axis={axes.names.index('mt')})"
            if odd[0] == few.shape[3] - len(odd):
                remedy += f", or compare with rx={odd[0]}"
        if kind == "dead":
            yield f"{found} is dead: it is all zero. {harm}; {remedy}"
        elif kind == "constant":
            yield f"{found} has one phase throughout; check that it is the phase reference"
        else:
            holds, name = ("terminals", "sample") if role == "mt" else ("base stations", "cell")
            other = f": axes={axes.text.replace(role, name)}" if is_one_axis and axis == 3 else ""
            yield (
                f"{found} is over 20 dB weaker than another. {harm}. If that axis holds {holds}, "
                f"name it {name}{other}; if the antenna is broken, {remedy}"
            )


def _change(few: Complex, steps: int) -> Real:
    """Return the share of its likeness that a band loses in some steps, (terminals, starts)."""
    rows = few.reshape(*few.shape[:2], -1)
    first, last = rows[:, :-steps], rows[:, steps:]
    powers = np.vecdot(first, first).real * np.vecdot(last, last).real
    return 1 - np.abs(np.vecdot(first, last)) ** 2 / np.maximum(powers, 1e-30)


def _about_ageing(few: Complex) -> list[str]:
    """Warn of tracks whose steps are far shorter than a slot of 5 ms."""
    length = few.shape[1]
    if length < 2 or few[0, 0].size < 2:
        return []
    # A long grid of symbols does change in the end, so it is judged by its first slot.
    steps = (length if length % _SYMBOLS else _SYMBOLS) - 1
    change = np.median(_change(few, steps)[:, 0])
    if steps > 2:  # What one step changes as well is mostly noise.
        change -= min(np.median(_change(few, 1)[:, 0]), _MOST_NOISE)
    if change > _HARDLY * min(steps / _FEW_STEPS, 1) ** 2:
        return []
    return [
        f"the tracks hardly change over {steps + 1} steps, which seem to be OFDM symbols and not "
        "slots. Delays and periods count these steps, so nothing ages, which flatters rare and "
        f"differential reports; take every nth step with slot_step={_SYMBOLS} or more, or save "
        "tracks with a step for every 5 ms"
    ]


def _about_steps(few: Complex) -> Iterator[str]:
    """Warn of tracks that change from slot to slot in a way that motion cannot."""
    values = few[0, 0].size
    if few.shape[1] <= _FEWEST_STEPS or values < _FEWEST_VALUES:
        return
    changes = np.maximum(_change(few, 1), 1e-4)
    jumps = np.diff(np.log((np.abs(few) ** 2).sum(axis=(2, 3, 4)) + 1e-30), axis=1)
    # Fading moves a band's power only as fast as its direction.
    fading = np.median((jumps**2).mean(axis=1) / changes.mean(axis=1))
    if fading > _MOST_FADING and np.median(np.abs(jumps).max(axis=1)) > _GAIN_JUMP:
        yield (
            "the power jumps from slot to slot while the direction stays, as under a receiver's "
            "gain control, which spoils estimates and predictions; divide each slot by its gain, "
            "or scale each to the same power"
        )
    # At even times, a step changes about as much as the last. Noise on few values scatters that.
    roughness = np.median(np.abs(np.diff(np.log(changes), axis=1)).mean(axis=1))
    by_fading = np.interp(np.median(changes), *_MOST_ROUGHNESS)
    if roughness > by_fading + (values - 1) ** -0.5:
        yield (
            "the tracks change far more in some steps than in the next, as if their times were "
            "uneven, which spoils predictions; interpolate them to even times"
        )


def doubts_about(grid: Complex, axes: Axes, eigenvectors: bool, has_array: bool) -> list[str]:
    """Return the warnings about a grid. The flags tell what the user said of it."""
    doubts = []
    if not eigenvectors and domains.has_equal_rows(grid):
        doubts.append(
            "all rows have equal norm, as eigenvectors do, and rates mean nothing for those; if "
            "that is what they are, pass layout=eigenvectors"
        )
    in_other_domains = _about_domains(grid, axes, has_array)
    doubts += in_other_domains.values()
    n_rx, n_tx = grid.shape[3:]
    if n_rx > n_tx:
        doubts.append(
            f"the terminal has more antennas ({n_rx}) than the base station ({n_tx}); check "
            "the axes"
        )
    few = some_terminals(grid)
    if len(few):
        doubts += [] if eigenvectors else _about_antennas(few, axes, "mt")
        doubts += [] if "bs" in in_other_domains else _about_antennas(few, axes, "bs")
        doubts += _about_ageing(few) or _about_steps(few)
    return doubts
