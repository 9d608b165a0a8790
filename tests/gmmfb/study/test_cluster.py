"""Studies and fits on a real Dask scheduler with two workers, all on loopback."""

import json
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest
from distributed import Client

from common import ClusterError, pack_gmm
from gmmfb import run_study
from tests.servers import ARRAY, ROOT, SLOW_FIT, eventually, free_port, gmmfb

pytestmark = pytest.mark.slow
STUDY = {
    "channels": {"array": "4x2", "rx": 2, "train_samples": 1500, "eval_samples": 300},
    "methods": ["gmm-pgd-y", "lloyd-pgd-gmm", "tuned"],
    "snr_db": [0, 10],
    "bits": 3,
}


@pytest.fixture
def cluster(tmp_path):
    port, processes = free_port(), []
    address, local = f"tcp://127.0.0.1:{port}", ["--host", "127.0.0.1", "--no-dashboard"]
    local += ["--dashboard-address", "127.0.0.1:0"]
    worker = ["worker", address, "--nthreads", "1", "--no-nanny"]
    for number, role in enumerate((["scheduler", "--port", str(port)], worker, worker)):
        (home := tmp_path / f"node-{number}").mkdir()
        command = [sys.executable, "-m", "dask", *role, *local]
        processes.append(subprocess.Popen(command, cwd=home, stderr=subprocess.DEVNULL))
    try:
        with Client(address, timeout=90, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=90)
            yield SimpleNamespace(address=address, workers=processes[1:], client=client)
    finally:
        for process in processes:
            process.kill()
            process.wait()


def test_a_study_that_loses_a_worker_gives_the_local_results(cluster, tmp_path):
    killed = []

    def kill_one(share):
        if 0 < share < 1 and not killed:
            cluster.workers[0].kill()
            killed.append(share)

    remote = run_study(STUDY, tmp_path / "remote", scheduler=cluster.address, progress=kill_one)
    assert killed
    assert len(cluster.client.nthreads()) == 1
    assert remote == run_study(STUDY, tmp_path / "local")


def test_the_servers_fits_run_and_stop_on_the_cluster(cluster, start, stock):
    def busy():
        return any(cluster.client.run(lambda dask_worker: len(dask_worker.active_threads)).values())

    server = start("--scheduler", cluster.address)
    slow = server.running_fit(stock.dataset, **SLOW_FIT)
    assert busy()
    server.operator.cancel(slow)
    eventually(lambda: not busy())

    fitted = server.operator.fit(stock.dataset, bits=4, pilots=4, snr_db=[0, 10], array=ARRAY)
    remote, local = (server.operator.gmm(model) for model in (fitted["id"], stock.gmm))
    assert len(pack_gmm(remote)) == len(pack_gmm(local))
    assert np.array_equal(remote.mixture.tx_covariances, local.mixture.tx_covariances)


def test_an_unreachable_scheduler_is_named(tmp_path):
    address = f"tcp://127.0.0.1:{free_port()}"
    with pytest.raises(ClusterError, match=f"cannot reach a Dask scheduler at {address}"):
        run_study(STUDY, tmp_path, scheduler=address)
    done = gmmfb("serve", "--port", 0, "--scheduler", address, status=1, cwd=tmp_path)
    assert "leave out --scheduler" in done.stderr


def test_a_killed_client_leaves_no_data(cluster):
    def held():
        names = cluster.client.run(lambda dask_worker: list(dask_worker.plugins)).values()
        return [name for own in names for name in own if name.startswith("gmmfb")]

    code = "import sys; from bs_server.cluster import DaskExecutor as Executor; "
    code += "(pool := Executor(sys.argv[1])).share(bytes(10**6)); input()"
    with subprocess.Popen(
        [sys.executable, "-c", code, cluster.address], stdin=subprocess.PIPE
    ) as client:
        eventually(held)
        client.kill()
    eventually(lambda: not held())


def test_a_scheme_from_a_file_runs_on_the_cluster(cluster):
    flags = ["compare", "--array", "4x2", "--rx", 2, "--train-samples", 400, "--eval-samples", 40]
    flags += ["--plugin", ROOT / "examples/pca.py", "--methods", "pca", "--json"]
    here = json.loads(gmmfb(*flags).stdout)
    assert json.loads(gmmfb(*flags, "--scheduler", cluster.address).stdout) == here


def test_a_scheme_that_cannot_travel_runs_beside_a_cluster(cluster, tmp_path):
    (tmp_path / "ports.py").write_text("BEST = 3")
    (tmp_path / "mine.py").write_text(
        """
import threading, numpy, gmmfb, ports
class Plain(gmmfb.Scheme):
    name = "plain"
    def encode(self, channel): return "1"
    def decode(self, body): return numpy.eye(8)[None, :, ports.BEST, None]
class Locked(Plain):
    name = "locked"
    def fit(self, training): self.lock = threading.Lock()
"""
    )
    flags = ["--plugin", tmp_path / "mine.py", "--methods", "plain,locked", "--array", "4x2"]
    flags += ["--train-samples", 50, "--eval-samples", 9, "--json"]
    rows = json.loads(gmmfb("compare", *flags, "--scheduler", cluster.address).stdout)
    assert rows["plain"]["sgcs"] == rows["locked"]["sgcs"] > 0
