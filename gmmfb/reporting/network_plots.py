"""Pictures of a network's files: where they were, and how their throughputs are spread."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from common.channels.uma.deployment import BORESIGHTS
from common.types import Complex, Real

_LABEL = "User throughput (Mbit/s)"
_MARKERS_PER_CURVE = 12


def draw_map(axes: Axes, masts: Complex, positions: Complex, throughputs: Real, title: str) -> None:
    """Draw the cells, and each file at its terminal's place in the colour of its throughput."""
    sites = np.unique(masts)
    # One site has no neighbour to give the hexagons' size, but its terminals fill its own.
    reach = np.sort(np.abs(sites))[1] / 3**0.5 if len(sites) > 1 else np.abs(positions).max()
    corners = reach * np.exp(1j * np.radians(30 + 60 * np.arange(7)))
    for site in sites:
        axes.plot((site + corners).real, (site + corners).imag, color="0.6", linewidth=0.6)
        for border in site + reach * np.exp(1j * np.radians(BORESIGHTS + 60)):
            axes.plot([site.real, border.real], [site.imag, border.imag], ":", color="0.6")
    axes.plot(sites.real, sites.imag, "k^")
    dots = axes.scatter(positions.real, positions.imag, c=throughputs, s=7, vmin=0, zorder=3)
    axes.figure.colorbar(dots, ax=axes, label=_LABEL)
    axes.set(aspect="equal", xlabel="Metres", ylabel="Metres", title=title)
    axes.grid(False)


def draw_distribution(axes: Axes, throughputs: Real, **style: Any) -> None:
    """Add the curve of the share of the files that got at most some throughput."""
    shares = np.arange(1, throughputs.size + 1) / throughputs.size
    every = max(throughputs.size // _MARKERS_PER_CURVE, 1)
    axes.plot(np.sort(throughputs, axis=None), shares, markevery=every, **style)
    axes.set(xlabel=_LABEL, ylabel="Share of the files with at most that", ylim=(0, 1))
