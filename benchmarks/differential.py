"""Differential reports on moving terminals, beside NR with prediction and its best period."""

from functools import partial

from benchmarks.harness import etype2, nr_channels, report, study

SIZES = [8, 14, 26]
# Each combination with the periods that bring it to about 130 bits a slot, by its most layers.
PERIODS = {
    1: {3: [1], 5: [2], 6: [2], 7: [2], 8: [3]},
    2: {1: [1], 2: [2], 3: [2], 4: [3], 5: [3, 4], 6: [4, 5], 7: [4], 8: [5]},
    4: {6: [4]},
}
RIVALS = [
    etype2(combination, layers, period)
    for layers, combinations in PERIODS.items()
    for combination, periods in combinations.items()
    for period in periods
]
MOST_BITS = 140  # The target's 130, and the gains' bits.
LARGEST = [etype2(6, layers) for layers in PERIODS]
SGCS_TARGETS = {8: 0.865, 14: 0.915, 35: 0.965}
CELL = {
    "link": "nr",
    "snr_db": 10,
    "delay": 1,
    "warm_up": 8,
    "predict": True,
    "metric": ["ideal_throughput", "cell_throughput"],
    "plot": "bits",
}
OURS = {"methods": "differential-y"}
ETYPE2 = {"methods": "nr-etype2-y"}


def cell():
    """Report a scheduled cell's throughput over NR's."""
    sweeps = [
        {"methods": ["differential-y", "refined-y"], "report_bytes": SIZES, "max_rank": [1, 2]},
        OURS | {"max_rank": [1, 2], "report_loss": 0.1},
        # To show what prediction adds.
        {"methods": ["differential-y", "refined-y", "nr-etype2-y"], "predict": False}
        | etype2(6, 2),
        *(ETYPE2 | setting for setting in (*RIVALS, *LARGEST, etype2(3, 2))),
    ]
    value = study("differential", [CELL | sweep for sweep in sweeps], nr_channels(tracks=True))
    rivals = [rival for rival in RIVALS if value("mean_bits", **rival) <= MOST_BITS]
    for metric in ("ideal_throughput", "cell_throughput"):
        figure = partial(value, metric=metric, predict=True, report_loss=0)
        largest = max(figure(**setting) for setting in LARGEST)
        best = max(rivals, key=lambda rival: figure(**rival))
        print(f"The best {metric} of {len(rivals)} settings with up to {MOST_BITS} bits: {best}")
        for layers in (1, 2):
            # The targets are for the ideal throughput with our default of two layers.
            is_judged = metric == "ideal_throughput" and layers == 2
            ours = partial(figure, method="differential-y", max_rank=layers)
            usual = ours(report_bytes=14)
            for label, ratio, least in (
                ("14 bytes over combination 6", usual / largest, 1.04),
                ("14 bytes over that best", usual / figure(**best), 1.10),
                ("8 bytes over combination 6 (an aim: 1)", ours(report_bytes=8) / largest, None),
                ("14 bytes with a tenth lost, over none", ours(report_loss=0.1) / usual, 0.97),
            ):
                report(
                    f"  max_rank={layers}: {label}", ratio, at_least=least if is_judged else None
                )


def similarity():
    """Report the SGCS at rank 1, from the true channel."""
    sweep = {
        "methods": ["differential-h", "refined-h", "nr-etype2-h"],
        "link": "nr",
        "snr_db": 10,
        "max_rank": 1,
        "warm_up": 8,
        "report_bytes": list(SGCS_TARGETS),
        "combination": [1, 3, 6],
        "metric": "sgcs",
        "plot": "bits",
    }
    value = study("differential-sgcs", [sweep], nr_channels(tracks=True))
    for size, least in SGCS_TARGETS.items():
        sgcs = value(method="differential-h", report_bytes=size, metric="sgcs")
        report(f"SGCS with {size} bytes", sgcs, at_least=least)


def run():
    """Run both parts."""
    cell()
    similarity()
