"""A cell recovers from outages, late reports and odd requests."""

import httpx
import pytest

from bs_server import Report, Scheduler
from bs_server.design.scheduling.state import Acknowledged
from bs_server.station import history
from common.protocol.messages import PastSlot
from mt_client.connection import _retry_after
from tests.servers import bearer, eventually, refusal


@pytest.mark.parametrize("name", ["same", "newcomer"])
def test_a_cell_serves_again_after_a_long_outage(nr_model, name):
    scheduler = Scheduler(nr_model)

    def served_slots(terminal, is_received, slots):
        acks, served = {}, 0
        for _ in range(slots):
            slot = scheduler.next_slot({terminal: Report(3, 5)}, acks=acks)
            acks = dict.fromkeys(slot.terminals, is_received)
            served += len(acks)
        return served

    served_slots("same", False, 1500)
    assert served_slots(name, True, 500) > 300


def test_a_late_index_is_ignored_and_a_restarted_terminal_recovers(server):
    terminal = server.attach()

    def held_after(index, slot):
        path = f"/v1/terminals/{terminal['id']}/feedback?index={index}&slot={slot}"
        assert server.http.post(path, headers=bearer(terminal["token"])).status_code == 204
        return server.operator.get("terminals", terminal["id"])["index"]

    reports = [(1, 100), (2, 98), (3, 99), (4, 101), (5, 3), (6, 4), (7, 5)]
    assert [held_after(*report) for report in reports] == [1, 1, 1, 4, 4, 6, 7]
    server.operator.delete("terminals", terminal["id"])


def test_the_largest_backlog_is_taken(server):
    backlog = {f"{number:064}": 1.2345678901234567e100 for number in range(4096)}
    assert len(server.operator.schedule("main", backlog=backlog, preview=True)["left_out"]) >= 4096


def test_too_many_snrs_are_refused_in_plain_words(server, stock):
    answer = server.http.post("/v1/models", json={"dataset": stock.dataset, "snr_db": [0] * 21})
    assert refusal(answer, 422) == "snr_db has too many values; give at most 16"


def test_a_date_beyond_the_calendar_is_too_long_to_wait_for():
    headers = {"Retry-After": "Wed, 21 Oct 20155 07:28:00 GMT"}
    assert _retry_after(httpx.Response(429, headers=headers)) > 1e9


@pytest.mark.slow
def test_a_fit_does_not_bring_a_deleted_cell_back(start, stock):
    server = start()
    fit = server.operator.fit(stock.dataset, wait=False, bits=2, array="4x2", cell="main")["id"]
    server.operator.delete("cells", "main")
    eventually(lambda: server.operator.get("models", fit)["status"] == "ready")
    assert server.operator.list("cells") == []


def test_rare_slots_are_no_pause(monkeypatch):
    now = 0
    monkeypatch.setattr(history.time, "monotonic", lambda: now)
    past = history.SlotHistory()
    nobody = {"terminals": [], "names": [], "layers": [], "expected_rates": []}
    for now in (0, 5, 10):
        past.feedback_bits = 12
        past.add(
            PastSlot(number=1, time=now, feedback_bits=past.take_bits(), **nobody), Acknowledged()
        )
    now = 14
    assert past.summary().feedback_bits == 12
    now = 30
    assert past.summary() is None
