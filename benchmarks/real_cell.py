"""A scheduled cell under the `nr` link, from noisy pilots: moving terminals, and near and far."""

from benchmarks.harness import NR_ARRAY, city_files, nr_channels, report, study

# The bytes of a refined report, and eType II's combination of about that size.
PAIRS = {14: 1, 26: 3}
ETYPE2_RANKS = [2, 4]  # Its limit on the rank. Each ratio is against the better of the two.
COMMON = {
    "link": "nr",
    "metric": ["ideal_throughput", "cell_throughput", "edge_throughput", "block_errors"],
    "plot": "bits",
}
ETYPE2 = {"methods": "nr-etype2-y", "combination": list(PAIRS.values()), "max_rank": ETYPE2_RANKS}
OTHERS = {"methods": ["refined-y", "nr-type1-y", "tuned"], "report_bytes": list(PAIRS)}


def outer_loop(value, row):
    """Report what link adaptation keeps of a method's ideal throughput, and its block errors."""
    label = ", ".join(map(str, row.values()))
    kept = value(metric="cell_throughput", **row) / value(metric="ideal_throughput", **row)
    report(f"{label}: share of the ideal throughput", kept)
    off_target = abs(value(metric="block_errors", **row) - 0.1)
    report("  block errors are off 10% by", off_target, at_most=0.05)


def measure(name, table, least_ideal_ratio=None, **settings):
    """Report refined reports over eType II at about equal bits, and how the outer loop does."""
    value = study(name, [COMMON | ETYPE2 | settings, COMMON | OTHERS | settings], table)
    for size, combination in PAIRS.items():
        ours = {"method": "refined-y", "report_bytes": size}
        rivals = [
            {"method": "nr-etype2-y", "combination": combination, "max_rank": rank}
            for rank in ETYPE2_RANKS
        ]
        for metric, least in (("ideal_throughput", least_ideal_ratio), ("cell_throughput", None)):
            theirs = max(value(metric=metric, **rival) for rival in rivals)
            ratio = value(metric=metric, **ours) / theirs
            report(f"{size} bytes: {metric} over eType II's", ratio, at_least=least)
        for row in (ours, *rivals):
            outer_loop(value, row)
    for name in ("nr-type1-y", "tuned"):
        outer_loop(value, {"method": name})


def run():
    """Run the cell of moving terminals, and the city's if its files were given."""
    measure("moving", nr_channels(tracks=True), snr_db=10, delay=1)
    if city_files:
        table = {"array": NR_ARRAY, **city_files}
        measure("city", table, least_ideal_ratio=1.03, median_snr_db=10, delay=0)
    else:
        print("No --city-train and --city-eval, so near and far terminals are left out.")
