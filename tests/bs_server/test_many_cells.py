"""Cells do not hurt each other: bounded caches and queues, and work that waits apart."""

import gc
import os
import shutil
import subprocess
import sys
import weakref
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import psutil
import pytest

from bs_server import Report, Scheduler
from bs_server.design.scheduling.state import Acknowledged
from bs_server.station import jobs
from bs_server.station.history import SlotHistory
from bs_server.store.folder import StoredFile, checksum
from common.caches import ByteCache, array_bytes
from common.protocol.messages import PastSlot
from tests.servers import ROOT, eventually, linux_only, refusal


def queued(server, queue):
    [line] = [
        line
        for line in server.http.get("/metrics").text.splitlines()
        if line.startswith(f'gmmfb_queued{{queue="{queue}"}}')
    ]
    return float(line.split()[-1])


def reporting(server, count, cell="main"):
    terminals = [server.attach(cell) for _ in range(count)]
    for number, terminal in enumerate(terminals):
        server.report(terminal, bytes([number % 16]))
    return [terminal["id"] for terminal in terminals]


def test_beliefs_do_not_keep_their_model_alive(refined):
    model = replace(refined, codebooks=refined.codebooks.copy())
    Scheduler(model).next_slot({1: Report(bytes(range(1, 9)), 10), 2: Report(3, 10)})
    watched = [weakref.ref(model), weakref.ref(model.codebooks)]
    del model
    gc.collect()
    assert [reference() for reference in watched] == [None, None]


def test_loaded_models_are_bounded_in_bytes(refined, tmp_path, monkeypatch):
    monkeypatch.setattr(jobs, "loaded_models", ByteCache(int(2.5 * array_bytes(refined))))
    alive = []
    for number in range(6):
        refined.save(path := tmp_path / f"{number}.npz")
        file = StoredFile(path, checksum(path))
        assert jobs.load_model(file) is jobs.load_model(file)
        alive.append(weakref.ref(jobs.load_model(file)))
    gc.collect()
    assert alive[0]() is None
    assert alive[-1]() is not None


@linux_only
@pytest.mark.parametrize("queue", ["designs", "crowds"])
def test_stuck_work_fills_its_own_queue_and_holds_no_slot_up(start, stock, queue):
    server = start(max_queued_jobs="2", max_queued_slots="2")
    server.operator.activate("other", stock.gmm)
    reporting(server, 3, "other")
    terminals = reporting(server, 40)

    def slow():
        if queue == "crowds":
            return server.http.post("/v1/cells/main/schedule")
        return server.http.post("/v1/cells/main/precoders", json={"terminals": terminals[:2]})

    slow().raise_for_status()
    [worker] = server.workers()
    worker.suspend()
    with ThreadPoolExecutor() as threads:
        try:
            waiting = [threads.submit(slow) for _ in range(2)]
            eventually(lambda: queued(server, queue) == 2)
            refused = slow()
            assert "GMMFB_MAX_QUEUED" in refusal(refused, 429)
            assert refused.headers["Retry-After"]
            assert server.operator.schedule("other")["terminals"]
            assert server.operator.precoder(terminals[0]).size
        finally:
            worker.resume()
        assert [answer.result().status_code for answer in waiting] == [200, 200]


@pytest.mark.slow
def test_exports_and_imports_run_two_at_a_time(start, stock, refined_file):
    server = start(max_queued_jobs="6")

    def job(number):
        if number % 2:
            return server.http.get(f"/v1/models/{stock.gmm}/codebook")
        return server.http.post("/v1/models/import", content=refined_file.read_bytes())

    most = 0
    with ThreadPoolExecutor(12) as threads:
        answers = [threads.submit(job, number) for number in range(12)]
        while not all(answer.done() for answer in answers):
            try:
                most = max(most, len(server.workers()))
            except psutil.Error:  # One has just ended.
                continue
    statuses = [answer.result().status_code for answer in answers]
    assert most == 2
    assert set(statuses) <= {200, 201, 429}
    assert 0 < statuses.count(429) <= 6
    assert queued(server, "files") == 0


def test_a_fit_and_its_activation_are_one_write(start, stock):
    server = start()
    model = server.operator.fit(stock.dataset, wait=False, bits=2, array=(4, 2), cell="new")["id"]
    while server.operator.get("models", model)["status"] != "ready":
        pass
    server.restart()
    assert server.operator.get("cells", "new")["model"] == model


@pytest.mark.slow
def test_a_refused_activation_still_shows_after_a_restart(start, stock, uplink, tmp_path):
    server = start()
    server.attach()
    np.save(tmp_path / "one.npy", uplink[:, :1])
    dataset = server.operator.upload(tmp_path / "one.npy")["id"]
    model = server.operator.fit(dataset, bits=2, array=(4, 2), cell="main")["id"]
    server.restart()
    assert "it was not activated" in server.operator.get("models", model)["error"]
    assert server.operator.get("cells", "main")["model"] == stock.gmm


