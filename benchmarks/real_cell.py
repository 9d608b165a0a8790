"""A scheduled cell under the `nr` link, from noisy pilots: moving terminals, and near and far."""

from benchmarks.harness import NR_ARRAY, city_files, etype2, nr_channels, report, study

# The bytes of a refined report, and eType II's settings of about that size.
EVERY_SLOT = {
    14: [etype2(3, 1), etype2(1, 2), etype2(1, 4)],
    26: [etype2(5, 1), etype2(7, 1), etype2(3, 2), etype2(3, 4)],
}
# Larger reports that are sent less often. They need tracks.
LESS_OFTEN = {
    14: [etype2(7, 1, period=2), etype2(7, 2, period=4)],
    26: [etype2(7, 2, period=2)],
}
OUR_LAYERS = [1, 2]
TYPE1_LAYERS = [1, 4]
COMMON = {
    "link": "nr",
    "metric": ["ideal_throughput", "cell_throughput", "edge_throughput", "block_errors"],
    "plot": "bits",
}
OTHERS = [
    {"methods": "refined-y", "report_bytes": list(EVERY_SLOT), "max_rank": OUR_LAYERS},
    {"methods": ["nr-type1-y", "tuned"], "max_rank": TYPE1_LAYERS},
]


def outer_loop(value, row):
    """Report what link adaptation keeps of a method's ideal throughput, and its block errors."""
    label = " ".join(f"{key}={setting}" for key, setting in row.items())
    kept = value(metric="cell_throughput", **row) / value(metric="ideal_throughput", **row)
    report(f"{label}: share of the ideal throughput", kept)
    off_target = abs(value(metric="block_errors", **row) - 0.1)
    report("  block errors are off 10% by", off_target, at_most=0.05)


def measure(name, table, rivals, least_ideal_ratio=None, **settings):
    """Report refined reports over the best of their `rivals`, and how the outer loop does."""
    theirs = [{"methods": "nr-etype2-y"} | rival for group in rivals.values() for rival in group]
    value = study(name, [COMMON | sweep | settings for sweep in (*OTHERS, *theirs)], table)
    for size, group in rivals.items():
        ours = [
            {"method": "refined-y", "report_bytes": size, "max_rank": layers}
            for layers in OUR_LAYERS
        ]
        for metric, least in (("ideal_throughput", least_ideal_ratio), ("cell_throughput", None)):
            best = max(value(metric=metric, **rival) for rival in group)
            for row in ours:
                label = f"{size} bytes, max_rank={row['max_rank']}: {metric} over eType II's"
                target = least if row["max_rank"] == 2 else None  # It is for our default.
                report(label, value(metric=metric, **row) / best, at_least=target)
        for row in (*ours, *group):
            outer_loop(value, row)
    for layers in TYPE1_LAYERS:
        outer_loop(value, {"method": "nr-type1-y", "max_rank": layers})
    outer_loop(value, {"method": "tuned"})


def with_prediction():
    """Report differential reports of 14 bytes over eType II's best, when both predict."""
    # The tracks may be as short as 10 slots, so the warm-up is short too.
    common = COMMON | {"snr_db": 10, "delay": 1, "predict": True, "warm_up": 4}
    rivals = [*LESS_OFTEN[14], etype2(8, 1, period=3)]
    sweeps = [
        {"methods": "differential-y", "report_bytes": 14, "max_rank": OUR_LAYERS},
        *({"methods": "nr-etype2-y"} | rival for rival in rivals),
    ]
    value = study("predicted", [common | sweep for sweep in sweeps], nr_channels(tracks=True))
    for metric in ("ideal_throughput", "cell_throughput"):
        best = max(value(metric=metric, **rival) for rival in rivals)
        for layers in OUR_LAYERS:
            ours = value(metric=metric, method="differential-y", max_rank=layers)
            report(f"differential, max_rank={layers}: {metric} over eType II's", ours / best)


def run():
    """Run the cell of moving terminals, and the city's if its files were given."""
    rivals = {size: EVERY_SLOT[size] + LESS_OFTEN[size] for size in EVERY_SLOT}
    measure("moving", nr_channels(tracks=True), rivals, snr_db=10, delay=1)
    with_prediction()
    if city_files:
        table = {"array": NR_ARRAY, **city_files}
        measure("city", table, EVERY_SLOT, least_ideal_ratio=1.03, median_snr_db=10, delay=0)
    else:
        print("No --city-train and --city-eval, so near and far terminals are left out.")
