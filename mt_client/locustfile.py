"""Distributed load with Locust: each user is one terminal that really encodes its reports.

locust -f mt_client/locustfile.py --host http://127.0.0.1:8000 --headless -u 200 -r 50 -t 30s
"""

import threading
from functools import cache
from typing import Any

import numpy as np
from locust import FastHttpUser, constant_throughput, events, task
from locust.exception import StopUser

from common import generate_channels, observe, read_channels, unit_power, unpack_gmm
from common.channels.grids import as_grid, bands_of
from common.mimo.antennas import resolve_array
from common.protocol.headers import MODEL_HEADER
from common.protocol.index import pack_index
from common.types import Complex
from mt_client import Encoder

_GENERATED_TERMINALS = 4000
_encoders: dict[str, Encoder] = {}
_preparing = threading.Lock()  # A cache alone would let every waiting user do the work again.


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
    add("--channels", default="", help="A file of downlink channels; generated if left out")
    add("--array", default="", help="The array of generated channels, such as 8x4")
    add("--subbands", type=int, default=0, help="Subbands to generate, or subcarriers to keep")
    for name in ("variable", "axes", "layout"):
        add(f"--{name}", default="", help=f"The {name} of the file in --channels")


events.init_command_line_parser.add_listener(_add_options)


@cache
def _bands(
    reading: tuple[str, ...], array: str, subbands: int | None, n_rx: int, n_tx: int
) -> Complex:
    """Read or generate downlink bands, once for all users."""
    path, variable, axes, layout = reading
    if path:
        found = read_channels(path, variable, axes, layout=layout, subbands=subbands, prefer="H_dl")
        return bands_of(found.grid)
    sizes = resolve_array(array or ((8, 4) if n_tx == 32 else None), n_tx)
    pairs = generate_channels(
        _GENERATED_TERMINALS, np.random.default_rng(), array=sizes, n_rx=n_rx, subbands=subbands
    )
    return bands_of(as_grid(unit_power(pairs.downlink)))


class TerminalUser(FastHttpUser):
    """Attaches, reports at a steady rate, follows the cell to new models, and detaches."""

    def wait_time(self) -> float:
        """Return the seconds until the next report is due."""
        return float(constant_throughput(self.environment.parsed_options.report_rate)(self))

    def _call(self, method: str, path: str, name: str, **options: Any) -> Any:
        options["headers"] = options.get("headers", {}) | {"Authorization": f"Bearer {self.secret}"}
        return self.client.request(method, path, name=name, **options)

    def _use(self, model: str) -> None:
        options = self.options
        with _preparing:
            if model not in _encoders:
                gmm = unpack_gmm(self._call("GET", f"/v1/models/{model}/gmm", "gmm").content)
                _encoders[model] = Encoder(gmm, options.snr_db)
            self.encoder = _encoders[model]
            reading = options.channels, options.variable, options.axes, options.layout
            gmm = self.encoder.gmm
            self.bands = _bands(
                reading, options.array, options.subbands or None, gmm.n_rx, gmm.n_tx
            )

    def on_start(self) -> None:
        """Attach, and download the cell's model."""
        self.options: Any = self.environment.parsed_options
        self.secret = self.options.attach_key or "-"
        self.path = ""
        self.rng = np.random.default_rng()
        path = f"/v1/cells/{self.options.cell}/terminals"
        answer = self._call("POST", path, "attach", json={"snr_db": self.options.snr_db})
        if answer.status_code != 201:
            raise StopUser
        attachment = answer.json()
        self.secret = attachment["token"]
        self.path = f"/v1/terminals/{attachment['id']}"
        self._use(attachment["model"])

    @task
    def report(self) -> None:
        """Observe a random channel, and report its index."""
        gmm = self.encoder.gmm
        options = self.options
        observation = observe(
            self.bands[self.rng.integers(len(self.bands))], gmm.pilots, options.snr_db, self.rng
        )
        body = pack_index(self.encoder.encode(observation), gmm.bits)
        headers = {MODEL_HEADER: gmm.model}
        answer = self._call("POST", f"{self.path}/feedback", "feedback", data=body, headers=headers)
        if answer.status_code == 204:
            self._use(answer.headers[MODEL_HEADER])

    def on_stop(self) -> None:
        """Detach."""
        if self.path:
            self._call("DELETE", self.path, "detach")
