"""Differential reports on moving terminals, beside NR with prediction and its best period."""

from benchmarks.harness import nr_channels, report, study

SIZES = [8, 14, 26]
# Each eType II combination with the periods that bring it to about 130 bits a slot or fewer.
PERIODS = {1: [1], 2: [2], 3: [2], 4: [3], 5: [3, 4], 6: [4, 5], 7: [4], 8: [5]}
# The same for reports of one layer, which are half as long.
ONE_LAYER_PERIODS = {3: [1], 5: [2], 6: [2], 7: [2], 8: [3]}
MOST_BITS = 140  # The target's 130, and the gains' bits.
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
ONE_LAYER = [
    ETYPE2 | {"combination": combination, "report_period": periods, "max_rank": 1}
    for combination, periods in ONE_LAYER_PERIODS.items()
]


def cell():
    """Report a scheduled cell's throughput over NR's."""
    every_slot = {
        "methods": ["differential-y", "refined-y", "nr-etype2-y"],
        "report_bytes": SIZES,
        "combination": [1, 3, 6],
    }
    sweeps = [
        every_slot,
        OURS | {"report_loss": 0.1},
        {
            "methods": ["differential-y", "refined-y", "nr-etype2-y"],
            "combination": 6,
            "predict": False,
        },
        ETYPE2 | {"combination": 6, "max_rank": 4, "report_period": [1, 4]},
        *(
            ETYPE2 | {"combination": combination, "report_period": periods}
            for combination, periods in PERIODS.items()
        ),
        *ONE_LAYER,
    ]
    value = study("differential", [CELL | sweep for sweep in sweeps], nr_channels(tracks=True))

    rivals = [
        {"combination": combination, "report_period": period, "max_rank": rank}
        for rank, choices in ((None, PERIODS), (1, ONE_LAYER_PERIODS))
        for combination, periods in choices.items()
        for period in periods
    ]
    rivals.append({"combination": 6, "report_period": 4, "max_rank": 4})
    rivals = [rival for rival in rivals if value("mean_bits", predict=True, **rival) <= MOST_BITS]
    for metric, is_judged in (("ideal_throughput", True), ("cell_throughput", False)):

        def figure(metric=metric, report_loss=0, **columns):
            return value(metric=metric, predict=True, report_loss=report_loss, **columns)

        ours = {size: figure(method="differential-y", report_bytes=size) for size in SIZES}
        largest = max(figure(combination=6, report_period=1, max_rank=rank) for rank in (None, 4))
        best = max(rivals, key=lambda rival: figure(**rival))
        lossy = figure(method="differential-y", report_loss=0.1)
        for label, ratio, least in (
            ("14 bytes over combination 6", ours[14] / largest, 1.04),
            (f"14 bytes over {best}", ours[14] / figure(**best), 1.10),
            ("8 bytes over combination 6 (an aim: 1)", ours[8] / largest, None),
            ("14 bytes with a tenth lost, over none lost", lossy / ours[14], 0.97),
        ):
            report(f"{metric}: {label}", ratio, at_least=least if is_judged else None)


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
