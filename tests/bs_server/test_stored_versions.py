"""A data folder of every schema version opens whole."""

import json
from contextlib import closing

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests import marks
from tests.servers import ROOT, Server, bearer

VERSIONS = [path.name[:4] for path in ROOT.glob("bs_server/store/migrations/versions/*.py")]


def contains(now, then):
    """Later releases may add fields, but keep those that were there."""
    if isinstance(then, dict):
        return all(contains(now[key], value) for key, value in then.items())
    if isinstance(then, list):
        return all(contains(*pair) for pair in zip(now, then, strict=True))
    return now == then


@pytest.mark.parametrize("version", VERSIONS)
@marks.no_array
@marks.poor_model
def test_a_stored_folder_opens_whole(version, tmp_path):
    stored = ROOT / "tests/stored" / version
    expected = json.loads((stored / "expected.json").read_text())
    with closing(Server(tmp_path, stored / "data")) as server:
        operator = server.operator
        for kind, records in expected["records"].items():
            assert contains(operator.list(kind), records)
        for terminal in expected["attached"]:
            precoder = operator.precoder(terminal["id"])
            covariance = np.array(terminal["covariance"]).view(complex)
            assert_allclose(np.ravel(precoder @ precoder.conj().T), covariance, atol=1e-6)
            assert operator.gmm(terminal["model"]).bits == 2
            assert server.report(terminal, b"\x01").status_code == 204
        assert operator.joint_precoders("main", [terminal["id"]])[1] > 0
        key = bearer(expected["attach_key"])
        assert server.http.post("/v1/cells/main/terminals", headers=key).status_code == 201
        assert operator.fit(operator.list("datasets")[0]["id"], bits=1)["status"] == "ready"
