"""What the mean covariance tells about how a set of channels was saved.

Paths have independent phases, so on a regular array the correlation of two elements depends only on
the step between them. Averaging the covariance over equal steps therefore changes it by no more
than chance under the true layout, and by much more under a wrong one.
"""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from common.channels.grids import evenly_spaced, thinned
from common.mimo.antennas import NR_ORDER, Panel
from common.mimo.hermitian import adjoint
from common.types import Complex

_TERMINALS, _FEWEST, _PARTS = 4096, 32, 8


def _covariances(grid: Complex) -> tuple[Complex, Complex]:
    """The mean `H^H H` with trace 1, and draws of what chance adds to it."""
    few = thinned(grid[evenly_spaced(len(grid), min(len(grid), _TERMINALS)), :1], 4)
    rows = few.reshape(len(few), -1, few.shape[-1])
    # Scaling every terminal to one power would bend the structure, so only the strongest are cut.
    norms = np.linalg.norm(rows, axis=(1, 2), keepdims=True)
    rows = rows / np.maximum(norms, max(np.percentile(norms, 80), 1e-30))
    rows /= np.linalg.norm(rows) / len(rows) ** 0.5
    # Neighbours in a file may be neighbours in the cell, so each part is a run of them.
    runs = [part.reshape(-1, part.shape[-1]) for part in np.array_split(rows, _PARTS)]
    parts = np.array([adjoint(run) @ run / len(run) for run in runs], complex) * rows.shape[1]
    return parts.mean(axis=0), (parts - parts.mean(axis=0)) / (_PARTS * (_PARTS - 1)) ** 0.5


def _energy(matrices: Complex) -> float:
    return float(np.vdot(matrices, matrices).real)


def _unexplained(matrices: Complex, panel: Panel, slanted: bool = False) -> float:
    """The energy that is left when pairs of elements at equal steps must correlate equally.

    `slanted` adds what holds for +-45 degrees: both polarisations are alike, and uncorrelated.
    """
    _, n_h, n_v = panel.shape
    p, h, v = np.unravel_index(panel.ports, panel.shape)
    kind = np.add.outer(2 * p, p) * (not slanted)
    steps = (
        (kind * 2 * n_h + np.subtract.outer(h, h) + n_h) * 2 * n_v + np.subtract.outer(v, v) + n_v
    )
    free = np.equal.outer(p, p) | (not slanted)
    counts, total = np.maximum(np.bincount(steps[free]), 1), _energy(matrices)
    for matrix in matrices.reshape(-1, *steps.shape):
        for part in (matrix.real, matrix.imag):
            total -= float((np.bincount(steps[free], part[free]) ** 2 / counts).sum())
    return total


def _across_polarisations(covariance: Complex, panel: Panel) -> float:
    """Of two axes of length 2, the less correlated one is the likelier to be the polarisation."""
    p = np.unravel_index(panel.ports, panel.shape)[0]
    return _energy(covariance[np.not_equal.outer(p, p)])


def _layouts(n_tx: int) -> Iterator[Panel]:
    for n_pol, n_v in itertools.product((1, 2), range(1, n_tx)):
        n_h, rest = divmod(n_tx, n_pol * n_v)
        if not rest and n_h > 1:
            orders = (NR_ORDER, "hvp", "hpv") if n_pol > 1 else (NR_ORDER,)
            yield from (Panel((n_h, n_v, 2)[: n_pol + 1], order) for order in orders)


def _named(panel: Panel) -> str:
    order = panel.order if panel.shape[0] > 1 else panel.order.replace("p", "")
    return f"array={panel}" + (f" with element_order={order}" if panel.order != NR_ORDER else "")


def doubt_about_layout(grid: Complex, panel: Panel) -> str | None:
    """What to say if another layout than `panel` explains the channels' covariance far better."""
    if len(grid) < _FEWEST or panel.n_tx < 4:
        return None
    covariance, chance = _covariances(grid)
    correlation = _energy(covariance) - _energy(np.diag(covariance))

    def misfit(layout: Panel, slanted: bool) -> tuple[float, float]:
        return _unexplained(covariance, layout, slanted), _unexplained(chance, layout, slanted)

    given, noise = misfit(panel, False)
    if given - (1 + 16 / panel.n_tx) * noise < 0.003 * correlation + 1e-9:
        return None
    # A layout with more free values explains more by chance alone, which is charged to it.
    misfits = [
        (one, *misfit(one, slanted)) for one in _layouts(panel.n_tx) for slanted in (False, True)
    ]
    best, left, by_chance = min(
        misfits,
        key=lambda one: one[1] - 4 * one[2] + 0.02 * _across_polarisations(covariance, one[0]),
    )
    if left - by_chance > 0.35 * (given - noise) or misfit(best, False)[0] > 0.8 * given:
        return None
    # The covariance cannot tell horizontal from vertical.
    twin = Panel((*best.sizes[1::-1], *best.sizes[2:]), best.order.translate({104: 118, 118: 104}))
    options = sorted(
        [best, twin][: 1 + (best.sizes[1] > 1)], key=lambda one: one.sizes != panel.sizes
    )
    return (
        f"the channels' covariance does not fit {_named(panel)}, so DFT pilots, NR codebooks and "
        f"beam plots point the wrong way; it fits {', or '.join(map(_named, options))}"
    )


def doubt_about_links(uplink: Complex, downlink: Complex) -> str | None:
    """What to say if two grids, both in the downlink orientation, do not look like one cell's."""
    if min(len(uplink), len(downlink)) < _FEWEST:
        return None
    (up, up_chance), (down, down_chance) = _covariances(uplink), _covariances(downlink)
    noise = _energy(up_chance) + _energy(down_chance)
    gap, scale = _energy(up - down) - noise, math.sqrt(_energy(up) * _energy(down))
    if gap > 3 * noise + 0.02 * scale and _energy(up.conj() - down) - noise < 0.4 * gap:
        return (
            "the training channels match the evaluation channels only when conjugated, as after "
            "MATLAB's '; save the uplink as it is, or transposed with .' and never conjugated"
        )
    if gap > 3 * noise + 0.5 * scale:
        return (
            "the training and the evaluation channels have very different covariances; check that "
            "they are of one cell, with the same axes and element order"
        )
    return None
