"""The README's two plots: a cell's throughput against its budgets of bits and of pilots."""

import pandas as pd
from matplotlib.figure import Figure

# Each method's label, and how it is drawn.
CURVES = {
    "differential-y": ("Differential reports", "-oC0"),
    "nr-y": ("NR's best", "-^k"),
    "nr-portsel-y": ("NR's port selection, with pilots for each terminal", "vC1"),
    "gmm": ("The paper's one byte", "--DC2"),
}
THROUGHPUT = "Cell throughput (bit/s/Hz)"


def throughputs(folder):
    """Read a study's rows of the cell's throughput."""
    rows = pd.read_csv(folder / "results.csv")
    return rows[rows["metric"] == "cell_throughput"]


def draw_curves(axes, rows, x, label):
    """Draw each method's rows against the column `x`, on a logarithmic axis."""
    for method, (name, style) in CURVES.items():
        own = rows[rows["method"] == method].sort_values(x)
        if len(own):
            axes.plot(own[x], own["value"], style, label=name)
    ticks = sorted(set(rows[x]))
    axes.set(xscale="log", xlabel=label, ylim=(0, None))
    axes.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
    axes.minorticks_off()
    axes.grid(alpha=0.3)


def draw_bits(rows, path):
    """Draw throughput against the budget of bits. The one byte stands at its own bits."""
    is_index = (rows["method"] == "gmm") & (rows["pilots_sent"] == rows["pilots_sent"].max())
    is_port_selection = rows["method"] == "nr-portsel-y"
    shown = rows[(rows["sweep"] == "bits") | is_index | is_port_selection]
    figure = Figure((6.4, 3.4), layout="constrained")
    axes = figure.add_subplot(ylabel=THROUGHPUT)
    shown = shown.assign(x=shown["budget"].fillna(shown["mean_bits"]))
    draw_curves(axes, shown, "x", "A terminal's bits a slot, at most")
    axes.set_xticks(shown["budget"].dropna().unique())
    axes.xaxis.set_major_formatter("{x:g}")
    axes.legend(loc="lower right", fontsize="small")
    figure.savefig(path, dpi=150)


def draw_pilots(cells, path):
    """Draw throughput against the budget of pilots, with a panel for each cell's rows."""
    figure = Figure((6.4, 3.4), layout="constrained")
    panels = figure.subplots(1, len(cells), sharey=True, squeeze=False)[0]
    for axes, rows in zip(panels, cells, strict=True):
        [budget] = rows[rows["sweep"] == "pilots"]["budget"].unique()
        has_all_pilots = (rows["sweep"] == "bits") & (rows["budget"] == budget)
        shown = rows[rows["sweep"].isin(["pilots", "one-byte"]) | has_all_pilots]
        shown = shown.assign(x=shown["pilot_budget"].fillna(shown["pilots_per_slot"]))
        draw_curves(axes, shown, "x", "Pilots a slot, at most")
        axes.set_title(f"{shown['x'].max():g} ports", fontsize="medium")
    panels[0].set(ylabel=THROUGHPUT, ylim=(0, 1.05 * max(axes.dataLim.y1 for axes in panels)))
    panels[0].legend(loc="upper left", fontsize="small")
    figure.savefig(path, dpi=150)


def draw_finished(results, images):
    """Draw the plots whose studies have ended."""
    folders = [results / "cell", results / "large-cell"]
    has_ended = [(folder / "results.csv").exists() for folder in folders]
    if has_ended[0]:
        draw_bits(throughputs(folders[0]), images / "bits.png")
    if all(has_ended):
        draw_pilots([throughputs(folder) for folder in folders], images / "pilots.png")
