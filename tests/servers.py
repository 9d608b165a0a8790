"""Real base stations and commands in child processes, on loopback."""

import json
import os
import shutil
import socket
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path

import httpx
import psutil
import pytest

from gmmfb.local_server import start_server, stop_server
from mt_client import Operator

ARRAY, WIDE_ARRAY = (4, 2), (4, 1, 2)
TOKEN = "operator-token-of-the-tests"
ROOT = Path(__file__).parents[1]
SLOW_FIT = {"scheme": "tuned", "bits": 10, "snr_db": list(range(16))}
linux_only = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux")


def eventually(condition, seconds=90):
    """The first truthy result of `condition()`. The limit only keeps a failure from hanging."""
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.05)
    return result


def has_ended(process):
    return not process.is_running() or process.status() == psutil.STATUS_ZOMBIE


def bearer(secret):
    return {"Authorization": f"Bearer {secret}"}


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def gmmfb(*arguments, status=0, cwd=None, **variables):
    """Run the command line, and check its exit status."""
    command = [sys.executable, "-m", "gmmfb", *map(str, arguments)]
    environment = os.environ | variables
    done = subprocess.run(command, capture_output=True, text=True, cwd=cwd, env=environment)
    assert done.returncode == status, done.stderr
    assert "Traceback" not in done.stderr
    return done


def refusal(response, status):
    """The `detail` of an answer that must be a problem with this status."""
    assert response.status_code == status, response.text
    assert response.headers["content-type"] == "application/problem+json"
    assert response.json()["status"] == status
    return response.json()["detail"]


class Server:
    """`gmmfb serve` on a copy of `stock`. `http` and `operator` hold the operator's token."""

    def __init__(self, folder, stock, *flags, token=TOKEN, **settings):
        folder.mkdir(exist_ok=True)
        self.data, self.log = folder / "data", folder / "log"
        if stock:
            shutil.copytree(stock, self.data)
        self._flags, self._settings = flags, settings | ({"token": token} if token else {})
        self.process, self.url = start_server(self.data, self.log, *flags, **self._settings)
        self.port = httpx.URL(self.url).port
        self.operator = Operator(self.url, token)
        headers = bearer(token) if token else {}
        self.http = httpx.Client(base_url=self.url, headers=headers, timeout=90, trust_env=False)

    def kill(self):
        self.process.kill()
        self.process.wait()
        self.process.stdin.close()

    def restart(self):
        """Start again on the same port, after `kill -9` if it is still running."""
        self.kill()
        flags = (*self._flags, "--port", str(self.port))
        self.process, _ = start_server(self.data, self.log, *flags, **self._settings)

    def close(self):
        self.http.close()
        self.operator.close()
        stop_server(self.process)

    def events(self):
        return [json.loads(line) for line in self.log.read_text().splitlines()]

    def files(self):
        return sorted(str(path.relative_to(self.data)) for path in self.data.glob("*/*"))

    def workers(self):
        children = psutil.Process(self.process.pid).children()
        return [child for child in children if "spawn_main" in " ".join(child.cmdline())]

    def attach(self, cell="main", snr_db=0):
        answer = self.http.post(f"/v1/cells/{cell}/terminals", json={"snr_db": snr_db})
        return answer.raise_for_status().json()

    def report(self, terminal, body, **headers):
        path = f"/v1/terminals/{terminal['id']}/feedback"
        return self.http.post(path, content=body, headers=bearer(terminal["token"]) | headers)

    def running_fit(self, dataset, **settings):
        """The id of a fit whose process is at work."""
        model = self.operator.fit(dataset, wait=False, **settings)["id"]
        eventually(lambda: self.operator.get("models", model)["progress"] > 0)
        return model


@dataclass(frozen=True)
class Stock:
    """A data folder with a dataset, a model of each scheme, and cell `main` on the `gmm` one."""

    folder: Path
    dataset: str
    gmm: str
    tuned: str
    attach_key: str

    @classmethod
    def build(cls, folder, channel_file):
        server = Server(folder, None)
        try:
            operator = server.operator
            dataset = operator.upload(channel_file)["id"]
            gmm = operator.fit(dataset, bits=4, pilots=4, snr_db=[0, 10], array=ARRAY)["id"]
            tuned = operator.fit(dataset, scheme="tuned", bits=3, pilots=2, array=ARRAY)["id"]
            key = operator.activate("main", gmm)["attach_key"]
        finally:
            server.close()
        return cls(server.data, dataset, gmm, tuned, key)
