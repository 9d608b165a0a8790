"""One request, file or command must not hurt the rest. Real processes, under a memory cap."""

import json
import resource
import socket
import subprocess
import sys

import numpy as np
import pytest

from tests.servers import TOKEN, linux_only, refusal
from tests.twins import gaussian

CAP = 6 * 2**30


@pytest.mark.parametrize(
    ("request_line", "secret", "status"),
    [
        ("POST /v1/models", "", 401),
        ("PUT /v1/cells/main", "", 401),
        ("POST /v1/cells/main/terminals", "", 401),
        ("POST /v1/cells/main/schedule", "", 401),
        ("POST /v1/models/import", "", 401),
        ("POST /v1/terminals/x/feedback", "", 401),
        ("POST /v1/cells/main/terminals", TOKEN, 413),
        ("POST /v1/cells/main/precoders", TOKEN, 413),
    ],
)
def test_the_answer_comes_before_any_of_the_body(server, request_line, secret, status):
    head = f"{request_line} HTTP/1.1\r\nHost: x\r\nAuthorization: Bearer {secret}\r\n"
    head += "Content-Length: 99999\r\n\r\n"
    with socket.create_connection(("127.0.0.1", server.port), timeout=60) as link:
        link.sendall(head.encode())
        assert link.recv(12) == f"HTTP/1.1 {status}".encode()


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"pilot_matrix": {"real": [["a"] * 700_000], "imag": []}}, "strings"),
        ({f"{n:x}": 0 for n in range(300_000)}, "strings"),
        ({"pilot_matrix": {"real": [[]] * 900_000}}, "lists and objects"),
        ({"snr_db": [0] * 1_000_000}, "values"),
        ({"pilot_matrix": {"real": [[None] * 500] * 500, "imag": []}}, "pilot_matrix.real: Input"),
    ],
)
def test_a_hostile_fit_request_is_refused_in_a_line(server, stock, fields, words):
    detail = refusal(
        server.http.post("/v1/models", content=json.dumps({"dataset": stock.dataset} | fields)), 422
    )
    assert detail.count(words) == 1
    assert len(detail) < 300


@linux_only
def test_a_fit_that_cannot_fit_in_memory_is_not_queued(start, rng, tmp_path):
    server = start(empty=True)
    resource.prlimit(server.process.pid, resource.RLIMIT_AS, (CAP, CAP))
    np.save(path := tmp_path / "large.npy", gaussian(rng, 1100, 1, 512).astype("c8"))
    request = {"dataset": server.operator.upload(path)["id"], "bits": 10, "pilots": 512}
    for scheme in ("gmm", "tuned"):
        answer = server.http.post("/v1/models", json=request | {"scheme": scheme})
        assert "over the limit of 6.4 GB; use fewer bits" in refusal(answer, 413)


@linux_only
@pytest.mark.parametrize(
    ("arguments", "study", "words"),
    [
        ("generate --samples 100000000 --out a.npz", "", "GB of memory, over the limit"),
        ("generate --samples 1 --array 99999x9999 --out a.npz", "", "GB of memory, over the limit"),
        (
            "study s.toml",
            f"methods = 'uniform'\nseeds = {[*range(3000)]}\npilots = {[*range(1, 2000)]}",
            "limit of 100,000",
        ),
        ("study s.toml", "a = " + "[" * 9000 + "]" * 9000, "nested"),
        ("study s.toml", "a." * 50_000 + "a = 1", "nested"),
    ],
    ids=["samples", "antennas", "points", "brackets", "dots"],
)
def test_a_huge_command_is_one_line(tmp_path, arguments, study, words):
    (tmp_path / "s.toml").write_text(study)
    command = [
        "sh",
        "-c",
        f'ulimit -v {CAP // 1024}; exec "$0" -m gmmfb {arguments}',
        sys.executable,
    ]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 1
    assert words in done.stderr.splitlines()[-1]
    assert "Traceback" not in done.stderr
    assert [path.name for path in tmp_path.iterdir()] == ["s.toml"]
