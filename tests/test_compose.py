"""The image and the Compose file, without a container engine."""

import json
import os
import re
import shutil
import subprocess
import sys

import pytest
import yaml

from mt_client import Operator
from tests.servers import ROOT, eventually, free_port

pytestmark = pytest.mark.skipif(not shutil.which("docker-compose"), reason="needs docker-compose")


def services(**variables):
    command = ["docker-compose", "--profile", "cluster", "config"]
    resolved = subprocess.check_output(command, cwd=ROOT, env=os.environ | variables)
    return yaml.safe_load(resolved)["services"]


@pytest.fixture(scope="module")
def image(tmp_path_factory):
    """The folder of commands that the Dockerfile's first stage installs, in a clean copy."""
    root = tmp_path_factory.mktemp("image")
    source = root / "src"
    source.mkdir()
    for line in (ROOT / "Dockerfile").read_text().split("\nFROM ")[0].splitlines():
        instruction, _, rest = line.partition(" ")
        if instruction == "COPY":
            *names, target = rest.split()
            for name in names:
                if (ROOT / name).is_dir():
                    shutil.copytree(ROOT / name, source / target)
                else:
                    shutil.copy(ROOT / name, source / target)
        elif instruction == "RUN":
            step = rest.replace("/opt/", f"{root}/").replace("python ", f"{sys.executable} ")
            # Byte code is made on first use instead; compiling all of it would triple the time.
            subprocess.run(
                step, shell=True, check=True, cwd=source, env=os.environ | {"PIP_NO_COMPILE": "0"}
            )
    shutil.rmtree(source)
    return root / "venv/bin"


def test_the_defaults_expose_nothing():
    found = services()
    published = [port for one in found.values() for port in one.get("ports", [])]
    assert len(published) == 1
    assert "127.0.0.1" in str(published[0])
    assert not any("GMMFB_TOKEN" in one.get("environment", {}) for one in found.values())
    assert re.search(r"^USER (?!root)", (ROOT / "Dockerfile").read_text(), re.MULTILINE)


def test_every_service_runs_with_its_real_command(image, tmp_path):
    web, dask = free_port(), free_port()
    small = {
        "GMMFB_SETUP_SAMPLES": "300",
        "GMMFB_FLEET_TERMINALS": "5",
        "GMMFB_FLEET_DURATION": "2",
    }
    text = json.dumps(services(GMMFB_SCHEDULER="tcp://scheduler:8786", **small))
    # What the engine would provide: host names, ports of their own, and volumes.
    local = {"//base-station": "//127.0.0.1", "//scheduler": "//127.0.0.1", "0.0.0.0": "127.0.0.1"}
    local |= {"8000": str(web), "8786": str(dask), '"/data': '"data', '"/secrets': '"secrets'}
    found = json.loads(re.sub("|".join(map(re.escape, local)), lambda at: local[at[0]], text))
    processes = {}

    def launch(name, service, command=None):
        variables = {"PATH": str(image)} | found[service].get("environment", {})
        with (tmp_path / f"{name}.log").open("w") as log:
            processes[name] = subprocess.Popen(
                command or found[service]["command"],
                cwd=tmp_path,
                env=variables,
                stdout=log,
                stderr=log,
            )
        return processes[name]

    def logged(name):
        return (tmp_path / f"{name}.log").read_text()

    try:
        launch("scheduler", "scheduler")
        eventually(lambda: "Scheduler at" in logged("scheduler"))
        for name in ("worker", "base-station"):
            launch(name, name)
        check = found["base-station"]["healthcheck"]["test"][1:]
        eventually(lambda: launch("health", "base-station", check).wait() == 0)
        assert f"http://127.0.0.1:{web}/" in logged("base-station")
        jobs = {"setup": "setup", "fleet-1": "fleet", "fleet-2": "fleet"}
        for name, service in jobs.items():
            launch(name, service)
        for name in jobs:
            assert processes[name].wait(300) == 0, logged(name)
        assert launch("again", "setup").wait() == 0
        token = (tmp_path / "secrets/token").read_text().strip()
        with Operator(f"http://127.0.0.1:{web}", token) as operator:
            assert operator.get("cells", "default")["reports"] == 2 * 5 * 2
            assert len(operator.list("models")) == 1
    finally:
        for process in reversed(processes.values()):
            process.terminate()
            process.wait()
