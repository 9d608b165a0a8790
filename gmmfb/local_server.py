"""A real base station in a child process, on a free loopback port."""

import json
import os
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from common.errors import GmmFeedbackError

_START_SECONDS = 60
_STOP_SECONDS = 15
_POLL_SECONDS = 0.05
_LOG_TAIL = 2000  # Characters of the log that an error shows.


def start_server(
    data_dir: Path, log: Path, *flags: str, **settings: str
) -> tuple["subprocess.Popen[bytes]", str]:
    """Start `gmmfb serve` and return its process and URL. `settings` are `GMMFB_` variables.

    Of the caller's own `GMMFB_` variables, only the limits and the thread count are passed on. The
    server ends with the caller, even if that is killed.
    """
    inherited = {
        name: value
        for name, value in os.environ.items()
        if not name.startswith("GMMFB_") or name.startswith(("GMMFB_MAX_", "GMMFB_THREADS"))
    }
    settings = {"stop_with_stdin": "1", "warm_start": "0"} | settings
    environment = inherited | {f"GMMFB_{name.upper()}": value for name, value in settings.items()}
    command = [sys.executable, "-P", "-m", "gmmfb", "serve", "--port", "0", "--data-dir", data_dir]
    with log.open("wb") as output:
        process = subprocess.Popen(
            [*map(str, command), *flags], env=environment, stdin=subprocess.PIPE, stderr=output
        )
    deadline = time.monotonic() + _START_SECONDS
    while process.poll() is None and time.monotonic() < deadline:
        for line in log.read_text().splitlines(keepends=True):
            if '"event": "serving"' in line and line.endswith("\n"):
                return process, json.loads(line)["page"].rstrip("/")
        time.sleep(_POLL_SECONDS)
    process.kill()
    process.wait()
    raise GmmFeedbackError(f"the base station did not start: {log.read_text()[-_LOG_TAIL:]}")


def stop_server(process: "subprocess.Popen[bytes]") -> None:
    """Stop a server by closing its input, since Windows has no signal to clean up on."""
    if process.stdin:
        process.stdin.close()
    try:
        process.wait(_STOP_SECONDS)
    except subprocess.TimeoutExpired:
        process.kill()
        process.wait()


@contextmanager
def local_server(folder: Path, **settings: str) -> Iterator[str]:
    """Yield the URL of a base station that keeps its data and its log in `folder`."""
    process, url = start_server(folder / "data", folder / "server.log", **settings)
    try:
        yield url
    finally:
        stop_server(process)
