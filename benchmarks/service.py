"""The base station under load: top rates, a soak, and unsaved reports."""

import json
import socket
import sqlite3
import statistics
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from pathlib import Path

import httpx
import numpy as np
import psutil

from benchmarks.harness import ARRAY, cell, report
from benchmarks.load import raw_report, top_rate
from gmmfb.local_server import start_server, stop_server
from mt_client import Operator

TOKEN = "benchmark"
INDICES = 64  # Of the model, which has 6 bits.
SOAK_TERMINALS = 10_000
SOAK_RATE = 0.1  # Reports a second of each terminal.
SOAK_SECONDS = 60


@contextmanager
def empty_server():
    """Run the yardstick's server on loopback, and yield its port."""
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


def attach(http, count, further=b""):
    """Attach terminals, and return a raw report of each, with any `further` bytes."""
    terminals = [http.post("/v1/cells/wrk/terminals").json() for _ in range(count)]
    return [
        raw_report(
            f"/v1/terminals/{terminal['id']}/feedback",
            terminal["token"],
            bytes([number % INDICES]) + further,
        )
        for number, terminal in enumerate(terminals)
    ]


def throughput(port, requests, folder):
    """Measure the feedback route's top rate, in turns with an empty route's."""
    empty_request = [raw_report("/empty", "0" * 48, b"\0")]
    with empty_server() as empty_port:
        runs = [
            (top_rate(port, requests, 4, folder), top_rate(empty_port, empty_request, 4, folder))
            for _ in range(3)
        ]
    ours, empty = map(statistics.median, zip(*runs, strict=True))
    detail = f"{ours:,.0f} against {empty:,.0f} a second"
    report("Feedback: share of an empty FastAPI route's rate", ours / empty, detail, at_least=0.7)


def long_bodies(port, plain, refined, folder):
    """Measure the top rate of refined reports, in turns with that of plain ones."""
    runs = [
        [top_rate(port, requests, 3, folder) for requests in (plain, refined)] for _ in range(4)
    ]
    short, long = map(statistics.median, zip(*runs, strict=True))
    report(
        "Feedback with 26 bytes: share of the rate with 1",
        long / short,
        f"{long:,.0f} a second",
        at_least=0.8,
    )


def fleet_rate(url):
    """Measure one process of the fleet, asked for more than it can send."""
    command = [sys.executable, "-m", "gmmfb", "fleet", "--url", url, "--cell", "rate", "--json"]
    command += ["--terminals", "100", "--rate", "100", "--duration", "2"]
    done = subprocess.run(command, capture_output=True, env={"GMMFB_TOKEN": TOKEN}, check=True)
    report("Fleet: top rate of one process", json.loads(done.stdout)["reports_per_second"])


def soak(operator, url, server):
    """Run many terminals for a minute, and watch the counts and the server's memory."""
    command = [sys.executable, "-m", "gmmfb", "fleet", "--url", url, "--cell", "soak", "--json"]
    command += ["--terminals", str(SOAK_TERMINALS), "--rate", str(SOAK_RATE)]
    command += ["--duration", str(SOAK_SECONDS), "--stay"]
    all_reports = SOAK_TERMINALS * SOAK_RATE * SOAK_SECONDS
    fleet = subprocess.Popen(command, stdout=subprocess.PIPE, env={"GMMFB_TOKEN": TOKEN})
    memory = []
    while fleet.poll() is None:
        # From the second round of reports to the last, every terminal has been seen.
        if SOAK_TERMINALS <= operator.get("cells", "soak")["reports"] < all_reports:
            memory.append(psutil.Process(server.pid).memory_info().rss / 1e6)
        time.sleep(1)
    summary = json.load(fleet.stdout)
    counts = [
        terminal["reports"] for terminal in operator.list("terminals") if terminal["cell"] == "soak"
    ]
    detail = "{reports:,} reports, p50 {p50:.1f} ms, p99 {p99:.1f} ms, nSE {mean_nse:.3f}"
    detail = detail.format(**summary, **summary["latency_ms"])
    report(
        "Soak: terminals that reported", np.count_nonzero(counts), detail, at_least=SOAK_TERMINALS
    )
    report("  errors", summary["errors"], at_most=0)
    report("  server's count less the fleet's", abs(sum(counts) - summary["reports"]), at_most=0)
    detail = f"{memory[0]:.0f} MB, then {memory[-1]:.0f} MB"
    report("  growth of the server's memory, MB", max(memory) - memory[0], detail, at_most=2)


def unsaved(operator, port, folder):
    """Measure what `kill -9` would lose, with all terminals reporting at the server's limit."""
    paths = [f"/v1/terminals/{terminal['id']}/feedback" for terminal in operator.list("terminals")]
    requests = [raw_report(path, TOKEN, b"\0") for path in paths]
    ages = []
    with (
        closing(sqlite3.connect(folder / "data" / "station.sqlite")) as database,
        ThreadPoolExecutor(1) as thread,
    ):
        load = thread.submit(top_rate, port, requests, 12, folder)
        time.sleep(2)
        while not load.done():
            [newest] = database.execute("SELECT max(last_seen) FROM terminals").fetchone()
            ages.append(time.time() - newest)
            time.sleep(0.05)
    detail = f"{len(paths):,} terminals at {load.result():,.0f} a second"
    report("Oldest report not yet on disk, s", max(ages), detail, at_most=1)


def run():
    """Run all parts against one server on loopback."""
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        upload = folder / "uplink.npy"
        np.save(upload, cell().uplink)
        server, url = start_server(folder / "data", folder / "log", token=TOKEN)
        headers = {"Authorization": f"Bearer {TOKEN}"}
        try:
            with (
                Operator(url, TOKEN) as operator,
                httpx.Client(base_url=url, headers=headers, trust_env=False) as http,
            ):
                dataset = operator.upload(upload, axes="sample,mt,bs")["id"]
                model = operator.fit(dataset, array=ARRAY, refine="multi-user")["id"]
                for name in ("wrk", "soak", "rate"):
                    operator.activate(name, model)
                port = http.base_url.port
                requests = attach(http, 1000)
                throughput(port, requests, folder)
                long_bodies(port, requests, attach(http, 1000, bytes(range(25))), folder)
                fleet_rate(url)
                soak(operator, url, server)
                unsaved(operator, port, folder)
        finally:
            stop_server(server)
