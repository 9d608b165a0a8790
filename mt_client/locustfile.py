"""Locust users that are terminals, and one that asks for the cell's schedule.

locust -f mt_client/locustfile.py --host http://127.0.0.1:8000 --cell default --attach-key KEY
"""

import contextlib
import re
import threading
import time
from functools import cache
from typing import Any

import httpx
import numpy as np
from locust import User, constant_throughput, events, task
from locust.exception import StopUser
from locust.runners import WorkerRunner

from common import (
    GmmFeedbackError,
    InvalidInputError,
    generate_channels,
    observe,
    read_channels,
    unit_power,
)
from common.channels.grids import as_grid
from common.mimo.antennas import resolve_array
from common.types import Complex
from mt_client import Terminal
from mt_client.connection import segment
from mt_client.lean import LeanConnection

_GENERATED_BANDS = 4000
_TRACK_SLOTS = 20  # Of generated channels, if reports depend on earlier slots.
# Other users run while one generates. Without the lock each would generate channels of its own, and
# that work would show as the base station's latency.
_grid_lock = threading.Lock()


def _add_options(parser: Any) -> None:
    add = parser.add_argument
    add("--cell", default="default", env_var="GMMFB_CELL", help="The cell to attach to")
    add(
        "--attach-key",
        default="",
        env_var="GMMFB_ATTACH_KEY",
        is_secret=True,
        help="The cell's key",
    )
    add("--snr-db", type=float, default=0.0, help="Every terminal's SNR in dB")
    add("--report-rate", type=float, default=1.0, help="Reports a second of each terminal")
    add("--report-bytes", type=int, default=0, help="Send refined reports of this size")
    add("--differential", action="store_true", help="Let each report build on the last")
    add("--report-gain", action="store_true", help="Also send gains, for the scheduler")
    add("--schedule-rate", type=float, default=0.0, help="Slots a second that one user asks for")
    add(
        "--token",
        default="",
        env_var="GMMFB_TOKEN",
        is_secret=True,
        help="The operator's token, for --schedule-rate",
    )
    add("--channels", default="", help="A file of downlink channels; generated if left out")
    add("--array", default="", help="The array of the channels, such as 8x4")
    add("--subbands", type=int, default=0, help="Subbands to generate, or subcarriers to keep")
    for name in ("variable", "axes", "layout"):
        add(f"--{name}", default="", help=f"The {name} of the file in --channels")


def _choose_users(environment: Any, **_: Any) -> None:
    """Leave the scheduling user out unless it is asked for. A worker runs what it is told to."""
    is_wanted = environment.parsed_options and environment.parsed_options.schedule_rate
    if not (is_wanted or isinstance(environment.runner, WorkerRunner)):
        environment.user_classes[:] = set(environment.user_classes) - {ScheduleUser}


events.init_command_line_parser.add_listener(_add_options)
events.init.add_listener(_choose_users)


@cache
def _grid(
    reading: tuple[str, ...], array: str, subbands: int | None, slots: int, n_rx: int, n_tx: int
) -> Complex:
    """Read or generate a downlink grid, once for all users."""
    path, variable, axes, layout = reading
    if path:
        options: dict[str, Any] = {"layout": layout, "subbands": subbands, "array": array}
        return read_channels(path, variable, axes, prefer="H_dl", **options).grid
    pairs = generate_channels(
        _GENERATED_BANDS // slots,
        np.random.default_rng(),
        array=resolve_array(array or ((8, 4) if n_tx == 32 else None), n_tx),
        n_rx=n_rx,
        subbands=subbands or 1,
        slots=slots,
    )
    return as_grid(unit_power(pairs.downlink))