def test_a_cell_tells_its_last_slots_and_their_bits(server, refined_id):
    server.operator.activate("history", refined_id)
    plain, longer = server.attach("history"), server.attach("history")
    for _ in range(62):
        server.report(plain, bytes([1]))
        server.report(longer, bytes(range(2, 10)))
        last = server.operator.schedule("history")
    server.operator.schedule("history", preview=True)
    slots = server.http.get("/v1/cells/history/slots").json()["items"]
    assert [slot["number"] for slot in slots] == list(range(3, 63))
    assert (slots[-1]["terminals"], slots[-1]["feedback_bits"]) == (last["terminals"], 4 + 64)
    assert {name for slot in slots for name in slot["names"]} == {"T1", "T2"}
    assert server.operator.get("cells", "history")["recent"]["feedback_bits"] == 68


def python(code, cache):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(cache)}
    command = [sys.executable, "-c", code]
    return subprocess.check_output(command, env=environment, cwd=ROOT, text=True).strip()


READ_A_SYMBOL = """
import numpy as np
from common.refine.coder import new_coder, read_symbol
from common.refine.constants import TOTAL
symbol = read_symbol(new_coder(), np.full(4, 255), np.array([0, TOTAL // 2, TOTAL]))
print(symbol, "loaded" if read_symbol.stats.cache_hits else "compiled")
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("suffix", "damage"),
    [
        ("nbi", lambda content: b""),
        ("nbc", lambda content: b""),
        ("nbc", lambda content: content[:1000] + bytes(1000) + content[2000:]),
    ],
)
def test_a_damaged_cache_of_compiled_code_is_rebuilt(tmp_path, suffix, damage):
    assert python(READ_A_SYMBOL, tmp_path) == "1 compiled"
    [path] = tmp_path.rglob(f"*.{suffix}")
    path.write_bytes(damage(path.read_bytes()))
    assert [python(READ_A_SYMBOL, tmp_path) for _ in range(2)] == ["1 compiled", "1 loaded"]


@linux_only
def test_a_cache_that_cannot_be_written_is_done_without(tmp_path):
    full_disk = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (0, 0))\n"
    assert python(full_disk + READ_A_SYMBOL, tmp_path) == "1 compiled"


@pytest.mark.slow
def test_after_the_warm_up_a_slot_compiles_nothing(refined_file, nr_model, tmp_path):
    nr_model.save(tmp_path / "nr.npz")
    code = f"""
from numba.core import event
from bs_server import FeedbackModel, Report, Scheduler
from bs_server.design.scheduling.warm_up import warm_up
from common import Chain
warm_up()
chain = Chain(4).after(bytes([1, 0, 0, 5, 6, 7])).after(bytes([1, 1, 48, 5, 6, 7]))
reports = {{1: Report(bytes(range(1, 9)), 10, 3), 2: Report(2, 10), 3: Report(chain, 0)}}
with event.install_recorder("numba:compile") as compiled:
    for path in ({str(refined_file)!r}, {str(tmp_path / "nr.npz")!r}):
        Scheduler(FeedbackModel.load(path)).next_slot(reports)
print(len(compiled.buffer))
"""
    assert python(code, tmp_path / "cache") == "0"


def test_a_warm_start_gets_ready_before_any_slot(start):
    server = start(warm_start="1")
    eventually(lambda: any(event["event"] == "ready to schedule" for event in server.events()))
    assert len(server.workers()) == 1


@pytest.mark.slow
@pytest.mark.parametrize("write_fails", [False, True])
def test_machine_code_does_not_outlive_a_constant_of_another_file(tmp_path, write_fails):
    shutil.copytree(ROOT / "common", tmp_path / "common", ignore=shutil.ignore_patterns("__py*"))
    (tmp_path / "common/kernel.py").write_text(
        "import numba\nfrom common.compiled import SafeCache\nfrom common.level import LEVEL\n"
        "@numba.njit\ndef level():\n    return LEVEL\nlevel._cache = SafeCache(level.py_func)\n"
    )

    def run(level, before=""):
        (tmp_path / "common/level.py").write_text(f"LEVEL = {level}")
        code = (
            f"{before}from common.kernel import level; print(level(), len(level.stats.cache_hits))"
        )
        return subprocess.check_output(
            [sys.executable, "-Bc", code], cwd=tmp_path, text=True
        ).split()

    assert (run(1), run(1)) == (["1", "0"], ["1", "1"])
    # The index is small enough to be written, and the code is not.
    full = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000)); "
    assert run(2, full * write_fails) == ["2", "0"]
    assert run(2) == ["2", "0" if write_fails else "1"]


def test_means_are_of_the_last_seconds_under_the_present_model(monkeypatch):
    history, now = SlotHistory(), [0]
    monkeypatch.setattr("bs_server.station.history.time.monotonic", lambda: now[0])

    def serve(rate, acknowledged=()):
        names = {"terminals": ["a"], "names": ["T1"], "layers": [1]}
        slot = PastSlot(number=1, time=0, expected_rates=[rate], feedback_bits=8, **names)
        history.add(slot, Acknowledged(*acknowledged))
        now[0] += 1
        return history.summary()

    for rate in (5, 5, 5, 28, 28, 28):
        recent = serve(rate)
    assert (recent.expected_sum_rate, recent.delivered_sum_rate) == (28, None)
    history.start_anew()
    assert serve(16).expected_sum_rate == 16
    assert serve(16, (16, 8)).delivered_sum_rate == 8
