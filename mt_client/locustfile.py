"""Distributed load with Locust: each user is one terminal that really encodes its reports.

locust -f mt_client/locustfile.py --host http://127.0.0.1:8000 --headless -u 200 -r 50 -t 30s
"""

from functools import cache
from typing import Any

import numpy as np
from locust import FastHttpUser, constant_throughput, events, task
from locust.exception import StopUser

from common import generate_channels, observe, read_channels, unit_power, unpack_gmm
from common.mimo.antennas import parse_array, resolve_array
from common.protocol.headers import MODEL_HEADER
from common.protocol.index import pack_index
from common.types import Complex
from mt_client import Encoder

_encoders: dict[str, Encoder] = {}


def _add_options(parser: Any) -> None:
    parser.add_argument("--cell", default="default", env_var="GMMFB_CELL")
    parser.add_argument("--attach-key", default="", env_var="GMMFB_ATTACH_KEY", is_secret=True)
    parser.add_argument("--snr-db", type=float, default=0.0)
    parser.add_argument("--report-rate", type=float, default=1.0, help="Per terminal and second")
    parser.add_argument("--channels", default="", help="Downlink channels; generated if left out")
    parser.add_argument("--array", default="", help="For generated channels, such as 8x4")


events.init_command_line_parser.add_listener(_add_options)


@cache
def _channels(path: str, array: str, n_rx: int, n_tx: int) -> Complex:
    if path:
        return read_channels(path, prefer="H_dl").channels
    sizes = resolve_array(parse_array(array) if array else (8, 4) if n_tx == 32 else None, n_tx)
    pairs = generate_channels(4000, np.random.default_rng(), array=sizes, n_rx=n_rx)
    return unit_power(pairs.downlink)


class TerminalUser(FastHttpUser):
    """Attaches, reports at a steady rate, follows the cell to new models, and detaches."""

    def wait_time(self) -> float:
        return float(constant_throughput(self.environment.parsed_options.report_rate)(self))

    def _call(self, method: str, path: str, name: str, **options: Any) -> Any:
        options["headers"] = options.get("headers", {}) | {"Authorization": f"Bearer {self.secret}"}
        return self.client.request(method, path, name=name, **options)

    def _use(self, model: str) -> None:
        if model not in _encoders:
            gmm = unpack_gmm(self._call("GET", f"/v1/models/{model}/gmm", "gmm").content)
            _encoders[model] = Encoder(gmm, self.options.snr_db)
        self.encoder = _encoders[model]

    def on_start(self) -> None:
        self.options: Any = self.environment.parsed_options
        self.secret, self.path = self.options.attach_key or "-", ""
        self.rng = np.random.default_rng()
        path = f"/v1/cells/{self.options.cell}/terminals"
        answer = self._call("POST", path, "attach", json={"snr_db": self.options.snr_db})
        if answer.status_code != 201:
            raise StopUser
        attachment = answer.json()
        self.secret, self.path = attachment["token"], f"/v1/terminals/{attachment['id']}"
        self._use(attachment["model"])

    @task
    def report(self) -> None:
        gmm, options = self.encoder.gmm, self.options
        channels = _channels(options.channels, options.array, gmm.n_rx, gmm.n_tx)
        observation = observe(self.rng.choice(channels), gmm.pilots, options.snr_db, self.rng)
        body = pack_index(self.encoder.encode(observation), gmm.bits)
        headers = {MODEL_HEADER: gmm.model}
        answer = self._call("POST", f"{self.path}/feedback", "feedback", data=body, headers=headers)
        if answer.status_code == 204:
            self._use(answer.headers[MODEL_HEADER])

    def on_stop(self) -> None:
        if self.path:
            self._call("DELETE", self.path, "detach")
