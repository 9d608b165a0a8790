"""The documented rules of Windows and macOS, imposed on Linux in every process of a command."""

import json
import os
import signal
import subprocess
import sys

import httpx
import psutil
import pytest

from bs_server.station.processes import LOW_PRIORITY
from gmmfb.local_server import stop_server
from tests.servers import SLOW_FIT, TOKEN, eventually, gmmfb, has_ended, linux_only

pytestmark = linux_only
WINDOWS = """
import contextlib, glob, mimetypes, os, sys

def open_files(process):
    yield from glob.glob(f"/proc/{process}/fd/*")
    for listing in glob.glob(f"/proc/{process}/task/*/children"):
        with contextlib.suppress(FileNotFoundError), open(listing) as children:
            for child in children.read().split():
                yield from open_files(child)

def forbid_deleting_what_is_open(event, arguments):
    if event in ("os.remove", "os.rename") and isinstance(arguments[0], (str, os.PathLike)):
        name = os.path.basename(arguments[0])
        for link in open_files(os.getpid()) if "gmmfb" in name or "sqlite" in name else ():
            target = os.path.realpath(link)
            if os.path.basename(target) == name and target.startswith(os.environ["TMPDIR"]):
                raise PermissionError(13, "The file is being used by another process", name)

sys.addaudithook(forbid_deleting_what_is_open)
mimetypes.add_type("text/plain", ".js")
del os.setpgrp
"""
DEMO = [
    "demo",
    "--array",
    "4x2",
    "--rx",
    "2",
    "--bits",
    "2",
    "--train-samples",
    "300",
    "--eval-samples",
]


@pytest.fixture
def windows(tmp_path, monkeypatch):
    (rules := tmp_path / "rules").mkdir()
    (rules / "sitecustomize.py").write_text(WINDOWS)
    monkeypatch.setenv("PYTHONPATH", str(rules))
    monkeypatch.setenv("TMPDIR", str(tmp_path))


def test_exports_scripts_and_head(windows, start, stock):
    server = start()
    assert server.http.get(f"/v1/models/{stock.gmm}/codebook").content.startswith(b"PK")
    eventually(lambda: not list(server.data.glob("staging/*")))
    assert (
        server.http.get("/dashboard/main.js").headers["content-type"].startswith("text/javascript")
    )
    assert [server.http.head(path).status_code for path in ("/", "/healthz")] == [200, 200]


@pytest.mark.slow
def test_the_demo_cleans_up_after_itself(windows, tmp_path):
    gmmfb(*DEMO, 50, cwd=tmp_path)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["demo-ccdf.png", "rules"]


def test_ctrl_c_to_every_process_keeps_the_fleets_summary(server, stock, uplink_file, windows):
    server.operator.activate("interrupted", stock.gmm)
    command = [sys.executable, "-m", "gmmfb", "fleet", "--url", server.url, "--cell", "interrupted"]
    command += [
        "--terminals",
        "5",
        "--rate",
        "5",
        "--duration",
        "90",
        "--json",
        "--channels",
        uplink_file,
    ]
    options = {"stdout": subprocess.PIPE, "env": os.environ | {"GMMFB_TOKEN": TOKEN}}
    with subprocess.Popen(command, start_new_session=True, **options) as fleet:
        eventually(lambda: server.operator.get("cells", "interrupted")["reports"])
        os.killpg(fleet.pid, signal.SIGINT)
        assert (
            json.load(fleet.stdout)["reports"]
            == server.operator.get("cells", "interrupted")["reports"]
        )


@pytest.mark.slow
def test_kill_9_on_the_demo_leaves_no_server(tmp_path):
    command = [sys.executable, "-m", "gmmfb", *DEMO, "20000"]
    with subprocess.Popen(
        command, cwd=tmp_path, stderr=subprocess.PIPE, env=os.environ | {"TMPDIR": str(tmp_path)}
    ) as demo:
        url = next(line for line in demo.stderr if b"Base station at" in line).split()[-1].decode()
        assert httpx.get(f"{url}/healthz", trust_env=False).is_success
        family = psutil.Process(demo.pid).children(recursive=True)
        demo.kill()
    assert family
    eventually(lambda: all(map(has_ended, family)))


@pytest.mark.slow
def test_a_fit_has_low_priority_and_survives_sigterm_to_all_processes(start, stock):
    server = start()
    model = server.running_fit(stock.dataset, **SLOW_FIT)
    [worker] = server.workers()
    assert {os.getpriority(os.PRIO_PROCESS, thread.id) for thread in worker.threads()} == {
        LOW_PRIORITY
    }
    worker.terminate()
    eventually(lambda: has_ended(worker))
    server.process.terminate()
    stop_server(server.process)
    server.restart()
    assert eventually(lambda: server.operator.get("models", model)["progress"] > 0)
