"""`python -m tests.stored.make 0002` stores a small data folder of a new schema version."""

import json
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np

from common import generate_channels
from tests.servers import Server


def main(version):
    target = Path(__file__).parent / version
    target.mkdir()
    with tempfile.TemporaryDirectory() as scratch:
        server, upload = Server(Path(scratch), None), Path(scratch) / "uplink.npy"
        operator = server.operator
        layout = {"array": (2, 1, 2), "n_rx": 2, "subbands": 3}
        np.save(upload, generate_channels(40, np.random.default_rng(0), **layout).uplink)
        dataset, terminals = operator.upload(upload, axes="sample,subcarrier,mt,bs")["id"], []
        for scheme in ("gmm", "tuned"):
            refine = "single-user" if scheme == "tuned" else None
            settings = {
                "scheme": scheme,
                "bits": 2,
                "pilots": 2,
                "snr_db": [0, 10],
                "refine": refine,
            }
            model = operator.fit(dataset, **settings)["id"]
            operator.activate("main", model)
            terminals.append(terminal := server.attach(snr_db=10))
            server.report(terminal, b"\x02" + b"refined" * bool(refine))
            precoder = operator.precoder(terminal["id"])
            terminal["covariance"] = np.ravel(precoder @ precoder.conj().T).view("f4").tolist()
        attached = server.http.post("/v1/cells/main/terminals", json={"differential": True})
        terminals.append(terminal := attached.json())
        for body in (b"\x01\x07\x10fresh", b"\x02\x08\x80change"):
            server.report(terminal, body)
        server.report(terminal, b"\x03\x20\x80broken")
        precoder = operator.precoder(terminal["id"])
        terminal["covariance"] = np.ravel(precoder @ precoder.conj().T).view("f4").tolist()
        operator.cancel(operator.fit(dataset, bits=2, wait=False)["id"])
        kinds = ("datasets", "models", "terminals")
        expected = {"records": {kind: operator.list(kind) for kind in kinds}, "attached": terminals}
        expected["attach_key"] = operator.get("cells", "main")["attach_key"]
        server.close()
        shutil.copytree(server.data, target / "data", ignore=shutil.ignore_patterns("lock"))
    (target / "expected.json").write_text(json.dumps(expected) + "\n")


if __name__ == "__main__":
    main(sys.argv[1])
