"""`kill -9` at random moments, among uploads, fits, activations and differential reports.

After each restart, all that was acknowledged must be there, and every precoder must be that of
reports which the terminal really sent, one after the other.
"""

import contextlib
import os
import tempfile
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

from benchmarks.harness import report
from benchmarks.station import TOKEN
from bs_server import fit
from common import generate_channels, observe, unit_power
from gmmfb.local_server import start_server
from mt_client import Operator, Terminal, UnreachableError

ROUNDS = int(os.environ.get("GMMFB_BENCH_CRASHES", 200))
MEAN_LIFE_SECONDS = 2
KEPT_AFTER_SECONDS = 1  # The docs promise every report that is older than this.
LAYOUT = {"array": (4, 1, 2), "n_rx": 2, "subbands": 5}
TERMINALS = 4


class Crashes:
    """The clients of a base station, and all that it has acknowledged to them."""

    def __init__(self, folder):
        self.folder = folder
        self.rng = np.random.default_rng(0)
        uplink = generate_channels(400, self.rng, **LAYOUT).uplink
        self.tracks = unit_power(
            generate_channels(TERMINALS, self.rng, slots=200, **LAYOUT).downlink
        )
        np.save(folder / "uplink.npy", uplink[:200, 0])
        self.model = fit(uplink, bits=3, snr_db=10, array=LAYOUT["array"], refine="multi-user")
        self.model.save(folder / "model.npz")
        self.counts = Counter()
        self.faults = []

        self.server, self.url = start_server(folder / "data", folder / "log", token=TOKEN)
        self.operator = Operator(self.url, TOKEN, retry_seconds=0)
        self.twins = [self.operator.import_model(folder / "model.npz")["id"] for _ in range(2)]
        key = self.operator.activate("chains", self.twins[0])["attach_key"]
        self.operator.activate("moving", self.twins[0])
        options = {"report_bytes": 8, "differential": True, "retry_seconds": 0}
        self.terminals = [
            Terminal(self.url, "chains", 10, key, **options) for _ in range(TERMINALS)
        ]
        self.ids = [terminal.id for terminal in self.terminals]
        self.datasets = [self.operator.upload(folder / "uplink.npy")["id"]]
        self.fits = {}  # The cell that each was ordered for.
        self.ready = set()
        self.may_be_active = {self.twins[0]}
        # For each terminal: the chains that it has held, by their check; and its answers' times.
        self.chains = [{} for _ in self.terminals]
        self.answered = [[] for _ in self.terminals]
        self.recorded = [0] * TERMINALS

    def expect(self, holds, fault):
        """Note a fault unless a promise holds."""
        if not holds:
            self.faults.append(fault)

    def upload(self):
        """Upload one more dataset."""
        self.datasets.append(self.operator.upload(self.folder / "uplink.npy")["id"])

    def order_fit(self):
        """Order a fit for a new cell, once the last is ready."""
        for model in self.fits.keys() - self.ready:
            if self.operator.get("models", model)["status"] != "ready":
                return time.sleep(0.02)
            self.ready.add(model)
        cell = f"fit-{time.time_ns()}"
        settings = {"bits": 1, "pilots": 2, "array": LAYOUT["array"], "cell": cell}
        self.fits[self.operator.fit(self.datasets[-1], wait=False, **settings)["id"]] = cell
        return None

    def activate(self):
        """Move a cell to the other model. Until the answer comes, either may be active."""
        model = self.twins[self.counts["activations"] % 2]
        self.may_be_active.add(model)
        self.operator.activate("moving", model)
        self.may_be_active = {model}
        self.counts["activations"] += 1
        time.sleep(0.05)

    def send_report(self, number):
        """Send a terminal's next differential report, and remember the chain that it makes."""
        terminal = self.terminals[number]
        band = self.tracks[number, self.counts["reports"] // TERMINALS % self.tracks.shape[1]]
        body = terminal.encode(observe(band, terminal.pilots, 10, self.rng))
        grown = terminal.chain.after(body)
        self.chains[number][grown.check] = grown
        terminal.send(body)
        self.answered[number].append(time.monotonic())
        self.counts["reports"] += 1
        self.counts["fresh starts asked for"] += not terminal.chain.is_open

    def report_and_read(self):
        """Let all terminals report, and check the chains that the base station then holds."""
        for number in range(TERMINALS):
            self.send_report(number)
            self.held_chain(number)
        time.sleep(0.02)

    def held_chain(self, number):
        """Return the terminal's own chain that the base station says it holds, if any."""
        check = self.operator.get("terminals", self.ids[number])["chain_check"]
        self.expect(check in (None, *self.chains[number]), "a chain that no terminal sent")
        return self.chains[number].get(check)

    def check_precoder(self, number):
        """Compare a terminal's precoder with that of its own chain."""
        if (chain := self.held_chain(number)) is not None:
            served = self.operator.precoder(self.ids[number], subbands=True)
            wanted = self.model.subband_precoders(chain, 10)
            self.expect(np.allclose(served, wanted, atol=1e-4), "a precoder of a broken chain")
            self.counts["precoders"] += 1

    def check_records(self, killed_at):
        """Check that a restarted base station has all that it acknowledged."""
        records = {kind: self.operator.list(kind) for kind in ("datasets", "models", "cells")}
        models = {model["id"]: model["status"] for model in records["models"]}
        cells = {cell["name"]: cell["model"] for cell in records["cells"]}
        self.expect(
            {*self.datasets} <= {one["id"] for one in records["datasets"]}, "a lost dataset"
        )
        self.expect(cells["moving"] in self.may_be_active, "a lost activation")
        for model, cell in self.fits.items():
            allowed = ["ready"] if model in self.ready else ["queued", "fitting", "ready"]
            self.expect(models.get(model) in allowed, f"a fit that is {models.get(model)}")
            self.expect(models.get(model) != "ready" or cells.get(cell) == model, "a lost cell")
        for number, terminal in enumerate(self.ids):
            old_enough = sum(at < killed_at - KEPT_AFTER_SECONDS for at in self.answered[number])
            reports = self.operator.get("terminals", terminal)["reports"]
            self.expect(reports >= self.recorded[number] + old_enough, "lost reports")
            self.recorded[number] = reports
            self.answered[number].clear()

    def round(self):
        """Work until a random moment, kill the server, start it again, and check."""

        def until_killed(work):
            with contextlib.suppress(UnreachableError):
                while True:
                    work()

        works = (self.upload, self.order_fit, self.activate, self.report_and_read)
        with ThreadPoolExecutor(len(works)) as threads:
            working = [threads.submit(until_killed, work) for work in works]
            time.sleep(self.rng.exponential(MEAN_LIFE_SECONDS))
            killed_at = time.monotonic()
            self.kill()
            for done in working:
                done.result()
        port = self.url.rpartition(":")[2]
        self.server, _ = start_server(
            self.folder / "data", self.folder / "log", "--port", port, token=TOKEN
        )
        self.check_records(killed_at)
        # Once as it was stored, and once after a report that may build on ones that were lost.
        for number in range(TERMINALS):
            self.check_precoder(number)
            self.send_report(number)
            self.check_precoder(number)

    def kill(self):
        """End the server as `kill -9` does."""
        self.server.kill()
        self.server.wait()
        self.server.stdin.close()


def run():
    """Crash a base station `ROUNDS` times."""
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        crashes = Crashes(Path(scratch))
        try:
            for _ in range(ROUNDS):
                crashes.round()
        finally:
            crashes.kill()
    counts = {"uploads": len(crashes.datasets), "fits": len(crashes.ready), **crashes.counts}
    for name, count in counts.items():
        report(f"Over {ROUNDS} crashes: {name}", count, at_least=1)
    report("  broken promises", len(crashes.faults), str(dict(Counter(crashes.faults))), at_most=0)
