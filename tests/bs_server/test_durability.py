"""What survives, shown with real processes."""

import resource
import shutil
import socket
import sqlite3
from contextlib import closing

import numpy as np
import pytest
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext
from sqlalchemy import create_engine

from bs_server.store import schema
from mt_client import FitFailedError
from tests import marks
from tests.servers import SLOW_FIT, TOKEN, eventually, gmmfb, has_ended, linux_only, refusal

KINDS = ("datasets", "models", "cells", "terminals")


def stored_reports(server):
    with closing(sqlite3.connect(server.data / "station.sqlite")) as database:
        return database.execute("SELECT sum(reports) FROM terminals").fetchone()[0]


@pytest.mark.slow
@marks.no_array
def test_what_was_acknowledged_survives_kill_9(start, stock, uplink_file):
    server = start()
    dataset = server.operator.upload(uplink_file)["id"]
    model = server.operator.fit(dataset, bits=2)["id"]
    server.operator.activate("main", model)
    terminal = server.attach()
    before = [server.operator.list(kind) for kind in KINDS]
    gmm = server.http.get(f"/v1/models/{model}/gmm").content
    server.restart()
    assert [server.operator.list(kind) for kind in KINDS] == before
    assert server.http.get(f"/v1/models/{model}/gmm").content == gmm

    assert server.report(terminal, b"\x03").status_code == 204
    eventually(lambda: stored_reports(server))
    server.restart()
    assert server.operator.get("terminals", terminal["id"])["index"] == 3


@pytest.mark.slow
@marks.no_array
def test_a_fit_that_a_restart_cuts_off_runs_again(start, stock):
    server = start()
    model = server.running_fit(stock.dataset, scheme="tuned", bits=7)
    [worker] = server.workers()
    server.restart()
    assert server.operator.get("models", model)["status"] in ("queued", "fitting")
    eventually(lambda: has_ended(worker))
    assert server.operator.wait(model)["description"]["bits"] == 7


@pytest.mark.slow
@marks.no_array
def test_a_dead_or_cancelled_fit_does_not_harm_the_next(start, stock):
    server = start()
    dying = server.running_fit(stock.dataset, **SLOW_FIT)
    server.workers()[0].kill()
    with pytest.raises(FitFailedError, match="died with signal 9"):
        server.operator.wait(dying)

    running = server.running_fit(stock.dataset, **SLOW_FIT)
    [worker], queued = server.workers(), server.operator.fit(stock.dataset, wait=False)["id"]
    assert [server.operator.cancel(model)["status"] for model in (queued, running)] == [
        "cancelled"
    ] * 2
    assert has_ended(worker)
    server.operator.fit(stock.dataset, bits=2)
    server.restart()
    statuses = [model["status"] for model in server.operator.list("models")[2:]]
    assert statuses == ["failed", "cancelled", "cancelled", "ready"]


def open_upload(server):
    """A connection in the middle of an upload."""
    link = socket.create_connection(("127.0.0.1", server.port))
    head = f"POST /v1/datasets HTTP/1.1\r\nHost: x\r\nAuthorization: Bearer {TOKEN}\r\n"
    link.sendall(f"{head}Content-Length: 999999\r\n\r\n".encode() + bytes(99_999))
    eventually(lambda: any(name.startswith("staging") for name in server.files()))
    return link


@pytest.mark.slow
def test_sigterm_waits_for_neither_fit_nor_upload_and_saves_reports(start, stock):
    server = start()
    terminal, model = server.attach(), server.running_fit(stock.dataset, **SLOW_FIT)
    [worker] = server.workers()
    with open_upload(server):
        server.report(terminal, b"\x01")
        server.process.terminate()
        server.process.wait(60)
    assert has_ended(worker)
    assert stored_reports(server) == 1
    server.restart()
    assert server.operator.get("models", model)["status"] in ("queued", "fitting")


def test_a_broken_upload_leaves_nothing(start):
    server = start()
    before = server.files()
    open_upload(server).close()
    eventually(lambda: server.files() == before)
    with open_upload(server):
        server.restart()
    assert server.files() == before
    assert len(server.operator.list("datasets")) == 1


@linux_only
@pytest.mark.slow
def test_a_full_disk_leaves_nothing_half_stored(start, stock, uplink_file):
    server = start()
    terminal, before = server.attach(), server.files()

    def allow(size):
        resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE, (size, resource.RLIM_INFINITY))

    allow(100_000)
    answer = server.http.post("/v1/datasets", content=uplink_file.read_bytes())
    assert "free some disk space" in refusal(answer, 507)
    with pytest.raises(FitFailedError, match="free some disk space"):
        server.operator.fit(stock.dataset, bits=4)
    allow(4096)
    refusal(server.http.put("/v1/cells/new", json={"model": stock.gmm}), 507)
    refusal(server.http.post("/v1/cells/main/terminals"), 507)
    assert server.report(terminal, b"\x01").status_code == 204
    eventually(lambda: "held in memory" in server.log.read_text())
    assert server.files() == before

    allow(resource.RLIM_INFINITY)
    eventually(lambda: stored_reports(server) == 1)
    assert [len(server.operator.list(kind)) for kind in KINDS] == [1, 3, 1, 1]


def test_damaged_files_are_named_and_the_rest_keeps_serving(start, stock):
    server = start()
    for name in (f"models/{stock.tuned}.npz", f"datasets/{stock.dataset}.npy"):
        content = np.fromfile(server.data / name, np.uint8)
        content[len(content) // 2] ^= 1
        content.tofile(server.data / name)
    assert "checksum" in refusal(server.http.get(f"/v1/models/{stock.tuned}/gmm"), 410)
    refusal(server.http.put("/v1/cells/main", json={"model": stock.tuned}), 410)
    with pytest.raises(FitFailedError, match="damaged"):
        server.operator.fit(stock.dataset)
    assert server.operator.gmm(stock.gmm).bits == 4
    assert server.report(server.attach(), b"\x01").status_code == 204
    server.operator.delete("models", stock.tuned)


def test_a_second_server_is_refused(server):
    done = gmmfb("serve", "--port", 0, "--data-dir", server.data, status=1)
    assert "another server is using" in done.stderr


def test_only_idle_terminals_expire(start):
    server = start(terminal_idle_seconds="2")
    active, idle = server.attach(), server.attach()

    def one_left():
        server.report(active, b"\x01")
        return len(server.operator.list("terminals")) == 1

    eventually(one_left)
    assert server.report(active, b"\x01").status_code == 204
    assert "expired" in refusal(server.report(idle, b"\x01"), 401)


def test_the_migrations_build_the_declared_schema(stock):
    with create_engine(f"sqlite:///{stock.folder}/station.sqlite").connect() as connection:
        assert compare_metadata(MigrationContext.configure(connection), schema.metadata) == []


def test_a_folder_of_a_newer_release_is_refused(stock, tmp_path):
    folder = shutil.copytree(stock.folder, tmp_path / "data")
    with closing(sqlite3.connect(folder / "station.sqlite")) as database, database:
        database.execute("UPDATE alembic_version SET version_num = '9999'")
    assert "newer release" in gmmfb("serve", "--port", 0, "--data-dir", folder, status=1).stderr
