"""The README's plot and table: our reports beside NR's best, at equal budgets of bits.

python examples/headline.py    # writes headline.png, and keeps its results in results/headline
"""

from matplotlib.figure import Figure

from gmmfb import run_study

# Each method's label, and how it is drawn.
CURVES = {
    "differential-y": ("Differential reports", "-oC0"),
    "nr-y": ("NR's best with the cell's pilots", "-^k"),
    "nr-portsel-y": ("NR's port selection, with pilots for each terminal", ":vC1"),
}
STUDY = {
    "channels": {"scenario": "nr", "eval_samples": 160},
    "kind": "simulate",
    "terminals": 10,
    "link": "nr",
    "snr_db": 10,
    "delay": 1,
    "warm_up": 16,
    "predict": True,
    "sweep": [
        {
            "name": "ours",
            "methods": ["differential-y", "nr-y"],
            "budget": [4, 12, 30, 60, 120],
            "baseline": "nr-y",
        },
        # No report of port selection fits 4 bits a slot.
        {
            "name": "ports",
            "methods": ["nr-portsel-y", "nr-y"],
            "budget": [12, 30, 60, 120],
            "baseline": "nr-y",
        },
        {"name": "one-byte", "methods": ["tuned"]},
    ],
}


def choice(row):
    """Word the settings that a row's search chose."""
    size = f"{row['report_bytes']} bytes" if row["report_bytes"] else row["codebook"] or ""
    if row["combination"]:
        size += f" combination {row['combination']}"
    if row["intervals"]:
        size += f" of {row['intervals']} intervals"
    return f"{size.strip()}, rank {row['max_rank']}, every {row['report_period']} slots"


def print_table(curves):
    """Print each row with its lead over `nr-y` in the same cells, and that lead's 95% interval."""
    print("Method | Budget | Bits | Throughput | Lead | Chosen")
    for method in CURVES:
        for budget, row in curves[method].items():
            rival = curves["nr-y"][budget]
            lead = 100 * row["difference"] / rival["value"]
            margin = 100 * (row["difference_high"] - row["difference"]) / rival["value"]
            print(
                f"{method} | {budget:g} | {row['mean_bits']:.1f} | {row['value']:.1f} | "
                f"{lead:+.0f} ± {margin:.0f}% | {choice(row)}"
            )
    row = curves["tuned"][None]
    print(f"tuned | - | {row['mean_bits']:.1f} | {row['value']:.1f} | - | one byte in every slot")


def plot(curves, path):
    """Draw throughput against the budget."""
    figure = Figure((6.4, 3.8), layout="constrained")
    axes = figure.add_subplot(xscale="log")
    budgets = list(curves["nr-y"])
    for method, (label, style) in CURVES.items():
        rows = curves[method]
        axes.plot(list(rows), [row["value"] for row in rows.values()], style, label=label)
    row = curves["tuned"][None]
    axes.plot(row["mean_bits"], row["value"], "DC2", label="One byte, from a quarter of the pilots")
    axes.set_xticks(budgets, [f"{budget:g}" for budget in budgets])
    axes.minorticks_off()
    axes.set(xlabel="A terminal's budget (bits per slot)", ylabel="Cell throughput (bit/s/Hz)")
    axes.grid(alpha=0.3)
    axes.legend(loc="lower right", fontsize="small")
    figure.savefig(path, dpi=150)


def main():
    """Run or resume the study, and return the cell's throughput by method and budget."""
    curves = {}
    for row in run_study(STUDY, "results/headline", announce=print):
        if row["metric"] == "cell_throughput":
            curves.setdefault(row["method"], {})[row["budget"]] = row
    print_table(curves)
    plot(curves, "headline.png")
    return curves


if __name__ == "__main__":
    main()
