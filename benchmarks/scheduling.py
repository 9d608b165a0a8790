"""A scheduled cell of 10 terminals at 10 dB: without delay, with one slot, and against speed."""

from benchmarks.harness import nr_channels, report, study

PAIRS = {14: 1, 26: 3, 68: 6}
METHODS = ["refined-h", "nr-etype2-h", "nr-type1-h", "nr-type1-h-turns", "tuned", "tuned-turns"]
SWEEP = {
    "methods": METHODS,
    "snr_db": 10,
    "report_bytes": [*PAIRS],
    "combination": [*PAIRS.values()],
}
SWEEP |= {"metric": ["cell_rate", "edge_rate", "expected_rate"], "plot": "bits"}


def judge(value, lead, edge):
    for size, combination in PAIRS.items():
        for metric, target in (("cell_rate", {"at_least": lead}), ("edge_rate", edge)):
            ours = value(method="refined-h", report_bytes=size, metric=metric)
            theirs = value(method="nr-etype2-h", combination=combination, metric=metric)
            report(f"{size} bytes: {metric} over eType II's", ours / theirs, **target)
    plain, turns = (value(method=name, metric="cell_rate") for name in ("tuned", "tuned-turns"))
    report("Plain indices: scheduling over taking turns", plain / turns, at_least=1)


def run():
    value = study("no-delay", [SWEEP], nr_channels())
    judge(value, 1.06, {"at_least": 0.95})
    ours = value(method="refined-h", report_bytes=26, metric="cell_rate")
    turns = value(method="nr-type1-h-turns", metric="cell_rate")
    report("26 bytes over taking turns with Type I", ours / turns, at_least=1.75)
    judge(study("delay", [SWEEP | {"delay": 1}], nr_channels(tracks=True)), 1.04, {})
    sweep = {
        "methods": ["refined-h", "nr-etype2-h", "tuned", "tuned-turns"],
        "snr_db": 10,
        "delay": 1,
    }
    sweep |= {"report_bytes": 26, "combination": 3, "speed": [0, 3, 10, 20, 30, 60, 120]}
    study(
        "speed",
        [sweep | {"title": "10 terminals, 10 dB, reports 5 ms old"}],
        {"scenario": "nr", "slots": 5},
    )
