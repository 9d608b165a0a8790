"""A terminal on HTTP: attach, download the GMM, report indices, follow the cell to new models."""

import contextlib
import os
from pathlib import Path
from typing import Any, Self

from common.errors import GmmFeedbackError, PayloadError
from common.gmm.kronecker import Gmm
from common.mimo.pilots import noise_variance
from common.protocol.headers import MODEL_HEADER
from common.protocol.index import pack_index
from common.types import Complex
from mt_client.cache import fetch_gmm, shared_encoder
from mt_client.connection import Connection, RefusedError, UnreachableError, segment

_GONE = (401, 404)


class Terminal:
    """An attached terminal. Use it from one thread at a time.

    Read `pilots` anew before each observation: they change when the cell moves to another model.
    A terminal that has expired attaches again by itself, under a new `id`.

    Args:
        url: the base station's address.
        attach_key: the cell's key; not needed on an open loopback server.
        cache_dir: keep GMMs on disk there; by default they are kept for this process only.
        retry_seconds: how long to keep trying while the base station is away.
        ca_file: the authority of the base station's certificate; by default `GMMFB_CA_FILE`.
    """

    def __init__(
        self,
        url: str | Connection,
        cell: str,
        snr_db: float,
        attach_key: str | None = None,
        *,
        cache_dir: str | os.PathLike[str] | None = None,
        retry_seconds: float = 30,
        ca_file: str | None = None,
    ) -> None:
        noise_variance(snr_db)
        self._owns_connection = isinstance(url, str)
        self._connection = Connection(url, retry_seconds, ca_file) if isinstance(url, str) else url
        self._cell, self._attach_key, self._snr_db = cell, attach_key, float(snr_db)
        self._cache_dir = Path(cache_dir) if cache_dir else None
        self._download(self._attach())

    @property
    def gmm(self) -> Gmm:
        """The GMM that the next report is encoded with."""
        return self._encoder.gmm

    @property
    def pilots(self) -> Complex:
        """(n_tx, n_p): the pilots that the next observation must be of."""
        return self.gmm.pilots

    @property
    def snr_db(self) -> float:
        return self._snr_db

    def _attach(self) -> str:
        path, body = f"/v1/cells/{segment(self._cell)}/terminals", {"snr_db": self._snr_db}
        answer = self._connection.request("POST", path, self._attach_key, json=body).json()
        self.id: str = answer["id"]
        self._token: str = answer["token"]
        return str(answer["model"])

    def _download(self, model: str) -> None:
        gmm = fetch_gmm(self._connection, model, self._token, self._cache_dir)
        if gmm.model != model:
            raise PayloadError(f"asked for model {model} but got {gmm.model}; check any proxy")
        self._encoder = shared_encoder(gmm, self._snr_db)

    def _request(self, method: str, tail: str = "", **options: Any) -> Any:
        def send() -> Any:
            path = f"/v1/terminals/{self.id}{tail}"
            return self._connection.request(method, path, self._token, **options)

        try:
            return send()
        except RefusedError as error:
            if error.status not in _GONE:
                raise
        self._attach()
        return send()

    def report(self, observation: Complex) -> int:
        """Encode `Y = H @ pilots + N`, (n_rx, n_p), and send the index, which is returned."""
        gmm, index = self.gmm, self._encoder.encode(observation)
        body, headers = pack_index(index, gmm.bits), {MODEL_HEADER: gmm.model}
        try:
            answer = self._request("POST", "/feedback", content=body, headers=headers)
        except RefusedError as error:
            if error.status == 409:  # Our model is gone. The next observation will fit again.
                self._download(self.state()["model"])
            raise
        if (active := answer.headers.get(MODEL_HEADER, gmm.model)) != gmm.model:
            # This report has arrived. If the download fails, the next answer prompts another.
            with contextlib.suppress(RefusedError, UnreachableError):
                self._download(active)
        return index

    def set_snr(self, snr_db: float) -> None:
        """Encode for a new SNR, and have the base station use the codebook nearest to it."""
        encoder = shared_encoder(self.gmm, float(snr_db))
        self._request("PATCH", json={"snr_db": float(snr_db)})
        self._snr_db, self._encoder = float(snr_db), encoder

    def state(self) -> dict[str, Any]:
        """What the base station has recorded: `model`, `index`, `reports` and more."""
        return dict(self._request("GET").json())

    def close(self, detach: bool = True) -> None:
        """Detach, unless the base station is to keep this terminal until it expires."""
        if detach:
            with contextlib.suppress(GmmFeedbackError):
                path = f"/v1/terminals/{self.id}"
                self._connection.request("DELETE", path, self._token, retry_seconds=0)
        if self._owns_connection:
            self._connection.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()
