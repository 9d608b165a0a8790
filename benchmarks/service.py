"""The base station under load: top rate, latency beside a fit and an upload, and a soak."""

import json
import multiprocessing
import socket
import statistics
import subprocess
import sys
import tempfile
import time
from collections import Counter, defaultdict
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import httpx
import numpy as np
import psutil

from benchmarks.harness import ARRAY, cell, report
from benchmarks.load import paced_latencies, raw_report, top_rate
from gmmfb.local_server import start_server, stop_server
from mt_client import Operator

TOKEN = "benchmark"
SECONDS, SOAK_SECONDS = 10, 60


@contextmanager
def empty_server():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    command = [sys.executable, "-m", "uvicorn", "benchmarks.empty_app:app", "--port", str(port)]
    flags = ["--no-access-log", "--no-server-header", "--no-proxy-headers", "--log-level", "error"]
    process = subprocess.Popen(command + flags)
    try:
        transport = httpx.HTTPTransport(retries=6)
        with httpx.Client(transport=transport, trust_env=False) as http:
            http.post(f"http://127.0.0.1:{port}/empty").raise_for_status()
        yield port
    finally:
        stop_server(process)


def attach(http, count):
    terminals = [http.post("/v1/cells/wrk/terminals").json() for _ in range(count)]
    return [
        raw_report(f"/v1/terminals/{one['id']}/feedback", one["token"], number % 64)
        for number, one in enumerate(terminals)
    ]


def throughput(port, requests, folder):
    empty_request = [raw_report("/empty", "0" * 48, 0)]
    with empty_server() as empty_port:
        runs = [
            (top_rate(port, requests, 4, folder), top_rate(empty_port, empty_request, 4, folder))
            for _ in range(3)
        ]
    ours, empty = map(statistics.median, zip(*runs, strict=True))
    detail = f"{ours:,.0f} against {empty:,.0f} a second"
    report("Feedback: share of an empty FastAPI route's rate", ours / empty, detail, at_least=0.7)


def stolen_seconds():
    """Time for which a virtual machine's host has kept its cores waiting, per core."""
    return getattr(psutil.cpu_times(), "steal", 0) / psutil.cpu_count()


def job_seconds(server):
    return sum(sum(job.cpu_times()[:2]) for job in psutil.Process(server.pid).children())


def latency(operator, server, port, requests, dataset, upload):
    """Quiet and busy spells take turns. Each busy one has a fit throughout, and a whole upload."""
    latencies, stolen, seconds = defaultdict(list), Counter(), Counter()
    rates, fitting = [], 0
    with (
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as sender,
        ThreadPoolExecutor(1) as uploader,
    ):

        def spell(kind, length):
            before = stolen_seconds()
            latencies[kind] += sender.submit(
                paced_latencies, port, requests, rates[-1], length
            ).result()
            stolen[kind] += stolen_seconds() - before
            seconds[kind] += length

        for _ in range(5):
            rates.append(top_rate(port, requests, 3, upload.parent) / 2)
            spell("quiet", SECONDS)
            model = operator.fit(dataset, scheme="tuned", array=ARRAY, wait=False)["id"]
            while operator.get("models", model)["progress"] == 0:
                time.sleep(0.1)
            fitting -= job_seconds(server)
            uploading = uploader.submit(operator.upload, upload, axes="sample,mt,bs")
            spell("busy", SECONDS)
            while not uploading.done():
                spell("busy", 2)
            uploading.result()
            fitting += job_seconds(server)
            operator.cancel(model)  # This is refused if the fit did not last through the spell.
    before, during = (1e3 * np.percentile(latencies[kind], 99) for kind in ("quiet", "busy"))
    detail = f"{during:.2f} against {before:.2f} ms at {np.mean(rates):,.0f} a second"
    report(
        "p99 latency: times that without a fit and an upload", during / before, detail, at_most=3
    )
    report("  cores that the fit got meanwhile", fitting / seconds["busy"])
    for kind in ("quiet", "busy"):
        report(f"  time taken by the host in {kind} spells, %", 100 * stolen[kind] / seconds[kind])


def soak(operator, url, server):
    command = [sys.executable, "-m", "gmmfb", "fleet", "--url", url, "--cell", "soak", "--json"]
    command += ["--terminals", "10000", "--rate", "0.1", "--duration", str(SOAK_SECONDS), "--stay"]
    fleet = subprocess.Popen(command, stdout=subprocess.PIPE, env={"GMMFB_TOKEN": TOKEN})
    memory = []
    while fleet.poll() is None:
        # From the second round of reports to the last, every terminal has been seen.
        if 10_000 <= operator.get("cells", "soak")["reports"] < 1000 * SOAK_SECONDS:
            memory.append(psutil.Process(server.pid).memory_info().rss / 1e6)
        time.sleep(1)
    summary = json.load(fleet.stdout)
    counts = [one["reports"] for one in operator.list("terminals") if one["cell"] == "soak"]
    detail = "{reports:,} reports, p50 {p50:.1f} ms, p99 {p99:.1f} ms, nSE {mean_nse:.3f}"
    detail = detail.format(**summary, **summary["latency_ms"])
    report("Soak: terminals that reported", np.count_nonzero(counts), detail, at_least=10_000)
    report("  errors", summary["errors"], at_most=0)
    report("  server's count less the fleet's", abs(sum(counts) - summary["reports"]), at_most=0)
    detail = f"{memory[0]:.0f} MB, then {memory[-1]:.0f} MB"
    report("  growth of the server's memory, MB", max(memory) - memory[0], detail, at_most=2)


def run():
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        np.save(upload := folder / "uplink.npy", cell()[0])
        server, url = start_server(folder / "data", folder / "log", token=TOKEN)
        headers = {"Authorization": f"Bearer {TOKEN}"}
        try:
            with (
                Operator(url, TOKEN) as operator,
                httpx.Client(base_url=url, headers=headers, trust_env=False) as http,
            ):
                dataset = operator.upload(upload, axes="sample,mt,bs")["id"]
                model = operator.fit(dataset, array=ARRAY)["id"]
                for name in ("wrk", "soak"):
                    operator.activate(name, model)
                port, requests = http.base_url.port, attach(http, 1000)
                throughput(port, requests, folder)
                latency(operator, server, port, requests, dataset, upload)
                soak(operator, url, server)
        finally:
            stop_server(server)
