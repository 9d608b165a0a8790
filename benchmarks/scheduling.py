"""A scheduled cell of 10 terminals at 10 dB: without delay, with one slot, and against speed."""

from benchmarks.harness import nr_channels, report, study

# The bytes of a refined report, and eType II's combination of about that size.
PAIRS = {14: 1, 26: 3, 68: 6}
SWEEP = {
    "methods": [
        "refined-h",
        "nr-etype2-h",
        "nr-type1-h",
        "nr-type1-h-turns",
        "tuned",
        "tuned-turns",
    ],
    "snr_db": 10,
    "report_bytes": list(PAIRS),
    "combination": list(PAIRS.values()),
    "metric": ["cell_rate", "edge_rate", "expected_rate"],
    "plot": "bits",
}


def judge(value, least_cell_ratio, least_edge_ratio=None):
    """Report refined reports over eType II at equal bits, and scheduling over taking turns."""
    for size, combination in PAIRS.items():
        for metric, least in (("cell_rate", least_cell_ratio), ("edge_rate", least_edge_ratio)):
            ours = value(method="refined-h", report_bytes=size, metric=metric)
            theirs = value(method="nr-etype2-h", combination=combination, metric=metric)
            report(f"{size} bytes: {metric} over eType II's", ours / theirs, at_least=least)
    scheduled = value(method="tuned", metric="cell_rate")
    in_turns = value(method="tuned-turns", metric="cell_rate")
    report("Plain indices: scheduling over taking turns", scheduled / in_turns, at_least=1)


def run():
    """Run the three studies."""
    value = study("no-delay", [SWEEP], nr_channels())
    judge(value, least_cell_ratio=1.06, least_edge_ratio=0.95)
    ours = value(method="refined-h", report_bytes=26, metric="cell_rate")
    in_turns = value(method="nr-type1-h-turns", metric="cell_rate")
    report("26 bytes over taking turns with Type I", ours / in_turns, at_least=1.75)

    value = study("delay", [SWEEP | {"delay": 1}], nr_channels(tracks=True))
    judge(value, least_cell_ratio=1.04)

    against_speed = {
        "title": "10 terminals, 10 dB, reports 5 ms old",
        "methods": ["refined-h", "nr-etype2-h", "tuned", "tuned-turns"],
        "snr_db": 10,
        "delay": 1,
        "report_bytes": 26,
        "combination": 3,
        "speed": [0, 3, 10, 20, 30, 60, 120],
    }
    study("speed", [against_speed], {"scenario": "nr", "slots": 5})
