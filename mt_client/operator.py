"""The operator's client: upload, fit, activate, list, export. Answers are the routes' JSON."""

import os
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, Literal, Self, TypeAlias

import httpx
import numpy as np

from common.atomic import atomic_write
from common.errors import ChannelFileError, GmmFeedbackError, InvalidInputError
from common.gmm.kronecker import Gmm
from common.protocol.headers import SUM_RATE_HEADER
from common.protocol.wire import unpack_array
from common.types import Complex, Progress, no_progress
from mt_client.cache import fetch_gmm
from mt_client.connection import DEFAULT_URL, Connection, segment

Kind: TypeAlias = Literal["datasets", "models", "cells", "terminals"]
Json: TypeAlias = dict[str, Any]
_PATIENT = httpx.Timeout(3600, connect=5)
_POLL_SECONDS = 0.2
_RESTART_SECONDS = 60


class FitFailedError(GmmFeedbackError):
    """A fit ended without a model."""


class _FileBody:
    """A file in chunks, from its start for every attempt."""

    def __init__(self, path: Path, progress: Progress) -> None:
        self._path, self._progress, self.size = path, progress, path.stat().st_size

    def __iter__(self) -> Iterator[bytes]:
        with self._path.open("rb") as file:
            while chunk := file.read(2**18):
                yield chunk
                self._progress(file.tell() / self.size)


def _token_from_environment() -> str | None:
    token, file = os.environ.get("GMMFB_TOKEN"), os.environ.get("GMMFB_TOKEN_FILE")
    return token or (Path(file).read_text().strip() if file else None)


class Operator:
    """A client with the operator's rights.

    Args:
        token: by default `GMMFB_TOKEN`, or the content of the file `GMMFB_TOKEN_FILE`.
        retry_seconds: how long to keep trying while the base station is away.
        ca_file: the authority of the base station's certificate; by default `GMMFB_CA_FILE`.
    """

    def __init__(
        self,
        url: str = DEFAULT_URL,
        token: str | None = None,
        *,
        retry_seconds: float = 5,
        ca_file: str | None = None,
    ) -> None:
        self._token = token or _token_from_environment()
        self._connection = Connection(url, retry_seconds, ca_file)

    def _request(self, method: str, path: str, **options: Any) -> httpx.Response:
        options.setdefault("repeatable", method in ("GET", "PUT"))
        return self._connection.request(method, f"/v1/{path}", self._token, **options)

    def upload(
        self, path: str | os.PathLike[str], *, progress: Progress = no_progress, **options: Any
    ) -> Json:
        """Upload a channel file. Options: `variable`, `axes`, `normalize`, `estimation_snr_db`."""
        if not Path(path).is_file():
            raise ChannelFileError(f"there is no file {path}; check the path")
        body = _FileBody(Path(path), progress)
        query = {"name": Path(path).name} | {k: v for k, v in options.items() if v is not None}
        headers = {"Content-Length": str(body.size)}
        return self._request(
            "POST", "datasets", params=query, content=body, headers=headers, timeout=_PATIENT
        ).json()

    def fit(
        self, dataset: str, *, wait: bool = True, progress: Progress = no_progress, **settings: Any
    ) -> Json:
        """Fit a model. `settings` are the fields of POST /v1/models; `pilots` may be a matrix."""
        if np.ndim(settings.get("pilots", 0)) == 2:
            matrix = np.asarray(settings.pop("pilots"))
            settings["pilot_matrix"] = {"real": matrix.real.tolist(), "imag": matrix.imag.tolist()}
        body = {k: np.asarray(v).tolist() for k, v in settings.items() if v is not None}
        model = self._request("POST", "models", json=body | {"dataset": dataset}).json()
        return self.wait(model["id"], progress=progress) if wait else model

    def wait(self, model: str, *, progress: Progress = no_progress) -> Json:
        """Wait until a model is ready, also across a restart of the base station."""
        record = self.get("models", model)
        while record["status"] in ("queued", "fitting"):
            progress(record["progress"])
            time.sleep(_POLL_SECONDS)
            path = f"models/{segment(model)}"
            record = self._request("GET", path, retry_seconds=_RESTART_SECONDS).json()
        if record["status"] != "ready":
            raise FitFailedError(record["error"] or f"the fit of {model} was cancelled; fit again")
        progress(1)
        return record

    def cancel(self, model: str) -> Json:
        """Stop a queued or running fit."""
        return self._request("POST", f"models/{segment(model)}/cancel").json()

    def activate(self, cell: str, model: str, *, rotate_key: bool = False) -> Json:
        """Create a cell or move it to `model`. The answer has its `attach_key`."""
        body = {"model": model, "rotate_key": rotate_key}
        return self._request("PUT", f"cells/{segment(cell)}", json=body).json()

    def get(self, kind: Kind, name: str) -> Json:
        """One dataset, model, cell or terminal."""
        return self._request("GET", f"{kind}/{segment(name)}").json()

    def list(self, kind: Kind) -> list[Json]:
        """All datasets, models, cells or terminals, oldest first."""
        items: list[Json] = []
        while True:
            page = self._request("GET", kind, params={"offset": len(items), "limit": 1000}).json()
            items += page["items"]
            if len(items) >= page["total"]:
                return items

    def delete(self, kind: Kind, name: str) -> None:
        """Delete a dataset, model, cell or terminal that is not in use."""
        self._request("DELETE", f"{kind}/{segment(name)}")

    def gmm(self, model: str) -> Gmm:
        """What terminals download."""
        return fetch_gmm(self._connection, model, self._token, None)

    def export_codebook(self, model: str, path: str | os.PathLike[str]) -> None:
        """Save `Q`, `V`, `snr_db` and `pilots` as .npz or .mat, by the path's suffix."""
        kind = Path(path).suffix.lower().lstrip(".")
        if kind not in ("npz", "mat"):
            raise InvalidInputError(f"cannot tell the format of {path}; end it in .npz or .mat")
        route = f"models/{segment(model)}/codebook"
        content = self._request("GET", route, params={"format": kind}, timeout=_PATIENT).content
        with atomic_write(Path(path)) as file:
            file.write(content)

    def precoder(self, terminal: str) -> Complex:
        """V (n_tx, rank): what the base station now uses for a terminal."""
        return unpack_array(self._request("GET", f"terminals/{segment(terminal)}/precoder").content)

    def joint_precoders(
        self, cell: str, terminals: Sequence[str], method: Literal["wmmse", "rci"] = "wmmse"
    ) -> tuple[Complex, float]:
        """Precoders (terminals, n_tx, streams), and their expected sum rate in bit/s/Hz."""
        path = f"cells/{segment(cell)}/precoders"
        body = {"terminals": [*terminals], "method": method}
        answer = self._request("POST", path, json=body, repeatable=True, timeout=_PATIENT)
        return unpack_array(answer.content), float(answer.headers[SUM_RATE_HEADER])

    def close(self) -> None:
        self._connection.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()
