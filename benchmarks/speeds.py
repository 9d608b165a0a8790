"""Differential reports from standstill to the motorway, on generated tracks."""

from benchmarks.differential import CELL
from benchmarks.harness import report, study

SPEEDS_KMH = [0, 3, 10, 30, 60, 120]
CHANNELS = {"scenario": "nr", "eval_samples": 100, "slots": 20}
COMMON = CELL | {"speed": SPEEDS_KMH, "plot": "speed", "metric": "ideal_throughput"}
OURS = ["differential-y", "refined-y"]
# By the most layers: eType II's combination of about 14 bytes, and a large one.
COMBINATIONS = {1: [3, 7], 2: [1, 6]}


def report_gains(value, size, layers):
    """Report differential reports' throughput over that of refined ones, at each speed."""
    for speed in SPEEDS_KMH:
        differential, refined = (
            value(method=method, max_rank=layers, speed=speed, metric="ideal_throughput")
            for method in OURS
        )
        label = f"{size} bytes, max_rank={layers}, at {speed} km/h: over refined"
        report(label, differential / refined, at_least=0.99)


def run():
    """Run 14 bytes beside eType II, which makes the docs' plot, and then 8 bytes."""
    sweeps = [
        COMMON
        | {"methods": [*OURS, "nr-etype2-y"], "max_rank": layers, "combination": combinations}
        | {"title": "One layer" if layers == 1 else f"Up to {layers} layers"}
        for layers, combinations in COMBINATIONS.items()
    ]
    value = study("speeds", sweeps, CHANNELS)
    for layers in COMBINATIONS:
        report_gains(value, 14, layers)
    small = COMMON | {"methods": OURS, "report_bytes": 8, "max_rank": 2}
    report_gains(study("speeds-8-bytes", [small], CHANNELS), 8, 2)
