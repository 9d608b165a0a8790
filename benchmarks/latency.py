"""Feedback's latency with and without a fit and an upload, for the suite `service`.

A virtual machine's host can hold its cores back for a minute at a time. That makes the ratio
anything, too good as often as too bad. So rounds go on until enough of them were left in peace,
and those that the host disturbed least are judged. Their latency plays no part in the choice.
"""

import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
import psutil

from benchmarks.harness import ARRAY, report
from benchmarks.load import paced_latencies, top_rate

SECONDS, ROUNDS, MOST_ROUNDS = 10, 5, 12
PEACEFUL_STEAL = 0.02


@dataclass
class Round:
    rate: float
    quiet: np.ndarray
    busy: np.ndarray
    steal: float
    fit_cores: float


def stolen_seconds():
    return getattr(psutil.cpu_times(), "steal", 0) / psutil.cpu_count()


def job_seconds(server):
    return sum(sum(job.cpu_times()[:2]) for job in psutil.Process(server.pid).children())


def spell(sender, port, requests, rate, longer=lambda: False):
    """Latencies in ms, and the share of the time that the host took."""
    before = stolen_seconds()
    seconds = sender.submit(paced_latencies, port, requests, rate, SECONDS).result()
    while longer():
        seconds += sender.submit(paced_latencies, port, requests, rate, 2).result()
    return 1e3 * np.array(seconds), (stolen_seconds() - before) * rate / len(seconds)


def one_round(sender, operator, server, port, requests, dataset, upload):
    """A quiet spell, then a busy one with a fit throughout and a whole upload."""
    rate = top_rate(port, requests, 3, upload.parent) / 2
    quiet, quiet_steal = spell(sender, port, requests, rate)
    model = operator.fit(dataset, scheme="tuned", array=ARRAY, wait=False)["id"]
    while operator.get("models", model)["progress"] == 0:
        time.sleep(0.1)
    before = job_seconds(server)
    with ThreadPoolExecutor(1) as thread:
        uploading = thread.submit(operator.upload, upload, axes="sample,mt,bs")
        busy, busy_steal = spell(sender, port, requests, rate, lambda: not uploading.done())
    uploading.result()
    fit_cores = (job_seconds(server) - before) * rate / len(busy)
    operator.cancel(model)  # This is refused if the fit did not last through the spell.
    return Round(rate, quiet, busy, max(quiet_steal, busy_steal), fit_cores)


def summarize(name, rounds, **target):
    before = np.percentile(np.concatenate([one.quiet for one in rounds]), 99)
    during = np.percentile(np.concatenate([one.busy for one in rounds]), 99)
    rate, steal = np.mean([one.rate for one in rounds]), max(one.steal for one in rounds)
    detail = f"{during:.1f} against {before:.1f} ms at {rate:,.0f} a second, steal <= {steal:.1%}"
    report(name, during / before, detail, **target)


def latency(*setting):
    """`setting` is what `one_round` takes after the sender."""
    rounds = []
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as sender:
        while len(rounds) < MOST_ROUNDS:
            rounds.append(one_round(sender, *setting))
            if sum(one.steal <= PEACEFUL_STEAL for one in rounds) == ROUNDS:
                break
    judged = sorted(rounds, key=lambda one: one.steal)[:ROUNDS]
    summarize("p99 latency: times that without a fit and an upload", judged, at_most=3)
    report("  cores that the fit got meanwhile", np.mean([one.fit_cores for one in judged]))
    summarize(f"  the ratio over all {len(rounds)} rounds", rounds)
