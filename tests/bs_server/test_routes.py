"""The contract, as a program that knows nothing of this package uses it."""

import io
import re
from urllib.parse import urljoin

import msgpack
import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose
from prometheus_client.parser import text_string_to_metric_families

from bs_server import joint_precoders
from common import dft_pilots, pack_gmm, unpack_gmm
from tests import marks
from tests.servers import ARRAY, SLOW_FIT, bearer, eventually, refusal


def array_of(content):
    fields = msgpack.unpackb(content)
    return np.frombuffer(fields["data"], fields["dtype"]).reshape(fields["shape"])


def codebook(server, model):
    return np.load(io.BytesIO(server.http.get(f"/v1/models/{model}/codebook").content))


def test_from_upload_to_precoder_on_an_open_server(start, uplink_file):
    server = start(empty=True, token=None)
    http = server.http
    assert http.get("/healthz").status_code == 200
    dataset = http.post("/v1/datasets", content=uplink_file.read_bytes())
    assert dataset.status_code == 201
    reading = {"samples": 2000, "n_rx": 2, "n_tx": 8, "axes": "sample,mt,bs", "warnings": []}
    assert reading.items() <= dataset.json().items()

    request = {"dataset": dataset.json()["id"], "bits": 9, "pilots": 3, "snr_db": 5}
    accepted = http.post("/v1/models", json=request)
    assert (accepted.status_code, accepted.json()["status"]) == (202, "queued")
    model = accepted.json()["id"]
    assert "not ready" in refusal(http.put("/v1/cells/a", json={"model": model}), 409)
    eventually(lambda: http.get(f"/v1/models/{model}").json()["status"] == "ready")
    assert http.put("/v1/cells/a", json={"model": model}).json()["model"] == model

    terminal = server.attach("a", 5)
    assert server.report(terminal, b"\x01\x02").status_code == 204
    state = http.get(f"/v1/terminals/{terminal['id']}").json()
    assert (state["model"], state["index"], state["reports"]) == (model, 258, 1)
    factor = array_of(http.get(f"/v1/terminals/{terminal['id']}/precoder").content)
    assert_allclose(factor @ factor.conj().T, codebook(server, model)["Q"][0, 258], atol=1e-6)


def test_the_service_and_the_library_fit_the_same_model(server, stock, model):
    answer = server.http.get(f"/v1/models/{stock.gmm}/gmm")
    served = msgpack.unpackb(answer.content)
    assert served | {"model": ""} == msgpack.unpackb(pack_gmm(model.gmm))
    assert served["model"] == stock.gmm
    assert server.operator.get("models", stock.gmm)["description"]["download_bytes"] == len(
        answer.content
    )
    again = server.http.get(answer.url, headers={"If-None-Match": answer.headers["etag"]})
    assert (again.status_code, again.content) == (304, b"")


def test_the_codebook_exports_for_numpy_and_matlab(server, stock):
    arrays = codebook(server, stock.gmm)
    assert arrays["Q"].shape == (2, 16, 8, 8)
    assert arrays["snr_db"].tolist() == [0, 10]
    assert_allclose(np.trace(arrays["Q"], axis1=2, axis2=3), 1, rtol=1e-5)
    assert_allclose(arrays["pilots"], dft_pilots(ARRAY, 4), atol=1e-6)
    content = server.http.get(f"/v1/models/{stock.gmm}/codebook?format=mat").content
    assert (scipy.io.loadmat(io.BytesIO(content))["Q"] == arrays["Q"]).all()


def test_the_precoder_follows_index_and_snr(server, model):
    terminal = server.attach(snr_db=2)
    assert_allclose(server.operator.precoder(terminal["id"]), model.precoder(None, 0))
    server.report(terminal, b"\x05")
    assert_allclose(server.operator.precoder(terminal["id"]), model.precoder(5, 0))
    server.http.patch(f"/v1/terminals/{terminal['id']}", json={"snr_db": 8})
    assert_allclose(server.operator.precoder(terminal["id"]), model.precoder(5, 10))


