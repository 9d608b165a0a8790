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
# The widths of IEEE's journals.
COLUMN_INCHES = 3.5
PAGE_INCHES = 7.16
_DOTS_PER_INCH = 220
_CCDF_POINTS = 401
_POINTS_PER_MARKER = 20
_STYLE: Any = {
    "font.family": "serif",
    "font.size": 8,
    "axes.titlesize": 8,
    "legend.fontsize": 7,
    "legend.frameon": False,
    "axes.grid": True,
    "grid.alpha": 0.3,
    "lines.linewidth": 1.2,
    "lines.markersize": 3.5,
    "pdf.fonttype": 42,
    "savefig.dpi": _DOTS_PER_INCH,
    "text.parse_math": False,
}


_METADATA_KEYS = {"png": "Description", "svg": "Description", "pdf": "Subject"}


class _StyledFigure(Figure):
    """A figure that keeps its look, and says where it came from, whenever it is saved."""

    origin = ""

    def savefig(self, fname: Any, **options: Any) -> None:
        kind = (options.get("format") or str(fname).rpartition(".")[2]).lower()
        if self.origin and kind in _METADATA_KEYS:
            options.setdefault("metadata", {_METADATA_KEYS[kind]: self.origin})
        with matplotlib.rc_context(_STYLE):
            super().savefig(fname, **options)


@contextmanager
def figure(size: tuple[float, float], *paths: Path, origin: str = "") -> Iterator[Figure]:
    """Yield a figure of `size` inches, and save it in the formats that the paths' suffixes name."""
    with matplotlib.rc_context(_STYLE):
        drawing = _StyledFigure(size, layout="constrained")
        drawing.origin = origin
        yield drawing
    for path in paths:
        with atomic_write(path) as file:
            drawing.savefig(file, format=path.suffix.lstrip(".") or "png")


def draw_ccdf(axes: Axes, values: Real, top: float = 1, **style: Any) -> None:
    """Add the curve of P(value > s) up to `top`, and widen the axis to where it starts to fall."""
    values = np.sort(values[~np.isnan(values)])
    levels = np.linspace(0, top, _CCDF_POINTS)
    above = 1 - np.searchsorted(values, levels, side="right") / values.size
    # The axis starts at the tenth below the lowest 10th percentile of its curves.
    start_so_far = axes.get_xlim()[0] if axes.lines else 0.9 * top
    start = min(np.floor(10 * np.quantile(values, 0.1) / top) / 10 * top, start_so_far)
    # Each curve's markers are shifted, so that they do not hide each other.
    first_marker = 3 * len(axes.lines) % _POINTS_PER_MARKER
    axes.plot(levels, above, markevery=(first_marker, _POINTS_PER_MARKER), **style)
    axes.set(xlim=(start, top), ylim=(0, 1.01), ylabel="P(nSE > s)")
    axes.set_xlabel("Normalised spectral efficiency, s")


def check_plot_path(path: Path) -> None:
    """Refuse a path that a plot cannot be saved to, before the work that it shows."""
    if not path.parent.is_dir() or path.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise InvalidInputError(
            f"cannot save {path}; give a .png, .pdf or .svg in an existing folder"
        )