class _Measured(LeanConnection):
    """A connection that enters each request in Locust's statistics, named by its route."""

    def __init__(self, url: str, environment: Any) -> None:
        super().__init__(url, retry_seconds=0)
        self._environment = environment

    def record(self, method: str, name: str, seconds: float, size: int, error: object) -> None:
        self._environment.events.request.fire(
            request_type=method,
            name=name,
            response_time=1e3 * seconds,
            response_length=size,
            exception=error,
        )

    def _send(
        self, method: str, path: str, headers: dict[str, str], **options: Any
    ) -> httpx.Response:
        route = re.sub(r"^/v1/\w+/[^/?]+/?|\?.*", "", path)
        name = {"terminals": "attach", "": "detach" if method == "DELETE" else "state"}.get(
            route, route
        )
        started = time.perf_counter()
        try:
            response = super()._send(method, path, headers, **options)
        except httpx.TransportError as error:
            self.record(method, name, time.perf_counter() - started, 0, error)
            raise
        fault = f"HTTP {response.status_code}: {response.text}" if response.is_error else None
        self.record(method, name, time.perf_counter() - started, len(response.content), fault)
        return response


class TerminalUser(User):
    """Attaches, reports at a steady rate, follows the cell to new models, and detaches."""

    def wait_time(self) -> float:
        """Return the seconds until the next report is due."""
        return float(constant_throughput(self.options.report_rate)(self))

    def _give_up(self, error: GmmFeedbackError) -> None:
        self.link.record("SETUP", "terminal", 0, 0, error)
        raise StopUser from error

    def _take_channels(self) -> None:
        options = self.options
        gmm = self.terminal.gmm
        subbands = options.subbands or None
        if not (subbands or options.channels) and options.report_bytes:
            subbands = self.terminal.subbands
        reading = options.channels, options.variable, options.axes, options.layout
        slots = _TRACK_SLOTS if options.differential else 1
        with _grid_lock:
            self.grid = _grid(reading, options.array, subbands, slots, gmm.n_rx, gmm.n_tx)

    def on_start(self) -> None:
        """Attach, and download the cell's model."""
        self.options: Any = self.environment.parsed_options
        self.rng = np.random.default_rng()
        self.link = _Measured(self.host or "", self.environment)
        self.ahead: list[Complex] = []  # The rest of the track that it is on.
        try:
            self.terminal = Terminal(
                self.link,
                self.options.cell,
                self.options.snr_db,
                self.options.attach_key or None,
                report_bytes=self.options.report_bytes or None,
                report_gain=self.options.report_gain,
                differential=self.options.differential,
            )
            self._take_channels()
        except GmmFeedbackError as error:
            self._give_up(error)
        # Locust starts users in batches. Real terminals do not all report at the same instant.
        time.sleep(self.rng.random() / self.options.report_rate)

    @task
    def report(self) -> None:
        """Observe the next slot of a track, or the first of a new one, and report it."""
        self.ahead = self.ahead or list(self.grid[self.rng.integers(len(self.grid))])
        terminal = self.terminal
        try:
            terminal.report(observe(self.ahead.pop(0), terminal.pilots, terminal.snr_db, self.rng))
        except InvalidInputError as error:  # The channels do not fit the model.
            self._give_up(error)
        except GmmFeedbackError:  # The connection has counted it.
            pass

    def on_stop(self) -> None:
        """Detach."""
        if hasattr(self, "terminal"):
            self.terminal.close()
        self.link.close()


class ScheduleUser(User):
    """Asks for the cell's next slot at a steady rate, as a base station's radio would."""

    fixed_count = 1

    def wait_time(self) -> float:
        """Return the seconds until the next slot is due."""
        return float(constant_throughput(self.options.schedule_rate)(self))

    def on_start(self) -> None:
        """Open a connection."""
        self.options: Any = self.environment.parsed_options
        self.link = _Measured(self.host or "", self.environment)

    @task
    def schedule(self) -> None:
        """Have one slot served."""
        path = f"/v1/cells/{segment(self.options.cell)}/schedule"
        with contextlib.suppress(GmmFeedbackError):  # The connection has counted it.
            self.link.request("POST", path, self.options.token or None, json={})

    def on_stop(self) -> None:
        """Close the connection."""
        self.link.close()
