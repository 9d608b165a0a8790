"""Late reports, a crash, a full disk, a lock, and a server that is busy."""

import resource
import shutil
import sqlite3
import subprocess
import sys
import time
from contextlib import closing
from pathlib import Path

import httpx
import psutil
import pytest

from bs_server.errors import StorageError
from bs_server.store.database import Database
from mt_client.connection import Connection, RefusedError
from tests.servers import ROOT, eventually

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="They use Linux's limits")


def fresh(number):
    return bytes([1, number, 0, 7, 7, 7, 7, 7])


def building(number):
    return bytes([1, number, 60, 7, 7, 7, 7, 7])


@pytest.fixture
def chained(start, refined_file):
    """A server, and a differential terminal that has sent 20 reports."""
    server = start(empty=True)
    server.operator.activate("main", server.operator.import_model(refined_file)["id"])
    terminal = server.http.post("/v1/cells/main/terminals", json={"differential": True}).json()
    for body in (fresh(0), *map(building, range(1, 20))):
        server.report(terminal, body)
    return server, terminal


def test_a_late_fresh_report_leaves_the_chain_and_a_restart_recovers(chained):
    server, terminal = chained

    def send(body):
        answer = server.report(terminal, body).headers["GMMFB-Chain"]
        state = server.operator.get("terminals", terminal["id"])
        return answer == "fresh", state["chain_length"], "older" in "".join(state["warnings"])

    assert send(fresh(0)) == send(fresh(0)) == (True, 20, True)
    assert send(building(20)) == (False, 21, False)
    # The terminal restarts, and counts from 0 again.
    assert send(fresh(0)) == (True, 21, True)
    assert send(fresh(1)) == send(fresh(1)) == (False, 1, False)
    # Another report under the number that started the chain is no copy.
    assert send(building(2)) == (False, 2, False)
    assert send(fresh(1) + b"\x09") == (False, 1, False)


def test_a_terminal_that_plays_its_reports_again_gets_its_chain_back(chained):
    server, terminal = chained
    for body in (fresh(0), building(1), building(2)):
        server.report(terminal, body)
    assert server.operator.get("terminals", terminal["id"])["chain_length"] == 3


@pytest.mark.slow
def test_a_report_that_was_too_old_stays_so_after_a_crash(chained):
    server, terminal = chained
    good_at = time.time()
    time.sleep(20)
    server.report(terminal, building(40))  # It breaks the chain.
    time.sleep(1)
    server.restart()
    max_age = time.time() - good_at - 1
    slot = server.http.post("/v1/cells/main/schedule?format=json", json={"max_age": max_age})
    assert "has not reported for over" in slot.json()["left_out"][terminal["id"]]


@pytest.mark.slow
def test_deleting_makes_room_on_a_full_disk(start, stock):
    server = start()
    server.report(server.attach(), b"\x01")
    before = server.files()

    def allow(size):
        resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE, (size, resource.RLIM_INFINITY))

    allow(4096)
    assert server.http.delete("/v1/cells/main?force=true").status_code == 204
    server.operator.delete("datasets", stock.dataset)
    server.operator.delete("models", stock.gmm)
    assert len(server.files()) == len(before) - 2

    allow(resource.RLIM_INFINITY)
    with closing(sqlite3.connect(server.data / "station.sqlite")) as stored:
        eventually(lambda: not stored.execute("SELECT * FROM datasets").fetchall())
    server.restart()
    assert server.operator.list("cells") == server.operator.list("datasets") == []
    assert stock.gmm not in [model["id"] for model in server.operator.list("models")]


def test_a_lock_or_a_full_disk_at_start_up_is_not_called_damage(tmp_path):
    path = tmp_path / "station.sqlite"
    shutil.copy(ROOT / "tests/stored/0003/data/station.sqlite", path)
    with closing(sqlite3.connect(path)) as other:
        other.execute("BEGIN EXCLUSIVE")
        with pytest.raises(StorageError, match="another program has locked"):
            Database(path)

    def fill():
        resource.setrlimit(resource.RLIMIT_FSIZE, (4096, 4096))

    command = [sys.executable, "-B", "-m", "gmmfb", "serve", "--port", "0", "--data-dir", tmp_path]
    done = subprocess.run(command, preexec_fn=fill, capture_output=True, text=True, timeout=120)
    assert "free some disk space" in done.stderr
    assert "backup" not in done.stderr


@pytest.mark.skipif(not shutil.which("ss"), reason="ss is not installed")
def test_thousands_of_terminals_may_connect_at_once(server):
    [port] = {one.laddr.port for one in psutil.Process(server.process.pid).net_connections()}
    listing = subprocess.check_output(["ss", "-Hltn", f"sport = :{port}"], text=True)
    most = int(Path("/proc/sys/net/core/somaxconn").read_text())
    assert int(listing.split()[2]) == min(4096, most)


@pytest.mark.parametrize("status", [429, 503])
def test_the_client_waits_as_long_as_it_is_asked_to(status, monkeypatch):
    pauses = []
    monkeypatch.setattr(time, "sleep", pauses.append)

    def connection(retry_seconds):
        answers = iter([httpx.Response(status, headers={"Retry-After": "7"}), httpx.Response(204)])
        opened = Connection("http://127.0.0.1:1", retry_seconds)
        monkeypatch.setattr(opened, "_send", lambda *_, **__: next(answers))
        return opened

    assert connection(30).request("POST", "/", None, repeatable=status != 429).status_code == 204
    assert 7 < pauses[0] < 8
    if status == 429:
        with pytest.raises(RefusedError):
            connection(5).request("POST", "/", None)


@pytest.mark.slow
def test_the_client_keeps_an_idle_connection(server):
    def port():
        stream = opened.request("GET", "/healthz", None).extensions["network_stream"]
        return stream.get_extra_info("client_addr")

    with closing(Connection(server.url, 0)) as opened:
        first = port()
        time.sleep(6)
        assert port() == first
