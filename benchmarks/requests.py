"""What bad requests cost the server, beside the largest valid one on their route."""

import json
import re
import tempfile
from pathlib import Path

import httpx
import numpy as np
import psutil

from benchmarks.harness import report
from gmmfb.local_server import start_server, stop_server
from mt_client import Operator

TOKEN, ANTENNAS = "benchmark", 512
SMALLEST_MB = 1  # A process's memory moves in steps of about this size.


def text(value):
    return json.dumps(value, separators=(",", ":")).encode()


def hostile(limit, key):
    """Bodies up to a route's limit, and one far over it. `key` is a field of the route."""
    return {
        "strings": text({key: {"real": [["a"] * (limit // 4 - 20)]}}),
        "unknown keys": text({f"{n:x}": 0 for n in range(limit // 11)}),
        "a few unknown keys": text({f"{n:x}": [0] * (limit // 300) for n in range(14)}),
        "empty lists": text({key: {"real": [[]] * (limit // 3 - 20)}}),
        "nesting": b"[" * 1000 + b"]" * 1000,
        "nulls": text({key: {"real": [[None] * 500] * (limit // 4500), "imag": []}}),
        "floats": text({key: [0.5] * (limit // 9)}),
        "digits": b'{"%s":%s}' % (key.encode(), b"1" * (limit - 30)),
        "one string": text({key: "a" * (limit - 30)}),
        "too long": b" " * 2**22 + b"{}",
    }


def cost(http, server, method, path, body, repeats, headers=None):
    """The status, the server's processor seconds, and how far its memory rose, in MB."""

    def peak():
        status = Path(f"/proc/{server.pid}/status").read_text()
        return int(re.search(r"VmHWM:\s+(\d+)", status)[1]) / 1e3

    Path(f"/proc/{server.pid}/clear_refs").write_text("5")
    process, before = psutil.Process(server.pid), peak()
    started = sum(process.cpu_times()[:2])
    for _ in range(repeats):
        status = http.request(method, path, content=body, headers=headers).status_code
    return (
        status,
        (sum(process.cpu_times()[:2]) - started) / repeats,
        max(peak() - before, SMALLEST_MB),
    )


def routes(http, operator, folder):
    """Each route with its limit, a field of it, and its largest valid body."""
    rng = np.random.default_rng(0)
    np.save(path := folder / "wide.npy", rng.standard_normal((1100, 1, ANTENNAS, 2)).astype("f4"))
    dataset = operator.upload(path)["id"]
    np.save(path, rng.standard_normal((300, 1, 8, 2)))
    model = operator.fit(operator.upload(path)["id"], bits=2)["id"]
    operator.activate("a", model)
    ids = [http.post("/v1/cells/a/terminals").json()["id"] for _ in range(64)]
    for one in ids:
        http.post(f"/v1/terminals/{one}/feedback", content=b"\1")
    parts = rng.random((2, ANTENNAS, ANTENNAS)).round(4).tolist()
    fit = {
        "dataset": dataset,
        "bits": 1,
        "pilot_matrix": dict(zip(("real", "imag"), parts, strict=True)),
    }
    yield "PUT", "/v1/cells/a", 2**12, "model", text({"model": model})
    yield "PATCH", f"/v1/terminals/{ids[0]}", 2**12, "snr_db", text({"snr_db": 0})
    yield (
        "POST",
        "/v1/cells/a/precoders",
        2**14,
        "terminals",
        text({"terminals": ids, "method": "rci"}),
    )
    yield "POST", "/v1/cells/a/schedule", 2**12, "delay", text({"delay": 1})
    yield "POST", "/v1/cells/a/terminals", 2**12, "snr_db", text({"snr_db": 0})
    yield "POST", f"/v1/terminals/{ids[0]}/feedback", 2**12, "index", b"\1"
    yield "POST", "/v1/models", 2**22, "pilot_matrix", text(fit)


def run():
    with tempfile.TemporaryDirectory() as scratch:
        folder, headers = Path(scratch), {"Authorization": f"Bearer {TOKEN}"}
        server, url = start_server(folder / "data", folder / "log", token=TOKEN)
        try:
            with (
                Operator(url, TOKEN) as operator,
                httpx.Client(base_url=url, headers=headers, timeout=60, trust_env=False) as http,
            ):
                for method, path, limit, key, valid in routes(http, operator, folder):
                    repeats = 8 if limit > 2**20 else 200
                    bad = {
                        name: cost(http, server, method, path, body, repeats)
                        for name, body in hostile(limit, key).items()
                    }
                    bad["no credential"] = cost(
                        http, server, method, path, valid, repeats, {"Authorization": "none"}
                    )
                    status, seconds, memory = cost(http, server, method, path, valid, repeats)
                    if status >= 300 or not all(400 <= one[0] < 500 for one in bad.values()):
                        raise RuntimeError(f"{path} gave {status} and {bad}")
                    name = re.sub(r"[0-9a-f]{16}", "ID", f"{method} {path}")
                    for what, at, usual, unit in (
                        ("time", 1, seconds, "s"),
                        ("memory", 2, memory, "MB"),
                    ):
                        worst = max(bad, key=lambda one, at=at: bad[one][at])
                        detail = f"{worst}: {bad[worst][at]:.3g} against {usual:.3g} {unit}"
                        report(f"{name}: worst {what}", bad[worst][at] / usual, detail, at_most=2)
        finally:
            stop_server(server)
