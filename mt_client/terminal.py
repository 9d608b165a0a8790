"""A terminal on HTTP: attach, download the GMM, report indices, follow the cell to new models."""

import contextlib
import os
import secrets
from collections.abc import Callable
from pathlib import Path
from typing import Any, Self

from common.errors import GmmFeedbackError, InvalidInputError, warn
from common.gmm.kronecker import Gmm
from common.mimo.pilots import noise_variance
from common.protocol.headers import IDEMPOTENCY_HEADER, MODEL_HEADER
from common.protocol.index import further_size, index_size, pack_index
from common.refine.refinement import Refinement
from common.types import Complex
from mt_client.cache import fetch, shared_encoder, shared_refiner
from mt_client.connection import Connection, RefusedError, UnreachableError, segment

_GONE = (401, 404)


class Terminal:
    """An attached terminal. Use it from one thread at a time.

    Read `pilots` anew before each observation: they change when the cell moves to another model.
    A terminal that has expired attaches again by itself, under a new `id`.

    Args:
        url: the base station's address.
        attach_key: the cell's key; not needed on an open loopback server.
        report_bytes: the size of a report's whole body, up to 128; by default the index alone. More
            needs a model with a refinement. It is an attribute, and may change at any time.
        report_gain: also send the terminal's gain, in 5 bits, for the scheduler.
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
        report_bytes: int | None = None,
        report_gain: bool = False,
        cache_dir: str | os.PathLike[str] | None = None,
        retry_seconds: float = 30,
        ca_file: str | None = None,
    ) -> None:
        noise_variance(snr_db)
        self._owns_connection = isinstance(url, str)
        self._connection = Connection(url, retry_seconds, ca_file) if isinstance(url, str) else url
        self._cell, self._attach_key, self._snr_db = cell, attach_key, float(snr_db)
        self._cache_dir = Path(cache_dir) if cache_dir else None
        self.report_bytes, self.report_gain = report_bytes, report_gain
        self.last_body = b""
        self._refinements: dict[str, Refinement | None] = {}
        model = self._attach()
        try:
            self._download(model)
            if further_size(report_bytes, self.gmm.bits):
                self._refinement()
        except GmmFeedbackError:
            self.close()
            raise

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
        once = {IDEMPOTENCY_HEADER: secrets.token_hex(16)}  # A retry then finds the same terminal.
        answer = self._connection.request(
            "POST", path, self._attach_key, json=body, headers=once
        ).json()
        for doubt in answer.get("warnings", ()):
            warn(doubt)
        self.id: str = answer["id"]
        self._token: str = answer["token"]
        return str(answer["model"])

    def _download(self, model: str) -> None:
        gmm = fetch(self._connection, model, "gmm", self._token, self._cache_dir)
        self._encoder = shared_encoder(gmm, self._snr_db)

    def _refinement(self) -> Refinement | None:
        """The model's, downloaded on first use. None if the cell moved to a model without one."""
        if (model := self.gmm.model) not in self._refinements:
            had_one = bool(self._refinements)
            try:
                found = self._authorised(
                    lambda: fetch(
                        self._connection, model, "refinement", self._token, self._cache_dir
                    )
                )
            except RefusedError as error:
                if error.status != 404:
                    raise
                if not had_one:
                    raise InvalidInputError(error.detail) from error
                found = None
                warn(f"the cell moved to model {model}, which has no refinement; sending indices")
            self._refinements = {model: found}
        return self._refinements[model]

    def _authorised(self, send: Callable[[], Any], gone: tuple[int, ...] = (401,)) -> Any:
        try:
            return send()
        except RefusedError as error:
            if error.status not in gone:
                raise
        self._attach()
        return send()

    def _request(self, method: str, tail: str = "", **options: Any) -> Any:
        def send() -> Any:
            path = f"/v1/terminals/{self.id}{tail}"
            return self._connection.request(method, path, self._token, **options)

        return self._authorised(send, _GONE)

    def encode(self, observation: Complex, report_bytes: int | None = None) -> bytes:
        """The body that `report` would send."""
        size, gmm = self.report_bytes if report_bytes is None else report_bytes, self.gmm
        if further_size(size, gmm.bits) and size and (refinement := self._refinement()):
            return shared_refiner(gmm, refinement, self._snr_db).encode(observation, size)
        return pack_index(self._encoder.encode(observation), gmm.bits)

    def report(self, observation: Complex, report_bytes: int | None = None) -> int:
        """Encode `Y = H @ pilots + N` and send it. Returns the index.

        Args:
            observation: (n_rx, n_p), or (subbands, n_rx, n_p).
            report_bytes: for this report alone.
        """
        size, body = index_size(self.gmm.bits), self.encode(observation, report_bytes)
        self.send(body, self._encoder.gain(observation) if self.report_gain else None)
        return int.from_bytes(body[:size], "big")

    def send(self, body: bytes, gain: int | None = None) -> None:
        """Send a body that was encoded under `gmm`, and any gain level."""
        gmm, query = self.gmm, "" if gain is None else f"?gain={gain}"
        headers, self.last_body = {MODEL_HEADER: gmm.model}, body
        try:
            answer = self._request("POST", f"/feedback{query}", content=body, headers=headers)
        except RefusedError as error:
            if error.status == 409:  # Our model is gone. The next observation will fit again.
                self._download(self.state()["model"])
            raise
        if (active := answer.headers.get(MODEL_HEADER, gmm.model)) != gmm.model:
            # This report has arrived. If the download fails, the next answer prompts another.
            with contextlib.suppress(RefusedError, UnreachableError):
                self._download(active)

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
