"""What bad requests cost the server, beside the largest valid one on their route."""

import json
import re
import tempfile
from pathlib import Path
from typing import NamedTuple

import httpx
import numpy as np
import psutil

from benchmarks.harness import report
from gmmfb.local_server import start_server, stop_server
from mt_client import Operator

TOKEN = "benchmark"
ANTENNAS = 512  # The server's limit, and so the largest valid pilot matrix.
GROUP = 64  # The most terminals in a request for joint precoders.
SMALLEST_MB = 1  # A process's memory moves in steps of about this size.


class Route(NamedTuple):
    """A route, its limit in bytes, one of its fields, and its largest valid body."""

    method: str
    path: str
    limit: int
    field: str
    valid: bytes


class Cost(NamedTuple):
    """What a request cost the server: processor time, and the rise of its peak memory."""

    status: int
    seconds: float
    megabytes: float


def as_json(value):
    """Return a value as JSON, without spaces."""
    return json.dumps(value, separators=(",", ":")).encode()


def hostile(limit, key):
    """Return bodies up to a route's limit, and one far over it. `key` is a field of the route."""
    return {
        "strings": as_json({key: {"real": [["a"] * (limit // 4 - 20)]}}),
        "unknown keys": as_json({f"{number:x}": 0 for number in range(limit // 11)}),
        "a few unknown keys": as_json(
            {f"{number:x}": [0] * (limit // 300) for number in range(14)}
        ),
        "empty lists": as_json({key: {"real": [[]] * (limit // 3 - 20)}}),
        "nesting": b"[" * 1000 + b"]" * 1000,
        "nulls": as_json({key: {"real": [[None] * 500] * (limit // 4500), "imag": []}}),
        "floats": as_json({key: [0.5] * (limit // 9)}),
        "digits": b'{"%s":%s}' % (key.encode(), b"1" * (limit - 30)),
        "one string": as_json({key: "a" * (limit - 30)}),
        "too long": b" " * 2**22 + b"{}",
    }


def cost(http, server, route, body, headers=None):
    """Send one body many times, and return its mean cost."""

    def peak_megabytes():
        status = Path(f"/proc/{server.pid}/status").read_text()
        return int(re.search(r"VmHWM:\s+(\d+)", status)[1]) / 1e3

    def processor_seconds():
        times = psutil.Process(server.pid).cpu_times()
        return times.user + times.system

    repeats = 8 if route.limit > 2**20 else 200
    Path(f"/proc/{server.pid}/clear_refs").write_text("5")  # Start the peak anew.
    memory_before = peak_megabytes()
    seconds_before = processor_seconds()
    for _ in range(repeats):
        status = http.request(route.method, route.path, content=body, headers=headers).status_code
    seconds = (processor_seconds() - seconds_before) / repeats
    return Cost(status, seconds, max(peak_megabytes() - memory_before, SMALLEST_MB))


def routes(http, operator, folder):
    """Set the server up, and return the routes that take a body."""
    rng = np.random.default_rng(0)
    path = folder / "channels.npy"
    np.save(path, rng.standard_normal((1100, 1, ANTENNAS, 2)).astype("f4"))
    wide_dataset = operator.upload(path)["id"]
    np.save(path, rng.standard_normal((300, 1, 8, 2)))
    model = operator.fit(operator.upload(path)["id"], bits=2)["id"]
    operator.activate("a", model)
    terminals = [http.post("/v1/cells/a/terminals").json()["id"] for _ in range(GROUP)]
    for terminal in terminals:
        http.post(f"/v1/terminals/{terminal}/feedback", content=b"\1")

    real, imag = rng.random((2, ANTENNAS, ANTENNAS)).round(4).tolist()
    fit = {"dataset": wide_dataset, "bits": 1, "pilot_matrix": {"real": real, "imag": imag}}
    group = {"terminals": terminals, "method": "rci"}
    return [
        Route("PUT", "/v1/cells/a", 2**12, "model", as_json({"model": model})),
        Route("PATCH", f"/v1/terminals/{terminals[0]}", 2**12, "snr_db", as_json({"snr_db": 0})),
        Route("POST", "/v1/cells/a/precoders", 2**14, "terminals", as_json(group)),
        Route("POST", "/v1/cells/a/schedule", 2**13, "delay", as_json({"delay": 1})),
        Route("POST", "/v1/cells/a/terminals", 2**12, "snr_db", as_json({"snr_db": 0})),
        Route("POST", f"/v1/terminals/{terminals[0]}/feedback", 2**12, "index", b"\1"),
        Route("POST", "/v1/models", 2**22, "pilot_matrix", as_json(fit)),
    ]


def judge(http, server, route):
    """Report the costliest bad request on a route, beside its largest valid one."""
    bad = {
        name: cost(http, server, route, body)
        for name, body in hostile(route.limit, route.field).items()
    }
    bad["no credential"] = cost(http, server, route, route.valid, {"Authorization": "none"})
    valid = cost(http, server, route, route.valid)
    if valid.status >= 300 or not all(400 <= refused.status < 500 for refused in bad.values()):
        raise RuntimeError(f"{route.path} gave {valid.status} and {bad}")

    route_name = re.sub(r"[0-9a-f]{16}", "ID", f"{route.method} {route.path}")
    for label, measure, unit in (("time", "seconds", "s"), ("memory", "megabytes", "MB")):
        figures = {name: getattr(refused, measure) for name, refused in bad.items()}
        worst = max(figures, key=figures.get)
        usual = getattr(valid, measure)
        detail = f"{worst}: {figures[worst]:.3g} against {usual:.3g} {unit}"
        report(f"{route_name}: worst {label}", figures[worst] / usual, detail, at_most=2)


def run():
    """Judge every route of a server on loopback."""
    headers = {"Authorization": f"Bearer {TOKEN}"}
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        server, url = start_server(folder / "data", folder / "log", token=TOKEN)
        try:
            with (
                Operator(url, TOKEN) as operator,
                httpx.Client(base_url=url, headers=headers, timeout=60, trust_env=False) as http,
            ):
                for route in routes(http, operator, folder):
                    judge(http, server, route)
        finally:
            stop_server(server)
