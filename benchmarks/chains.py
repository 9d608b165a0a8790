"""What differential reports cost the base station."""

import math
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.harness import NR_ARRAY, nr_cell, report
from benchmarks.load import ordered_rate, raw_report
from benchmarks.station import station
from bs_server import fit
from common.protocol.chain import LONGEST_CHAIN, NUMBERS

TERMINALS = 512
REPORT_BYTES = 14
# The first coded byte of a fresh report, and of one that builds on the last.
FRESH = 0
NEXT = 48
MANY_REPORTS = 1_000_000


def round_of_reports(http, differential):
    """Attach terminals. Return each one's requests, which make the longest chains when repeated."""
    rng = np.random.default_rng(0)
    by_terminal = []
    for _ in range(TERMINALS):
        terminal = http.post(
            "/v1/cells/chains/terminals", json={"differential": differential}
        ).json()
        path = f"/v1/terminals/{terminal['id']}/feedback"
        starts = [
            bytes([0, number, NEXT if number % LONGEST_CHAIN else FRESH])
            for number in range(NUMBERS)
        ]
        bodies = [
            start + rng.bytes(REPORT_BYTES - 3) if differential else start[:1] for start in starts
        ]
        by_terminal.append([raw_report(path, terminal["token"], body) for body in bodies])
    return by_terminal


def rate_and_work(server, port, requests):
    """Send the requests. Return them a second, and the processor seconds that the server took."""
    before = server.cpu_times()
    rate = ordered_rate(port, requests)
    after = server.cpu_times()
    return rate, after.user + after.system - before.user - before.system


def service(model, folder):
    """Measure the feedback rate with differential bodies, and the memory over very many."""
    model.save(folder / "model.npz")
    with station(folder) as (server, operator, http):
        operator.activate("chains", operator.import_model(folder / "model.npz")["id"])
        port = http.base_url.port
        plain, chained = (round_of_reports(http, differential) for differential in (False, True))
        rounds = []
        memory = []
        for _ in range(math.ceil(MANY_REPORTS / (TERMINALS * NUMBERS))):
            rounds.append([rate_and_work(server, port, requests) for requests in (plain, chained)])
            memory.append(server.memory_info().rss / 1e6)
        lengths = [
            terminal["chain_length"]
            for terminal in operator.list("terminals")
            if terminal["differential"]
        ]
    rates, work = np.transpose(rounds)  # Each is (plain and differential, rounds).
    share = np.median(rates[1] / rates[0])
    detail = f"{np.median(rates[1]):,.0f} a second"
    report("Differential feedback: share of the rate with 1 byte", share, detail, at_least=0.8)
    # A client that cannot keep up would hide a slower server. The server's own time would show it.
    report("  the same by the server's processor time", np.median(work[0] / work[1]), at_least=0.8)
    report("  shortest chain at the end", min(lengths), at_least=LONGEST_CHAIN)
    detail = f"{memory[0]:.0f} MB after the first {TERMINALS * NUMBERS:,}"
    report("  growth of the memory over a million, MB", max(memory) - memory[0], detail, at_most=5)


def run():
    """Fit a model, and serve it."""
    model = fit(nr_cell().uplink, snr_db=10, array=NR_ARRAY, link="nr", refine="multi-user")
    with tempfile.TemporaryDirectory() as scratch:
        service(model, Path(scratch))