@pytest.mark.parametrize(
    ("body", "message"),
    [
        (b"\x10", "send 0 to 15"),
        (b"", "exactly 1"),
        (b"12", "not as text"),
        (bytes(9999), "exactly 1"),
    ],
    ids=["range", "empty", "text", "long"],
)
def test_a_wrong_report_is_not_recorded(server, body, message):
    terminal = server.attach()
    assert message in refusal(server.report(terminal, body), 422)
    assert server.operator.get("terminals", terminal["id"])["reports"] == 0


@pytest.mark.parametrize(
    ("fields", "status", "message"),
    [
        ({"array": [3, 3]}, 422, "multiply to 8"),
        ({"pilots": 9}, 422, "1 to 8 pilots"),
        ({"bits": 11}, 422, "2000 samples are too few for 2048"),
        ({"bits": 13}, 422, "GMMFB_MAX_BITS"),
        ({"bit": 3}, 422, "bit: Extra inputs"),
        ({"pilot_matrix": {"real": [[1]], "imag": [[1, 2]]}}, 422, "ragged"),
        ({"dataset": "none"}, 404, "no dataset 'none'"),
    ],
)
def test_a_wrong_fit_is_not_queued(server, stock, fields, status, message):
    before = server.operator.list("models")
    answer = server.http.post("/v1/models", json={"dataset": stock.dataset} | fields)
    assert message in refusal(answer, status)
    assert server.operator.list("models") == before


@marks.no_array
@marks.poor_model
def test_own_pilots_and_the_estimation_snr_reach_the_fit(start, uplink_file, model):
    operator, own = start(empty=True).operator, dft_pilots(ARRAY, 4) * 1j
    dataset = operator.upload(uplink_file, estimation_snr_db=10)["id"]
    gmm = operator.gmm(operator.fit(dataset, bits=4, pilots=3 * own)["id"])
    assert_allclose(gmm.pilots, own, atol=1e-6)
    lowest = [
        np.linalg.eigvalsh(one.mixture.tx_covariances).min(axis=1).mean()
        for one in (gmm, model.gmm)
    ]
    assert lowest[0] < lowest[1]


def test_a_wrong_upload_leaves_nothing(server, uplink_file):
    before, content = server.files(), uplink_file.read_bytes()
    assert "cut short" in refusal(server.http.post("/v1/datasets", content=content[:999]), 422)
    answer = server.http.post("/v1/datasets?axes=sample,bs", content=content)
    assert "(2000, 2, 8)" in refusal(answer, 422)
    assert "--data-binary" in refusal(server.http.post("/v1/datasets", files={"f": content}), 422)
    assert server.files() == before


def test_limits_refuse_and_name_their_setting(start, stock, uplink_file):
    limits = {"max_upload_bytes": "300000", "max_decoded_bytes": "200000", "max_queued_fits": "1"}
    server, content = start(max_terminals="1", **limits), uplink_file.read_bytes()
    http, before = server.http, server.files()
    for body in (content * 2, iter([content, content])):
        assert "GMMFB_MAX_UPLOAD_BYTES" in refusal(http.post("/v1/datasets", content=body), 413)
    assert "GMMFB_MAX_DECODED_BYTES" in refusal(http.post("/v1/datasets", content=content), 413)
    assert server.files() == before
    request = {"dataset": stock.dataset, "scheme": "tuned"}
    assert http.post("/v1/models", json=request).status_code == 202
    assert "GMMFB_MAX_QUEUED_FITS" in refusal(http.post("/v1/models", json=request), 429)
    server.attach()
    assert "GMMFB_MAX_TERMINALS" in refusal(http.post("/v1/cells/main/terminals"), 429)


def test_lists_are_paged_oldest_first(server):
    ids = [server.attach()["id"] for _ in range(5)]
    total = server.http.get("/v1/terminals?limit=1").json()["total"]
    page = server.http.get(f"/v1/terminals?offset={total - 4}&limit=3").json()
    assert [item["id"] for item in page["items"]] == ids[1:4]


