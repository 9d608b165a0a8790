"""Grids, refined reports and scheduling over real HTTP."""

import io
import sqlite3
import time
from contextlib import closing

import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose

from bs_server import Report, Scheduler
from common import GmmFeedbackWarning, InvalidInputError, observe
from common.protocol.wire import unpack_array
from mt_client import Terminal
from tests.servers import WIDE_ARRAY, bearer, eventually, refusal


@pytest.fixture
def cell(server, refined_id, request):
    name = request.node.name[:60]
    key = server.operator.activate(name, refined_id)["attach_key"]
    yield name, key
    server.operator.delete("cells", name, force=True)


def test_from_a_grid_to_a_refined_model_in_its_cell(server, wide, tmp_path):
    np.save(path := tmp_path / "grid.npy", wide[0][:300].transpose(0, 2, 3, 1))
    dataset = server.operator.upload(path, layout="deepmimo", subbands=3, element_order="phv")
    assert [dataset[key] for key in ("terminals", "slots", "subbands", "samples")] == [
        300,
        1,
        3,
        900,
    ]
    wrong = server.http.post("/v1/models", json={"dataset": dataset["id"], "array": [4, 2, 2]})
    assert "16 elements but the channels have 8" in refusal(wrong, 422)
    model = server.operator.fit(
        dataset["id"], bits=2, array=WIDE_ARRAY, refine="single-user", cell="fitted"
    )
    assert (model["description"]["array"], model["description"]["warnings"]) == ([4, 1, 2], [])
    assert server.operator.refinement(model["id"]).shape[::2] == (3, 8)
    eventually(lambda: server.http.get("/v1/cells/fitted").json().get("model") == model["id"])


def test_the_size_may_change_from_report_to_report(server, cell, refined, wide, rng):
    with Terminal(server.url, cell[0], 10, cell[1], report_bytes=14) as terminal:
        seen = observe(wide[1][0, 0], terminal.pilots, 10, rng)
        for size in (14, 1, 128):
            terminal.report_bytes = size
            body = terminal.encode(seen)
            assert (terminal.report(seen), len(body)) == (body[0], size)
            assert terminal.state()["body"] == body.hex()
            got = (
                server.operator.precoder(terminal.id, subbands=True),
                server.operator.precoder(terminal.id),
            )
            assert_allclose(got[0], refined.subband_precoders(body, 10), atol=1e-6)
            assert_allclose(got[1], refined.precoder(body, 10), atol=1e-6)


def test_a_refused_body_changes_nothing(server, cell, stock):
    for name, body, words in (
        (cell[0], bytes(129), "at most 128"),
        (cell[0], b"\x10ab", "out of range"),
        ("main", b"\x01ab", "refine"),
    ):
        server.report(terminal := server.attach(name), b"\x02")
        before = server.operator.get("terminals", terminal["id"])
        assert words in refusal(server.report(terminal, body), 422)
        assert server.operator.get("terminals", terminal["id"]) == before
    with pytest.raises(InvalidInputError, match="has no refinement"):
        Terminal(server.url, "main", 0, stock.attach_key, report_bytes=8)


@pytest.mark.slow
def test_a_body_survives_kill_9_with_its_model(start, stock, refined, refined_file, wide, rng):
    server = start()
    key = server.operator.activate("wide", server.operator.import_model(refined_file)["id"])[
        "attach_key"
    ]
    with Terminal(server.url, "wide", 10, key, report_bytes=9, report_gain=True) as terminal:
        server.operator.activate("wide", stock.gmm)
        terminal.report(observe(wide[1][0, 0], terminal.pilots, 10, rng))
        with closing(sqlite3.connect(server.data / "station.sqlite")) as database:
            eventually(lambda: database.execute("SELECT last_gain FROM terminals").fetchone()[0])
        server.restart()
        expected = refined.subband_precoders(terminal.last_body)
        assert_allclose(server.operator.precoder(terminal.id, subbands=True), expected, atol=1e-6)
        with pytest.warns(GmmFeedbackWarning, match="has no refinement; sending indices"):
            assert len(terminal.encode(observe(wide[1][0, 0], terminal.pilots, 10, rng))) == 1


def test_an_index_in_the_query_and_answers_for_matlab(server, stock):
    terminal = server.attach()
    path, own = f"/v1/terminals/{terminal['id']}", bearer(terminal["token"])
    assert server.http.post(f"{path}/feedback?index=11&gain=20", headers=own).status_code == 204
    for query, body in (
        ("index=16", b""),
        ("index=-1", b""),
        ("index=1", b"\x01"),
        ("gain=32", b"\x01"),
    ):
        refusal(server.http.post(f"{path}/feedback?{query}", headers=own, content=body), 422)
    assert "?index=" not in refusal(server.report(terminal, b"7"), 422)
    assert [server.http.get(path).json()[key] for key in ("index", "gain", "reports")] == [
        11,
        20,
        1,
    ]
    packed, text, mat = (
        server.http.get(f"{path}/precoder?format={kind}") for kind in ("msgpack", "json", "mat")
    )
    precoder = unpack_array(packed.content)
    assert_allclose(np.array(text.json()["real"]) + 1j * np.array(text.json()["imag"]), precoder)
    assert_allclose(scipy.io.loadmat(io.BytesIO(mat.content))["V"], precoder)
    refusal(server.http.get(f"/v1/models/{stock.gmm}/gmm?format=csv"), 422)


def test_the_route_schedules_as_the_library_does(server, cell, refined, wide, rng):
    empty = server.operator.schedule(cell[0])
    assert (empty["terminals"], empty["precoders"].shape[0], empty["left_out"]) == ([], 0, {})
    stale, silent = server.attach(cell[0]), server.attach(cell[0])
    server.report(stale, b"\x01")
    reports, local = {}, Scheduler(refined)
    for at, band in enumerate(wide[1][:6, 0]):
        one = Terminal(
            server.url, cell[0], 10, cell[1], report_bytes=(26, 1)[at % 2], report_gain=True
        )
        one.report(observe(band, one.pilots, 10, rng))
        reports[one.id] = (one.last_body, 10, one.state()["gain"])
        one.close(detach=False)
    time.sleep(0.01)
    assert (
        "not reported for over"
        in server.operator.schedule(cell[0], max_age=0.001, preview=True)["left_out"][stale["id"]]
    )
    server.operator.delete("terminals", stale["id"])
    for age in range(3):
        slot = server.operator.schedule(cell[0], max_age=600)
        expected = local.next_slot({name: Report(*report, age) for name, report in reports.items()})
        assert (slot["terminals"], slot["left_out"]) == (
            expected.terminals,
            {silent["id"]: "has not reported yet"},
        )
        assert_allclose(slot["precoders"], expected.precoders, atol=1e-6)
    assert server.operator.joint_precoders(cell[0], [*reports], subbands=True)[0].shape == (
        6,
        5,
        8,
        2,
    )
    as_mat = server.http.post(f"/v1/cells/{cell[0]}/schedule?format=mat").content
    assert scipy.io.loadmat(io.BytesIO(as_mat))["V"].shape[1:3] == (5, 8)
