import subprocess
import sys
from pathlib import Path

import pytest

from tests.servers import TOKEN


@pytest.mark.slow
def test_schemathesis_finds_no_server_error(start, stock, tmp_path):
    server = start(max_queued_fits="2")
    terminal = server.attach()
    server.report(terminal, b"\x01")
    # Real ids take the requests past the 404s. Deletions get made-up ones, to keep these alive.
    known = {
        "model": stock.gmm,
        "dataset": stock.dataset,
        "terminal": terminal["id"],
        "cell": "main",
    }
    parameters = ", ".join(f'"path.{name}" = "{value}"' for name, value in known.items())
    (tmp_path / "schemathesis.toml").write_text(
        f'[[operations]]\nexclude-method = "DELETE"\nparameters = {{ {parameters} }}\n'
    )
    command = [Path(sys.executable).with_name("schemathesis"), "run", f"{server.url}/openapi.json"]
    command += ["--header", f"Authorization: Bearer {TOKEN}", "--checks", "not_a_server_error"]
    command += ["--seed", "1", "--max-examples", "15", "--phases", "coverage,fuzzing"]
    command += ["--request-timeout", "90", "--generation-database", "none"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    metrics = server.http.get("/metrics").text
    assert 'route="/v1/models/{model}/beams",status="200"' in metrics
    assert 'status="5' not in metrics
