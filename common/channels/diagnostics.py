"""The reasons to think that a grid does not hold channels as it was read."""

import re

import numpy as np

from common.channels import domains
from common.channels.axes import Axes
from common.channels.domains import some_terminals
from common.text import in_ranges
from common.types import Complex, Real

_ENOUGH_SIGNS = 24  # So many values are all positive by chance once in 16 million sets.
_DEAD = 0.01  # An antenna with less than this share of the strongest one's power is dead.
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


def _dead(few: Complex, axis: int) -> list[int]:
    """Return the antennas of one end that have next to no power, or are stuck at one value."""
    by_antenna = np.moveaxis(few, axis, 0).reshape(few.shape[axis], -1)
    powers = (np.abs(by_antenna) ** 2).mean(axis=1)
    # Each terminal has a scale of its own by now, so a stuck antenna shows in its phase.
    turns = np.abs(np.angle(by_antenna * by_antenna[:, :1].conj())).max(axis=1)
    is_stuck = (turns < 1e-6) & (np.abs(by_antenna.imag).max(axis=1) > 0) & (turns.max() > 1)
    return np.flatnonzero((powers < _DEAD * powers.max()) | is_stuck).tolist()


def _about_terminal_antennas(few: Complex, axes: Axes) -> list[str]:
    dead = _dead(few, 3)
    if not dead:
        return []
    live = few.shape[3] - len(dead)
    remedy = "cut it from the file"
    if axes.is_plain and axes.names.count("mt") == 1:
        remedy += f", as with np.delete(H, {dead}, axis={axes.names.index('mt')})"
    if dead[0] == live:
        remedy += f", or compare with rx={live}"
    return [
        f"terminal antenna {in_ranges(dead)} (counted from 0) is dead: it is all zero, constant or "
        "20 dB down. A precoder with a layer for each antenna, as the one-byte report's, then "
        f"wastes power and loses much of its throughput; {remedy}"
    ]


def _about_station_antennas(few: Complex) -> list[str]:
    dead = _dead(few, 4)
    if not dead:
        return []
    return [
        f"base-station antenna {in_ranges(dead)} (counted from 0) is dead: it is all zero, "
        "constant or 20 dB down. NR's codebooks still spend power on it, while learned ones avoid "
        "it, so the comparison flatters those; repair the capture, or keep a part of the array "
        "that is whole"
    ]


def _change(few: Complex, steps: int) -> Real:
    """Return the share of its likeness that each terminal's band loses within so many steps."""
    first, last = (few[:, at].reshape(len(few), -1) for at in (0, steps))
    powers = np.vecdot(first, first).real * np.vecdot(last, last).real
    return 1 - np.abs(np.vecdot(first, last)) ** 2 / np.maximum(powers, 1e-30)


def _about_ageing(few: Complex) -> list[str]:
    """Warn of tracks whose steps are far shorter than a slot of 5 ms."""
    length = few.shape[1]
    if length < 2 or few[0, 0].size < 2:
        return []
    # A long grid of symbols does change in the end, so it is judged by its first slot.
    steps = (length if length % _SYMBOLS else _SYMBOLS) - 1
    change = np.median(_change(few, steps))
    if steps > 2:  # What one step changes as well is mostly noise.
        change -= min(np.median(_change(few, 1)), _MOST_NOISE)
    if change > _HARDLY * min(steps / _FEW_STEPS, 1) ** 2:
        return []
    return [
        f"the tracks hardly change over {steps + 1} steps, which seem to be OFDM symbols and not "
        "slots. Delays and periods count these steps, so nothing ages, which flatters rare and "
        f"differential reports; take every nth step with slot_step={_SYMBOLS} or more, or save "
        "tracks with a step for every 5 ms"
    ]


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
        doubts += [] if eigenvectors else _about_terminal_antennas(few, axes)
        doubts += [] if "bs" in in_other_domains else _about_station_antennas(few)
        doubts += _about_ageing(few)
    return doubts