def test_records_are_deleted_unless_in_use(start, stock):
    server = start()
    terminal, fitting = (
        server.attach(),
        server.operator.fit(stock.dataset, wait=False, **SLOW_FIT)["id"],
    )
    in_use = {f"datasets/{stock.dataset}": "fit", f"models/{fitting}": "cancel"}
    in_use |= {f"models/{stock.gmm}": "cell main", "cells/main": "1 terminal"}
    for path, cause in in_use.items():
        assert cause in refusal(server.http.delete(f"/v1/{path}"), 409)
    server.operator.activate("main", stock.tuned)
    assert "1 terminal" in refusal(server.http.delete(f"/v1/models/{stock.gmm}"), 409)

    server.operator.cancel(fitting)
    for path in (f"terminals/{terminal['id']}", *in_use, f"models/{stock.tuned}"):
        assert server.http.delete(f"/v1/{path}").status_code == 204
        refusal(server.http.get(f"/v1/{path}"), 404)
    assert server.files() == []


def test_a_terminal_stays_pinned_until_it_reports_on_the_new_model(server, stock):
    server.operator.activate("moving", stock.gmm)
    terminal = server.attach("moving")
    server.operator.activate("moving", stock.tuned)
    assert server.report(terminal, b"\x0f").headers["GMMFB-Model"] == stock.tuned
    assert server.operator.get("terminals", terminal["id"])["model"] == stock.gmm
    download = server.http.get(f"/v1/models/{stock.tuned}/gmm", headers=bearer(terminal["token"]))
    assert unpack_gmm(download.content).bits == 3
    refusal(server.report(terminal, b"\x0f", **{"GMMFB-Model": stock.tuned}), 422)
    refusal(server.report(terminal, b"\x01", **{"GMMFB-Model": "other"}), 409)
    server.report(terminal, b"\x07", **{"GMMFB-Model": stock.tuned})
    state = server.operator.get("terminals", terminal["id"])
    assert (state["model"], state["index"], state["reports"]) == (stock.tuned, 7, 2)


def test_joint_precoders_come_from_the_last_indices(server, stock, model):
    server.operator.activate("joint", stock.gmm)
    *terminals, silent = (server.attach("joint", snr_db) for snr_db in (0, 10, 10, 0))
    for terminal, index in zip(terminals, (2, 9, 9), strict=True):
        server.report(terminal, bytes([index]))
    ids = [terminal["id"] for terminal in terminals]
    for method in ("wmmse", "rci"):
        precoders, rate = server.operator.joint_precoders("joint", ids, method)
        expected = joint_precoders(model, [2, 9, 9], [0, 10, 10], method)
        assert_allclose(precoders, expected.precoders, atol=1e-5)
        assert rate == pytest.approx(expected.expected_sum_rate, rel=1e-4)

    def ask(*listed):
        return server.http.post("/v1/cells/joint/precoders", json={"terminals": listed})

    assert "has not reported" in refusal(ask(*ids, silent["id"]), 409)
    assert "listed twice" in refusal(ask(ids[0], ids[0]), 422)
    assert "another cell" in refusal(ask(server.attach()["id"]), 409)
    server.operator.activate("joint", stock.tuned)
    assert "another model" in refusal(ask(*ids), 409)


def test_drift_shows_in_the_cell_the_metrics_and_the_log(server, stock):
    server.operator.activate("crowded", stock.gmm)
    for terminal in [server.attach("crowded") for _ in range(25)] * 8:
        server.report(terminal, b"\x03")
    cell = server.operator.get("cells", "crowded")
    assert (cell["drift"]["state"], cell["index_use"][3]) == ("drifting", 1)
    families = text_string_to_metric_families(server.http.get("/metrics").text)
    own = {s.name: s.value for f in families for s in f.samples if s.labels == {"cell": "crowded"}}
    assert (own["gmmfb_reports_total"], own["gmmfb_terminals"], own["gmmfb_drifting"]) == (
        200,
        25,
        1,
    )
    eventually(lambda: any(event["event"] == "cell drifting" for event in server.events()))


@pytest.mark.parametrize("page", ["/", "/docs"])
def test_pages_need_nothing_from_the_internet(server, page):
    links = re.findall(r'(?:src|href)="(?!data:)([^"]+)"', server.http.get(page).text)
    assert len(links) >= 2
    for link in links:
        assert "//" not in link
        assert server.http.get(urljoin(page, link)).status_code == 200
