"""Figures of sweeps: which panels they have, at the width of a journal's column or page."""

import math
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gmmfb.config.settings import settings_of
from gmmfb.experiments.metrics import METRICS
from gmmfb.reporting.figures import COLUMN_INCHES, PAGE_INCHES, figure
from gmmfb.reporting.panels import Entries, Subplot, draw_panel, x_axis_of
from gmmfb.reporting.records import ResultTable

Results = list[ResultTable]
_PANEL_INCHES = 2.5  # Its height without the legend.
_ENTRY_INCHES = 0.15
_LEGEND_CHARACTERS = 48  # So many fit side by side under a panel.
_LEGEND_DROP = 0.2  # From the x axis to the legend, in heights of the panel.
_FORMATS = ("png", "pdf", "svg")


def _panels_of(table: ResultTable, lead: bool) -> list[Subplot]:
    """Return a panel for each metric. A network adds its files, unless one was singled out."""
    sweep, first = table.sweep, table.records[0]
    link = "shannon" if sweep.plot == "ccdf" else first.point.link  # The usual cCDF is the nSE's.
    metrics = list(sweep.metric or table.experiment.usual_metrics(link)[:1])
    if lead:
        return [Subplot(table, metric, "lead") for metric in metrics]

    panels = {}
    for metric in metrics:
        if x_axis_of(sweep, metric) == "ccdf":  # Metrics of the same values share one.
            values = METRICS[metric].of_terminals or METRICS[metric].values
            panels[values] = Subplot(table, metric, "ccdf")
        else:
            # At a single load, all rows' error bars would lie on top of each other.
            x_axis = x_axis_of(sweep, metric)
            is_one_load = x_axis in settings_of("network") and x_axis not in sweep.varying
            panels[metric] = Subplot(
                table, metric, "lead" if is_one_load and table.has_leads else "value"
            )
    for view in table.experiment.figure_views if len(sweep.metric or ()) != 1 else ():
        if view != "map" or first.values["masts"].size:  # A file does not say where its cells are.
            panels[view] = Subplot(table, "user_throughput", view)
    return list(panels.values())


def _add_legend(axes: Axes, entries: Entries) -> int:
    """Put a legend under a panel, and return its number of lines."""
    if not entries:
        return 0
    labels = list(entries)
    lines = math.ceil(len(labels) / 2)
    side_by_side = sum(max(map(len, part), default=0) for part in (labels[:lines], labels[lines:]))
    columns = 2 if side_by_side <= _LEGEND_CHARACTERS else 1
    # Matplotlib drops a label that starts with an underscore, so the texts are set afterwards.
    legend = axes.legend(
        entries.values(),
        ["label"] * len(labels),
        loc="upper center",
        bbox_to_anchor=(0.46, -_LEGEND_DROP),
        ncols=columns,
        columnspacing=1,
        handlelength=2.6,
    )
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set_text(label)
    return math.ceil(len(labels) / columns)


def plot_sweeps(results: Results, *paths: Path, lead: bool = False, origin: str = "") -> Figure:
    """Draw one figure, with a panel for each sweep and metric, and save it to `paths`."""
    panels = [panel for table in results for panel in _panels_of(table, lead)]
    columns = min(len(panels), 2)
    rows = math.ceil(len(panels) / columns)
    width = COLUMN_INCHES if columns == 1 else PAGE_INCHES
    with figure((width, _PANEL_INCHES * rows), *paths, origin=origin) as drawing:
        legend_lines = [0] * rows
        for number, panel in enumerate(panels):
            axes = drawing.add_subplot(rows, columns, number + 1)
            lines = _add_legend(axes, draw_panel(axes, panel))
            legend_lines[number // columns] = max(legend_lines[number // columns], lines)
        # Legends get room of their own, or they would squeeze their panels to nothing.
        drawing.set_figheight(_PANEL_INCHES * rows + _ENTRY_INCHES * sum(legend_lines))
        # A legend moves with its panel, so the layout needs a second pass to keep all labels in.
        drawing.draw_without_rendering()
    return drawing


def save_plots(results: Results, folder: Path, origins: dict[str, str]) -> None:
    """Save each sweep's figure, its leads in `leads/`, and an `overview` of several sweeps."""

    def paths(name: str) -> list[Path]:
        return [folder / f"{name}.{kind}" for kind in _FORMATS]

    for table in results:
        name = table.sweep.name
        plot_sweeps([table], *paths(name), origin=origins[name])
        if table.has_leads:
            (folder / "leads").mkdir(exist_ok=True)
            plot_sweeps([table], *paths(f"leads/{name}"), lead=True, origin=origins[name])
    if len(results) > 1:
        plot_sweeps(results, *paths("overview"), origin="\n".join(origins.values()))
