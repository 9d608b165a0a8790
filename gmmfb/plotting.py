"""The look of every plot, and the cCDF that several of them show."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from common.atomic import atomic_write
from common.errors import InvalidInputError
from common.types import Real

# Okabe and Ito's colours stay apart for colour-blind readers, and markers do so in print.
COLOURS = ("#D55E00", "#0072B2", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#888888")
MARKERS = "os^vDPX*"
_DOTS_PER_INCH = 170
_CCDF_POINTS = 401
_POINTS_PER_MARKER = 20
_STYLE: Any = {
    "font.family": "serif",
    "font.size": 9,
    "axes.titlesize": 9,
    "legend.fontsize": 7.5,
    "legend.frameon": False,
    "axes.grid": True,
    "grid.alpha": 0.3,
    "lines.linewidth": 1.2,
    "lines.markersize": 3.5,
    "pdf.fonttype": 42,
    "text.parse_math": False,
}


@contextmanager
def figure(size: tuple[float, float], *paths: Path) -> Iterator[Figure]:
    """Yield a figure of `size` inches, and save it in the formats that the paths' suffixes name."""
    with matplotlib.rc_context(_STYLE):
        drawing = Figure(size, layout="constrained")
        yield drawing
        for path in paths:
            with atomic_write(path) as file:
                drawing.savefig(file, format=path.suffix.lstrip(".") or "png", dpi=_DOTS_PER_INCH)


def draw_ccdf(axes: Axes, nse: Real, **style: Any) -> None:
    """Add the curve of P(nSE > s), and widen the axis to where it starts to fall."""
    levels = np.linspace(0, 1, _CCDF_POINTS)
    above = 1 - np.searchsorted(np.sort(nse, axis=None), levels, side="right") / nse.size
    # The axis starts at the tenth below the lowest 10th percentile of its curves.
    start_so_far = axes.get_xlim()[0] if axes.lines else 0.9
    start = min(np.floor(10 * np.quantile(nse, 0.1)) / 10, start_so_far)
    # Each curve's markers are shifted, so that they do not hide each other.
    first_marker = 3 * len(axes.lines) % _POINTS_PER_MARKER
    axes.plot(levels, above, markevery=(first_marker, _POINTS_PER_MARKER), **style)
    axes.set(xlim=(start, 1), ylim=(0, 1.01), ylabel="P(nSE > s)")
    axes.set_xlabel("Normalised spectral efficiency, s")


def check_plot_path(path: Path) -> None:
    """Refuse a path that a plot cannot be saved to, before the work that it shows."""
    if not path.parent.is_dir() or path.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise InvalidInputError(
            f"cannot save {path}; give a .png, .pdf or .svg in an existing folder"
        )
