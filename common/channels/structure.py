"""What the mean covariance tells about how a set of channels was saved.

Paths have independent phases, so on a regular array the correlation of two elements depends only on
the step between them. Averaging the covariance over equal steps therefore changes it by no more
than chance under the true layout, and by much more under a wrong one.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from common.channels.grids import evenly_spaced, thinned
from common.mimo.antennas import NR_ORDER, Panel
from common.mimo.hermitian import adjoint
from common.types import Complex

_MOST_TERMINALS = 4096  # More would take longer and tell no more.
_MOST_SUBBANDS = 4
_FEWEST_TERMINALS = 32  # With fewer, chance hides every difference.
_FEWEST_ANTENNAS = 4  # Smaller arrays have only one layout.
_PARTS = 8  # The spread between the covariances of this many parts measures chance.
_CLIPPED_PERCENTILE = 80  # Stronger terminals are scaled down, so that none dominates the mean.

# A layout is doubted only if all of these hold. They keep right use quiet.
_CHANCE_MARGIN = 16  # The misfit exceeds chance by this over n_tx: small arrays scatter more.
_SMALLEST_MISFIT = 0.003  # It does so by this share of the energy off the diagonal.
_MOST_LEFT_BEYOND_CHANCE = 0.35  # Another layout leaves at most this share of that excess,
_MOST_LEFT = 0.8  # and at most this share of the whole misfit.
_CROSS_POLAR_MARGIN = 8  # Or, in a tiny array, its polarisations correlate so much less.
# In the ranking of other layouts:
_CHANCE_CREDIT = 4  # One with more free values explains more by chance, which is charged to it.
_CROSS_POLAR_WEIGHT = 0.02  # Of two axes of length 2, the less correlated is the polarisation.

# Two links are doubted if their covariances differ by this many times chance, plus a share of their
# energy.
_LINK_CHANCE_MARGIN = 3
_CONJUGATED_GAP = 0.02
_OTHER_CELL_GAP = 0.5
_MOST_LEFT_WHEN_CONJUGATED = 0.4


class _Misfit(NamedTuple):
    """The covariance's energy that a layout leaves unexplained, and what chance would leave."""

    layout: Panel
    panels: int
    energy: float
    by_chance: float


def _covariances(grid: Complex) -> tuple[Complex, Complex]:
    """Return the mean `H^H H` with trace 1, and draws of what chance adds to it."""
    terminals = evenly_spaced(len(grid), min(len(grid), _MOST_TERMINALS))
    sample = thinned(grid[terminals, :1], _MOST_SUBBANDS)
    rows = sample.reshape(len(sample), -1, sample.shape[-1])  # (terminals, rows, n_tx)

    # Scaling every terminal to one power would bend the structure, so only the strongest are cut.
    norms = np.linalg.norm(rows, axis=(1, 2), keepdims=True)
    rows = rows / np.maximum(norms, max(np.percentile(norms, _CLIPPED_PERCENTILE), 1e-30))
    rows /= np.linalg.norm(rows) / len(rows) ** 0.5

    # Neighbours in a file may be neighbours in the cell, so each part is a run of them.
    runs = [part.reshape(-1, part.shape[-1]) for part in np.array_split(rows, _PARTS)]
    by_part = np.array([adjoint(run) @ run / len(run) for run in runs], complex) * rows.shape[1]
    mean = by_part.mean(axis=0)
    # Scaled so that the draws' summed energy is the squared standard error of the mean.
    return mean, (by_part - mean) / (_PARTS * (_PARTS - 1)) ** 0.5


def _energy(matrices: Complex) -> float:
    return float(np.vdot(matrices, matrices).real)


