"""The Compose file: its defaults anywhere, and a live cell where there is a Docker engine."""

import os
import re
import secrets
import shutil
import subprocess

import pytest
import yaml

from bs_server.settings import Settings
from mt_client import Operator, RefusedError
from tests.servers import ROOT, eventually, free_port

COMPOSE = ["docker-compose"] if shutil.which("docker-compose") else ["docker", "compose"]


def test_the_defaults_expose_nothing_and_build_once():
    services = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"].values()
    [published] = [port for one in services for port in one.get("ports", [])]
    assert published.startswith("127.0.0.1:")
    assert not any("GMMFB_TOKEN" in one.get("environment", {}) for one in services)
    assert (sum("build" in one for one in services), len({one["image"] for one in services})) == (
        1,
        1,
    )
    assert re.search(r"^USER (?!root)", (ROOT / "Dockerfile").read_text(), re.MULTILINE)


def test_services_restart_get_the_limits_and_ask_no_registry():
    services = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]
    for one in services.values():
        assert one["restart"].startswith(("unless-stopped", "on-failure"))
        assert one["pull_policy"] == ("build" if "build" in one else "never")
    limits = {f"GMMFB_{name.upper()}" for name in Settings.model_fields if name.startswith("max_")}
    assert limits <= services["base-station"]["environment"].keys()
    assert "--memory-limit" in services["worker"]["command"]


@pytest.mark.compose
@pytest.mark.parametrize("cluster", [False, True], ids=["local", "dask"])
def test_compose_up_gives_a_live_cell(cluster):
    port, project = free_port(), f"gmmfb-test-{secrets.token_hex(3)}"
    small = {"PORT": port, "SETUP_SAMPLES": 600, "FLEET_TERMINALS": 5, "FLEET_DURATION": 4}
    small["SCHEDULER"] = "tcp://scheduler:8786" * cluster
    variables = os.environ | {f"GMMFB_{name}": str(value) for name, value in small.items()}

    def compose(*arguments):
        command = [*COMPOSE, "-p", project, *["--profile", "cluster"] * cluster, *arguments]
        return subprocess.check_output(command, cwd=ROOT, env=variables, text=True)

    try:
        compose("up", "--detach", "--scale", "fleet=2")
        token = compose("exec", "-T", "base-station", "cat", "/secrets/token").strip()
        with Operator(f"http://127.0.0.1:{port}", token, retry_seconds=60) as operator:

            def reports():
                return sum(cell["reports"] for cell in operator.list("cells"))

            eventually(lambda: reports() == 2 * 5 * 4, seconds=600)
            assert ("fits run on Dask" in compose("logs", "base-station")) == cluster
            assert operator.list("models")[0]["description"]["scheme"] == "gmm"
            assert "error:" not in compose("logs", "base-station")
            compose("restart", "base-station")
            assert "exists" in compose("run", "--rm", "-T", "setup")
            assert (reports(), len(operator.list("models"))) == (40, 1)
    finally:
        print(compose("logs", "--no-color"))
        compose("down", "--volumes")


@pytest.mark.compose
def test_the_5g_preset_schedules_its_cell():
    port, project = free_port(), f"gmmfb-test-{secrets.token_hex(3)}"
    variables = os.environ | {"GMMFB_PORT": str(port), "GMMFB_PRESET": "5g", "GMMFB_MAX_BITS": "7"}

    def compose(*arguments):
        command = [*COMPOSE, "-p", project, *arguments]
        return subprocess.check_output(command, cwd=ROOT, env=variables, text=True)

    try:
        compose("up", "--detach")
        token = compose("exec", "-T", "base-station", "cat", "/secrets/token").strip()
        with Operator(f"http://127.0.0.1:{port}", token, retry_seconds=60) as operator:

            def delivered():
                means = [cell["recent"] or {} for cell in operator.list("cells")]
                return any((one.get("delivered_sum_rate") or 0) > 5 for one in means)

            eventually(delivered, seconds=900)
            with pytest.raises(RefusedError, match="7"):
                operator.fit(operator.list("datasets")[0]["id"], bits=8)
    finally:
        print(compose("logs", "--no-color"))
        compose("down", "--volumes")
