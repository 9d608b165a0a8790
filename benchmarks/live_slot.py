"""What a slot of a 5G cell at 30 bits costs the base station, beside the same slot in process."""

import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.harness import NR_ARRAY, report
from benchmarks.station import cell_model, station
from bs_server import Report, Scheduler
from common import Chain, generate_channels, unit_power
from common.parallel import single_threaded_blas
from common.refine.differential import _states
from mt_client import RefinedEncoder, Terminal

TERMINALS = 10
REPORT_BYTES = 21
PERIOD = 6
GAIN = 16
ROUNDS = 7  # The first loads code, and is not counted.
ROUND_SLOTS = 10 * PERIOD


def bodies_by_slot(model):
    """Return the differential reports that are sent in each slot, by their terminals."""
    reports = ROUNDS * ROUND_SLOTS // PERIOD
    layout = {"array": NR_ARRAY, "n_rx": 4, "subbands": 13, "slots": reports, "speeds": 3 * PERIOD}
    tracks = unit_power(generate_channels(TERMINALS, np.random.default_rng(0), **layout).downlink)
    encoder = RefinedEncoder(model.gmm, model.refinement, 10)
    by_slot = [{} for _ in range(reports * PERIOD)]
    for terminal, track in enumerate(tracks):
        chain = Chain(model.gmm.bits)
        for number, band in enumerate(track):
            body = encoder.encode_channel(band, REPORT_BYTES, chain=chain)
            by_slot[number * PERIOD + terminal % PERIOD][terminal] = body
            chain = chain.after(body)
    _states.clear()  # Or the slots in process would find their reports decoded.
    return by_slot


def in_process(model):
    """Yield after each slot of a `Scheduler`, whose reports are sent in."""
    scheduler = Scheduler(model)
    chains, ages, served = {}, {}, []
    while True:
        bodies = yield
        for terminal, body in bodies.items():
            chains[terminal] = chains.get(terminal, Chain(model.gmm.bits)).after(body)
        ages = {one: 1 if one in bodies else ages[one] + 1 for one in chains}
        reports = {one: Report(chains[one], 10, GAIN, ages[one]) for one in chains}
        served = scheduler.next_slot(reports, dict.fromkeys(served, True)).terminals


def over_http(operator, terminals):
    """Do the same in a base station's cell."""
    served = []
    slot = 0
    while True:
        for terminal, body in (yield).items():
            terminals[terminal].send(body, GAIN, slot=slot)
        slot += 1
        served = operator.schedule("live", slot=slot, acks=dict.fromkeys(served, True))["terminals"]


def server_seconds(process):
    """Return the processor time of a server and its children."""
    family = [process, *process.children(recursive=True)]
    return sum(sum(member.cpu_times()[:2]) for member in family)


def milliseconds(cell, slots, *clocks):
    """Play some slots, and return the time of one on each clock."""
    before = np.array([clock() for clock in clocks])
    for bodies in slots:
        cell.send(bodies)
    return 1e3 * ([clock() for clock in clocks] - before) / len(slots)


def run():
    """Play the same slots in both ways, in turns."""
    model = cell_model()
    by_slot = bodies_by_slot(model)
    with tempfile.TemporaryDirectory() as scratch, single_threaded_blas():
        model.save(path := Path(scratch) / "model.npz")
        with station(Path(scratch)) as (server, operator, http):
            key = operator.activate("live", operator.import_model(path)["id"])["attach_key"]
            options = {"report_bytes": REPORT_BYTES, "differential": True, "report_gain": True}
            url = str(http.base_url)
            terminals = [Terminal(url, "live", 10, key, **options) for _ in range(TERMINALS)]
            local, live = in_process(model), over_http(operator, terminals)
            next(local), next(live)
            rounds = [
                [
                    *milliseconds(local, slots, time.process_time),
                    *milliseconds(live, slots, lambda: server_seconds(server), time.perf_counter),
                ]
                for slots in np.reshape(by_slot, (ROUNDS, -1))
            ]
            for terminal in terminals:
                terminal.close()
    local_ms, server_ms, waited_ms = np.mean(rounds[1:], axis=0)
    detail = f"{server_ms:.1f} against {local_ms:.1f} ms"
    report(
        "A live slot: times the processor time in process", server_ms / local_ms, detail, at_most=2
    )
    report("  as its client waits for it, ms", waited_ms)
