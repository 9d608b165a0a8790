"""One base station with a hundred cells, with slow requests, and with 100,000 terminals."""

import os
import statistics
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np

from benchmarks.harness import report, timed
from benchmarks.load import raw_report, top_rate
from benchmarks.station import LiveCell, cell_model, connect, real_chains, station
from bs_server.credentials import digest
from bs_server.store import schema
from bs_server.store.database import open_engine
from bs_server.store.folder import new_id

CELLS = 100
MODELS = 20
TERMINALS = 10
SLOTS = 10_000
FILLING_ROUNDS = 40  # Of all cells, after which the bounded caches are full.
SLOW_AT_ONCE = 12
CROWDS = (1000, 100_000)


def slot_seconds(cell, link):
    """Let a cell's terminals report, and time its next slot."""
    cell.report_all(link)
    return timed(cell.schedule)[0]


def hundred_cells(folder, model_file):
    """Time slots of many cells beside those of a lone cell on a server of its own, in turns."""
    rng = np.random.default_rng(0)
    for name in ("many", "lone"):
        (folder / name).mkdir()
    with station(folder / "many") as many, station(folder / "lone") as lone:
        models = [many.operator.import_model(model_file)["id"] for _ in range(MODELS)]
        cells = [
            LiveCell(many, f"cell-{number}", models[number % MODELS], TERMINALS, rng)
            for number in range(CELLS)
        ]
        alone = LiveCell(lone, "lone", lone.operator.import_model(model_file)["id"], TERMINALS, rng)
        among_many = []
        by_itself = []
        memory = []
        with connect(many) as to_many, connect(lone) as to_lone:
            for _ in range(FILLING_ROUNDS + SLOTS // CELLS):
                among_many += [slot_seconds(cell, to_many) for cell in cells]
                by_itself += [slot_seconds(alone, to_lone) for _ in range(CELLS // 10)]
                memory.append(many.megabytes())
    ours, yardstick = map(statistics.median, (among_many, by_itself))
    label = f"A slot among {CELLS} cells on {MODELS} models: times a lone cell's"
    report(label, ours / yardstick, f"{1e3 * ours:.1f} ms", at_most=1.5)
    full = memory[FILLING_ROUNDS - 1]
    detail = f"{memory[0]:.0f} MB after one round, {full:.0f} MB after {FILLING_ROUNDS}"
    growth = max(memory[FILLING_ROUNDS:]) / full
    report(f"  memory after {SLOTS:,} more slots: times that before", growth, detail, at_most=1.1)


def medians(cell, link, is_over):
    """Return a cell's median slot and median report, in seconds, until `is_over()`."""
    slots = []
    reports = []
    while not is_over():
        reports += [timed(partial(cell.report, link, number))[0] for number in range(TERMINALS)]
        slots.append(timed(cell.schedule)[0])
    return np.array([statistics.median(slots), statistics.median(reports)])


def after(seconds):
    """Return a function that tells whether so many seconds have passed."""
    end = time.monotonic() + seconds
    return lambda: time.monotonic() > end


def beside_slow_requests(folder, model_file):
    """Time one cell's slots and reports, with and without slow requests for others."""
    rng = np.random.default_rng(1)
    with station(folder) as running, connect(running) as link:
        http = running.http
        model = running.operator.import_model(model_file)["id"]
        cell = LiveCell(running, "quick", model, TERMINALS, rng)
        group = LiveCell(running, "group", model, 32, rng)
        crowd = LiveCell(running, "crowd", model, 256, rng)
        group.report_all(link)
        crowd.report_all(link)
        joint = {"terminals": [terminal["id"] for terminal in group.terminals]}
        content = model_file.read_bytes()
        loads = {
            "joint precoders by subband for 32": (
                partial(http.post, "/v1/cells/group/precoders?subbands=true", json=joint),
                1,
            ),
            "12 imports": (partial(http.post, "/v1/models/import", content=content), SLOW_AT_ONCE),
            "12 exports": (partial(http.get, f"/v1/models/{model}/codebook"), SLOW_AT_ONCE),
            "slots of 256 terminals": (partial(http.post, "/v1/cells/crowd/schedule"), 1),
        }
        medians(cell, link, after(1))
        for name, (request, count) in loads.items():
            quiet = medians(cell, link, after(4))
            stop = threading.Event()

            def keep_asking(request=request, stop=stop):
                while not stop.is_set():
                    request().raise_for_status()

            with ThreadPoolExecutor(count) as threads:
                asking = [threads.submit(keep_asking) for _ in range(count)]
                try:
                    busy = medians(cell, link, after(10))
                finally:
                    stop.set()
                for done in asking:
                    done.result()
            for what, with_load, without in zip(("slot", "report"), busy, quiet, strict=True):
                label = f"Beside {name}: times the quiet {what}"
                report(label, with_load / without, f"{1e3 * with_load:.2f} ms", at_most=3)


def stored_terminals(folder, model, count):
    """Write terminals into a stopped server's database, and return a report from each.

    Attaching waits for the disk, so that many attachments would take minutes.
    """
    now = time.time()
    tokens = {new_id(): new_id() for _ in range(count)}
    alike = {"cell": "crowd", "model": model, "snr_db": 10, "reports": 0, "last_seen": now}
    rows = [
        alike | {"id": terminal, "created": now, "token_sha256": digest(token)}
        for terminal, token in tokens.items()
    ]
    engine = open_engine(folder / "data" / "station.sqlite")
    with engine.begin() as connection:
        connection.execute(schema.terminals.insert(), rows)
    engine.dispose()
    return [
        raw_report(f"/v1/terminals/{terminal}/feedback", token, bytes([number % 64]))
        for number, (terminal, token) in enumerate(tokens.items())
    ]


def crowds(folder, model_file):
    """Measure the feedback rate with few terminals and with very many. An error raises."""
    rates = []
    for count in CROWDS:
        (home := folder / str(count)).mkdir()
        with station(home) as running:
            model = running.operator.import_model(model_file)["id"]
            running.operator.activate("crowd", model)
        requests = stored_terminals(home, model, count)
        with station(home) as running:
            rates.append(top_rate(running.http.base_url.port, requests, 20, home))
            reports = running.operator.get("cells", "crowd")["reports"]
    report(f"Reports of {count:,} terminals: recorded, for each", reports / count, at_least=1)
    label = f"  share of the rate with {CROWDS[0]:,}"
    report(label, rates[1] / rates[0], f"{rates[1]:,.0f} a second", at_least=0.5)


def first_slot(folder, model_file):
    """Time the first slot of a new install, once the server has said that it is ready."""
    with mock.patch.dict(os.environ, NUMBA_CACHE_DIR=str(folder / "empty-cache")):
        started = time.monotonic()
        with station(folder, warm_start="1") as running, connect(running) as link:
            model = running.operator.import_model(model_file)["id"]
            cell = LiveCell(running, "first", model, TERMINALS, np.random.default_rng(2))
            while "ready to schedule" not in (folder / "log").read_text():
                time.sleep(0.1)
            warming = time.monotonic() - started
            first = slot_seconds(cell, link)
    detail = f"{first:.2f} s after {warming:.0f} s"
    report(
        "The first slot after an install: share of the warm-up",
        first / warming,
        detail,
        at_most=0.1,
    )


def run():
    """Run the four parts, each on servers of its own."""
    with tempfile.TemporaryDirectory() as scratch:
        cell_model().save(model_file := Path(scratch) / "model.npz")
        real_chains()
        for part in (first_slot, beside_slow_requests, crowds, hundred_cells):
            (folder := Path(scratch) / part.__name__).mkdir()
            part(folder, model_file)
