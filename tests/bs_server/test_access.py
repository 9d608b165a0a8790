import json
import shutil
import ssl
import stat
import subprocess

import httpx
import pytest

from mt_client import Operator, Terminal, UnreachableError
from tests.servers import TOKEN, bearer, gmmfb, refusal

EVERYONE = {"nobody", "wrong", "key", "other key", "terminal", "neighbour", "foreigner"}
# Who gets in beside the operator. A route that is not listed is the operator's alone.
OPEN_TO = {
    "get /healthz": EVERYONE,
    "post /v1/cells/{cell}/terminals": {"key"},
    "get /v1/models/{model}/gmm": {"terminal", "neighbour"},
    "get /v1/models/{model}/refinement": {"terminal", "neighbour"},
    "post /v1/terminals/{terminal}/feedback": {"terminal"},
    "get /v1/terminals/{terminal}": {"terminal"},
    "patch /v1/terminals/{terminal}": {"terminal"},
    "delete /v1/terminals/{terminal}": {"terminal"},
}


@pytest.mark.slow
def test_every_route_with_every_credential(start, stock):
    server = start()
    other_key = server.operator.activate("other", stock.tuned)["attach_key"]
    paths = server.http.get("/openapi.json").json()["paths"]
    routes = sorted((f"{method} {path}" for path in paths for method in paths[path]), reverse=True)
    assert set(OPEN_TO) < set(routes)
    secrets = {"nobody": None, "wrong": "x" * 48, "key": stock.attach_key, "other key": other_key}
    secrets |= {"neighbour": server.attach()["token"], "foreigner": server.attach("other")["token"]}
    with httpx.Client(base_url=server.url, timeout=90, trust_env=False) as http:
        for route in routes:
            for name in [*sorted(EVERYONE), "operator"]:
                terminal = server.attach()
                secret = (secrets | {"terminal": terminal["token"], "operator": TOKEN})[name]
                names = {"cell": "main", "model": stock.gmm, "dataset": stock.dataset}
                method, path = route.format(terminal=terminal["id"], **names).split()
                headers = bearer(secret) if secret else {}
                status = http.request(method, path, content=b"{}", headers=headers).status_code
                if name == "operator" or name in OPEN_TO.get(route, ()):
                    unrefined = route.endswith("refinement") and status == 404
                    assert unrefined or status in (200, 201, 204, 409, 422), (route, name)
                else:
                    assert status == (401 if name in ("nobody", "wrong") else 403), (route, name)


def test_tokens_are_neither_stored_nor_logged(server):
    token = server.attach()["token"]
    stored = b"".join(path.read_bytes() for path in [server.log, *server.data.glob("station.*")])
    assert b"CREATE TABLE terminals" in stored
    assert token.encode() not in stored
    assert TOKEN.encode() not in stored


def test_a_rotated_key_no_longer_attaches(server, stock):
    old = server.operator.activate("rotating", stock.gmm)["attach_key"]
    assert server.operator.activate("rotating", stock.tuned)["attach_key"] == old
    new = server.operator.activate("rotating", stock.gmm, rotate_key=True)["attach_key"]
    refusal(server.http.post("/v1/cells/rotating/terminals", headers=bearer(old)), 401)
    assert server.http.post("/v1/cells/rotating/terminals", headers=bearer(new)).status_code == 201


def test_an_open_server_refuses_foreign_pages_and_keeps_terminals_out(start, stock):
    server = start(token=None)
    for headers in ({"Host": "example.com"}, {"Origin": "http://example.com"}, {"Origin": "null"}):
        assert "foreign" in refusal(server.http.get("/v1/models", headers=headers), 403)
    for headers in ({"Host": f"localhost:{server.port}"}, {"Origin": server.url}):
        assert server.http.get("/v1/models", headers=headers).status_code == 200
    terminal = server.attach()
    refusal(
        server.http.get(f"/v1/models/{stock.gmm}/codebook", headers=bearer(terminal["token"])), 403
    )
    refusal(server.report(terminal | {"token": "wrong"}, b"\x01"), 401)


def test_beyond_loopback_a_token_is_made_and_kept(start):
    server = start("--host", "0.0.0.0", token=None)
    path = server.data / "token"
    token = path.read_text().strip()
    assert stat.S_IMODE(path.stat().st_mode) == 0o600
    assert str(path) in server.log.read_text()
    assert token not in server.log.read_text()
    server.restart()
    refusal(server.http.get("/v1/models"), 401)
    assert server.http.get("/v1/models", headers=bearer(token)).status_code == 200


def test_names_never_become_paths(start, stock, uplink_file):
    server = start()
    for name in ("%2E%2E", "a%5Cb", "%00", "a" * 65):
        refusal(server.http.put(f"/v1/cells/{name}", json={"model": stock.gmm}), 422)
    answer = server.http.post("/v1/datasets?name=../../escaped", content=uplink_file.read_bytes())
    assert answer.json()["name"] == "../../escaped"
    assert f"datasets/{answer.json()['id']}.npy" in server.files()
    assert not list(server.data.parents[1].rglob("*escaped*"))


@pytest.mark.skipif(not shutil.which("openssl"), reason="openssl is not installed")
def test_tls(start, stock, tmp_path):
    key, certificate = str(tmp_path / "key.pem"), str(tmp_path / "certificate.pem")
    command = "openssl req -x509 -newkey rsa:2048 -nodes -days 1 -subj /CN=test"
    command += " -addext subjectAltName=IP:127.0.0.1"
    subprocess.run([*command.split(), "-keyout", key, "-out", certificate], check=True)
    url = start("--tls-cert", certificate, "--tls-key", key).url
    assert url.startswith("https://")
    with Terminal(url, "main", 0, stock.attach_key, ca_file=certificate) as terminal:
        assert terminal.state()["model"] == stock.gmm
    with pytest.raises(UnreachableError, match="GMMFB_CA_FILE"), Operator(url, TOKEN) as operator:
        operator.list("cells")
    listed = gmmfb(
        "list", "cells", "--json", GMMFB_URL=url, GMMFB_TOKEN=TOKEN, GMMFB_CA_FILE=certificate
    )
    assert json.loads(listed.stdout)[0]["name"] == "main"


@pytest.mark.skipif(not shutil.which("openssl"), reason="openssl is not installed")
def test_an_authority_without_key_usage_under_strict_checks(start, tmp_path):
    (tmp_path / "names").write_text("subjectAltName=IP:127.0.0.1")
    new = "openssl req -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes"
    for command in (
        f"{new} -x509 -days 1 -subj /CN=authority -keyout ca.key -out ca.pem",
        f"{new} -subj /CN=station -keyout key.pem -out request.pem",
        "openssl x509 -req -in request.pem -CA ca.pem -CAkey ca.key -extfile names -out cert.pem",
    ):
        subprocess.run(command.split(), cwd=tmp_path, check=True, capture_output=True)
    url = start(
        "--tls-cert", str(tmp_path / "cert.pem"), "--tls-key", str(tmp_path / "key.pem")
    ).url
    with Operator(url, TOKEN, ca_file=str(tmp_path / "ca.pem")) as operator:
        operator._connection._trust.verify_flags |= ssl.VERIFY_X509_STRICT  # Python 3.13's default.
        with pytest.raises(UnreachableError, match="keyUsage=critical"):
            operator.list("cells")