def _unexplained(matrices: Complex, panel: Panel, slanted: bool, panels: int = 1) -> float:
    """Return the energy that is left when pairs of elements at equal steps must correlate equally.

    `slanted` adds what holds for +-45 degrees: both polarisations are alike, and uncorrelated.
    `panels` is the number of such panels, which the file lists one after the other.
    """
    _, n_h, n_v = panel.shape
    n_tx = panels * panel.n_tx
    polarisation, column, row = np.unravel_index(np.tile(panel.ports, panels), panel.shape)
    # A gap of unknown width lies between panels, so steps across it are kept apart from all others.
    column = column + 2 * n_h * (np.arange(n_tx) // panel.n_tx)
    n_h *= 2 * panels

    # Number each pair of elements by its polarisations, its horizontal step and its vertical step.
    if slanted:
        pairing = np.zeros((n_tx, n_tx), int)
        may_correlate = np.equal.outer(polarisation, polarisation)
    else:
        pairing = np.add.outer(2 * polarisation, polarisation)
        may_correlate = np.ones((n_tx, n_tx), bool)
    horizontal_step = np.subtract.outer(column, column) + n_h
    vertical_step = np.subtract.outer(row, row) + n_v
    groups = ((pairing * 2 * n_h + horizontal_step) * 2 * n_v + vertical_step)[may_correlate]
    group_sizes = np.maximum(np.bincount(groups), 1)

    # Replacing each group by its mean explains sum^2 / size of the energy.
    left = _energy(matrices)
    for matrix in matrices.reshape(-1, n_tx, n_tx):
        for part in (matrix.real, matrix.imag):
            left -= float((np.bincount(groups, part[may_correlate]) ** 2 / group_sizes).sum())
    return left


def _cross_polar_energy(covariance: Complex, panel: Panel, panels: int) -> float:
    polarisation = np.unravel_index(np.tile(panel.ports, panels), panel.shape)[0]
    return _energy(covariance[..., np.not_equal.outer(polarisation, polarisation)])


def _layouts(n_tx: int) -> Iterator[Panel]:
    """Yield the regular arrays of `n_tx` elements, with the polarisation at each place."""
    for n_pol, n_v in itertools.product((1, 2), range(1, n_tx)):
        n_h, rest = divmod(n_tx, n_pol * n_v)
        if rest or n_h < 2:
            continue
        if n_pol == 1:
            yield Panel((n_h, n_v))
        else:
            yield from (Panel((n_h, n_v, 2), order) for order in (NR_ORDER, "hvp", "hpv"))


def _candidates(n_tx: int) -> Iterator[tuple[Panel, int]]:
    """Yield single panels, then several dual-polarised ones in NR's order, with their number."""
    yield from ((layout, 1) for layout in _layouts(n_tx))
    for panels in (2, 4):
        for layout in _layouts(0 if n_tx % panels else n_tx // panels):
            if layout.shape[0] == 2 and layout.order == NR_ORDER and layout.sizes[1] > 1:
                yield layout, panels


def _on_its_side(panel: Panel) -> Panel:
    """Return the same elements, with horizontal and vertical exchanged."""
    n_h, n_v, *polarisations = panel.sizes
    return Panel((n_v, n_h, *polarisations), panel.order.translate(str.maketrans("hv", "vh")))


def _as_options(panel: Panel, given_order: str = NR_ORDER) -> str:
    # A tool's layout may have set another order, which only naming NR's undoes.
    if panel.order == given_order == NR_ORDER:
        return f"array={panel}"
    order = panel.order if panel.shape[0] > 1 else panel.order.replace("p", "")
    return f"array={panel} with element_order={order}"


def doubt_about_layout(grid: Complex, panel: Panel) -> str | None:
    """Return a warning if another layout than `panel` explains a grid's covariance far better."""
    if len(grid) < _FEWEST_TERMINALS or panel.n_tx < _FEWEST_ANTENNAS:
        return None
    covariance, chance = _covariances(grid)

    def misfit(layout: Panel, panels: int, slanted: bool) -> _Misfit:
        energies = (_unexplained(part, layout, slanted, panels) for part in (covariance, chance))
        return _Misfit(layout, panels, *energies)

    def ranking(candidate: _Misfit) -> float:
        cross_polar = _cross_polar_energy(covariance, candidate.layout, candidate.panels)
        return (
            candidate.energy
            - _CHANCE_CREDIT * candidate.by_chance
            + _CROSS_POLAR_WEIGHT * cross_polar
        )

    fault = (
        f"the channels' covariance does not fit {_as_options(panel)}, so DFT pilots, NR codebooks "
        "and beam plots point the wrong way"
    )
    # Any order fits axes of length 2. But neighbours correlate far more than polarisations do.
    if panel.shape[0] == 2 and max(panel.shape) == 2:
        orders = (Panel(panel.sizes, order) for order in (NR_ORDER, "hvp", "hpv"))
        other = min(orders, key=lambda layout: _cross_polar_energy(covariance, layout, 1))
        crossed, by_chance, left = (
            _cross_polar_energy(*pair, 1)
            for pair in ((covariance, panel), (chance, panel), (covariance, other))
        )
        if crossed > _CROSS_POLAR_MARGIN * max(left, by_chance):
            return f"{fault}; it fits {_as_options(other, panel.order)}"

    # Does the given layout fit about as well as chance allows?
    given = misfit(panel, 1, slanted=False)
    off_diagonal = _energy(covariance) - _energy(np.diag(covariance))
    allowed = (1 + _CHANCE_MARGIN / panel.n_tx) * given.by_chance
    if given.energy - allowed < _SMALLEST_MISFIT * off_diagonal + 1e-9:
        return None

    # If not, does another fit far better? Real arrays need not be regular.
    candidates = itertools.product(_candidates(panel.n_tx), (False, True))
    best = min((misfit(*candidate, slanted) for candidate, slanted in candidates), key=ranking)
    if best.energy - best.by_chance > _MOST_LEFT_BEYOND_CHANCE * (given.energy - given.by_chance):
        return None
    if misfit(best.layout, best.panels, slanted=False).energy > _MOST_LEFT * given.energy:
        return None
    if best.panels > 1:
        n_h, n_v, _ = best.layout.sizes
        return (
            f"{fault}; it fits no single panel, but {best.panels} of {best.layout}, one after the "
            "other. If they stand side by side, read them as one: write "
            f"bs:{best.panels}*pol*bs for bs in axes, with array={best.panels * n_h}x{n_v}x2"
        )

    # The covariance cannot tell horizontal from vertical. Name first the one with the user's sizes.
    options = [best.layout]
    if best.layout.sizes[1] > 1:
        options.append(_on_its_side(best.layout))
    options.sort(key=lambda layout: layout.sizes != panel.sizes)
    return f"{fault}; it fits {', or '.join(_as_options(one, panel.order) for one in options)}"


def doubt_about_links(uplink: Complex, downlink: Complex) -> str | None:
    """Return a warning if two grids, both in the downlink orientation, seem not of one cell."""
    if min(len(uplink), len(downlink)) < _FEWEST_TERMINALS:
        return None
    up, up_chance = _covariances(uplink)
    down, down_chance = _covariances(downlink)
    by_chance = _energy(up_chance) + _energy(down_chance)
    gap = _energy(up - down) - by_chance
    conjugated_gap = _energy(up.conj() - down) - by_chance
    clear_gap = gap - _LINK_CHANCE_MARGIN * by_chance
    scale = math.sqrt(_energy(up) * _energy(down))

    if clear_gap > _CONJUGATED_GAP * scale and conjugated_gap < _MOST_LEFT_WHEN_CONJUGATED * gap:
        return (
            "the training channels match the evaluation channels only when conjugated, as after "
            "MATLAB's '; save the uplink as it is, or transposed with .' and never conjugated"
        )
    if clear_gap > _OTHER_CELL_GAP * scale:
        return (
            "the training and the evaluation channels have very different covariances; check that "
            "they are of one cell, with the same axes and element order"
        )
    return None
