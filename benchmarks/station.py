"""A base station on loopback with the 5G cell's model, and terminals whose reports are made up."""

import socket
from contextlib import contextmanager
from functools import cache
from typing import NamedTuple

import httpx
import numpy as np
import psutil

from benchmarks.harness import NR_ARRAY, nr_cell
from benchmarks.load import raw_report
from bs_server import fit
from common import Chain, generate_channels, unit_power
from gmmfb.local_server import start_server, stop_server
from mt_client import Operator, RefinedEncoder

TOKEN = "benchmark"
REPORT_BYTES = 14
_TRACKS = 40
_TRACK_SLOTS = 32


@cache
def cell_model():
    """Fit the 5G cell's model, with a refinement for shared slots."""
    settings = {"pilots": 32, "snr_db": 10, "link": "nr", "refine": "multi-user"}
    return fit(nr_cell().uplink[:3000], array=NR_ARRAY, **settings)


@cache
def real_chains():
    """Return the differential reports of some moving terminals, each from a fresh one on."""
    model = cell_model()
    layout = {"array": NR_ARRAY, "n_rx": 4, "subbands": 13, "slots": _TRACK_SLOTS}
    tracks = unit_power(generate_channels(_TRACKS, np.random.default_rng(0), **layout).downlink)
    encoder = RefinedEncoder(model.gmm, model.refinement, 10)
    chains = []
    for track in tracks:
        chain = Chain(model.gmm.bits)
        bodies = []
        for band in track:
            bodies.append(encoder.encode_channel(band, REPORT_BYTES, chain=chain))
            chain = chain.after(bodies[-1])
        chains.append(bodies)
    return chains


class Station(NamedTuple):
    """A running base station, and two clients that hold the operator's token."""

    process: psutil.Process
    operator: Operator
    http: httpx.Client

    def megabytes(self):
        """Return the memory of the server and its children."""
        family = [self.process, *self.process.children()]
        return sum(member.memory_info().rss for member in family) / 1e6


@contextmanager
def station(folder, **settings):
    """Run a base station on the data in `folder`."""
    server, url = start_server(folder / "data", folder / "log", token=TOKEN, **settings)
    options = {"headers": {"Authorization": f"Bearer {TOKEN}"}, "timeout": 600, "trust_env": False}
    try:
        with Operator(url, TOKEN) as operator, httpx.Client(base_url=url, **options) as http:
            yield Station(psutil.Process(server.pid), operator, http)
    finally:
        stop_server(server)


class LiveCell:
    """A cell whose terminals replay `real_chains`. No two send the same, or a cache would help."""

    def __init__(self, running, name, model, terminals, rng):
        running.operator.activate(name, model)
        self.name = name
        self._http = running.http
        self._rng = rng
        request = {"snr_db": 10, "differential": True}
        self.terminals = [
            self._http.post(f"/v1/cells/{name}/terminals", json=request).raise_for_status().json()
            for _ in range(terminals)
        ]
        self._ahead = [[] for _ in self.terminals]

    def report(self, link, number):
        """Send one terminal's next report on an open socket."""
        if not self._ahead[number]:
            self._ahead[number] = list(real_chains()[self._rng.integers(_TRACKS)])
        body = self._ahead[number].pop(0)[:-2] + self._rng.bytes(2)
        terminal = self.terminals[number]
        link.sendall(
            raw_report(f"/v1/terminals/{terminal['id']}/feedback", terminal["token"], body)
        )
        answer = link.recv(4096)
        if not answer.startswith(b"HTTP/1.1 204") or b"fresh" in answer:
            raise RuntimeError(f"a report failed: {answer!r}")

    def report_all(self, link):
        """Send each terminal's next report."""
        for number in range(len(self.terminals)):
            self.report(link, number)

    def schedule(self):
        """Have one slot served."""
        self._http.post(f"/v1/cells/{self.name}/schedule").raise_for_status()


def connect(running):
    """Open a socket to a base station, for reports."""
    link = socket.create_connection(("127.0.0.1", running.http.base_url.port), timeout=60)
    link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return link
