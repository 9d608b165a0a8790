"""Differential reports from standstill to the motorway, on generated tracks."""

from benchmarks.differential import CELL
from benchmarks.harness import report, study

SPEEDS_KMH = [0, 3, 10, 30, 60, 120]
SIZES = [8, 14]


def run():
    """Report their throughput over that of refined reports of the same size, at each speed."""
    common = CELL | {"speed": SPEEDS_KMH, "plot": "speed", "metric": "ideal_throughput"}
    ours = {"methods": ["differential-y", "refined-y"]}
    sweeps = [
        common
        | {"methods": [*ours["methods"], "nr-etype2-y"], "report_bytes": 14, "combination": [1, 6]},
        common | ours | {"report_bytes": 8},
    ]
    value = study("speeds", sweeps, {"scenario": "nr", "eval_samples": 100, "slots": 20})
    for size in SIZES:
        for speed in SPEEDS_KMH:
            differential, refined = (
                value(method=method, report_bytes=size, speed=speed, metric="ideal_throughput")
                for method in ours["methods"]
            )
            report(
                f"{size} bytes at {speed} km/h: over refined", differential / refined, at_least=0.99
            )
