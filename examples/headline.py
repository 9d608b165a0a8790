"""The README's table and plot: our three kinds of report beside NR's codebooks at their best.

python examples/headline.py    # about 15 minutes on two cores; writes headline.png
"""

import numpy as np
from matplotlib.figure import Figure
from scipy.stats import t as student

from common import generate_channels
from gmmfb import simulate

CELL = {"array": "8x2x2", "n_rx": 4, "subbands": 13}
TERMINALS = 10
SETTINGS = {
    "array": CELL["array"],
    "terminals": TERMINALS,
    "link": "nr",
    "snr_db": 10,
    "delay": 1,
    "warm_up": 8,
    "predict": True,
}
# On other tracks of this cell, one layer gave our longer reports more than two did.
OURS = {
    "methods": ["tuned", "refined-y", "differential-y"],
    "report_bytes": [8, 14, 26],
    "max_rank": 1,
}
# NR may also have one layer, and may send a longer report less often. It gets whichever setting
# turns out best. On other tracks, those left out here gave less or hardly more for their bits.
ETYPE2 = {"methods": ["nr-etype2-y"]}
NR = [
    {"methods": ["nr-type1-y"], "max_rank": [1, 4], "report_period": [1, 4]},
    ETYPE2 | {"max_rank": 1, "combination": [1, 2, 3, 4], "report_period": [1, 8]},
    ETYPE2 | {"max_rank": 1, "combination": [7, 8], "report_period": [2, 3, 6, 8]},
    ETYPE2 | {"max_rank": [1, 2], "combination": [7, 8], "report_period": [1, 4]},
]
NR_ALLOWANCE = 1.2  # Its sizes come in steps, so it may use this many times our bits.
LABELS = {"tuned": "One byte", "refined-y": "Refined", "differential-y": "Differential"}


def measure(uplink, tracks, methods):
    """Return a row for each method and size, with each cell's throughput under `cells`."""
    results = simulate(uplink, tracks, **SETTINGS, **methods, announce=print)
    rows = results.records()
    for row in rows:
        by_terminal = results.per_terminal(row["name"], "cell_throughput")
        row["cells"] = by_terminal.reshape(-1, TERMINALS).sum(axis=1)
        # A name has only the settings that vary. One byte has no limit on its layers to name.
        if "max_rank" not in row and row["method"] != "tuned":
            row["name"] += f" max_rank={methods['max_rank']}"
    return rows


def print_table(ours, nr):
    """Print each of our rows beside NR's best, and the lead in the same cells with its interval."""
    print("Method | Bits a slot | Download, kB | Throughput | NR's best | Bits | Throughput | Lead")
    for row in ours:
        allowed = [other for other in nr if other["mean_bits"] <= NR_ALLOWANCE * row["mean_bits"]]
        rival = max(allowed, key=lambda other: other["cell_throughput"])
        leads = 100 * (row["cells"] - rival["cells"]) / rival["cells"].mean()
        margin = student.ppf(0.975, len(leads) - 1) * leads.std(ddof=1) / len(leads) ** 0.5
        print(
            f"{row['name']} | {row['mean_bits']:.0f} | {row['download_bytes'] / 1e3:.0f} | "
            f"{row['cell_throughput']:.1f} | {rival['name']} | {rival['mean_bits']:.0f} | "
            f"{rival['cell_throughput']:.1f} | {leads.mean():+.0f} ± {margin:.0f}%"
        )


def points(rows):
    """Return the bits and the throughputs of some rows, in the order of their bits."""
    return np.array(sorted((row["mean_bits"], row["cell_throughput"]) for row in rows)).T


def plot(ours, nr, path):
    """Draw throughput against bits. NR's line joins the settings that no smaller one beats."""
    figure = Figure((6.4, 3.8), layout="constrained")
    axes = figure.add_subplot(xscale="log")
    for (method, label), marker in zip(reversed(LABELS.items()), "osD", strict=True):
        axes.plot(
            *points([row for row in ours if row["method"] == method]), f"-{marker}", label=label
        )
    bits, throughputs = points(nr)
    is_best = throughputs == np.maximum.accumulate(throughputs)
    axes.plot(bits[is_best], throughputs[is_best], "-^", color="black", label="5G NR at its best")
    axes.plot(
        bits[~is_best], throughputs[~is_best], "^", color="silver", label="NR's other settings"
    )
    ticks = [5, 10, 20, 50, 100, 200, 500]
    axes.set_xticks(ticks, map(str, ticks))
    axes.set(xlabel="Feedback of a terminal (bits per slot)", ylabel="Cell throughput (bit/s/Hz)")
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(path, dpi=150)


def main(train_terminals=8000, cells=20, slots=24):
    """Train on one set of terminals' uplink, and run cells of other terminals' downlink."""
    rng = np.random.default_rng(0)
    uplink = generate_channels(train_terminals, rng, **CELL).uplink
    tracks = generate_channels(cells * TERMINALS, rng, slots=slots, **CELL).downlink
    ours = measure(uplink, tracks, OURS)
    nr = [row for settings in NR for row in measure(uplink, tracks, settings)]
    print_table(ours, nr)
    plot(ours, nr, "headline.png")


if __name__ == "__main__":
    main()
