"""The operator's client: upload, fit, activate, list, export. Answers are the routes' JSON."""

import os
import tempfile
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, Self, TypeAlias

import httpx
import msgpack
import numpy as np

from common.atomic import atomic_write
from common.errors import ChannelFileError, GmmFeedbackError, InvalidInputError, warn
from common.gmm.kronecker import Gmm
from common.mimo.antennas import parse_array
from common.protocol.headers import SUM_RATE_HEADER
from common.protocol.wire import unpack_array
from common.refine.refinement import Refinement
from common.types import Complex, Progress, no_progress
from mt_client.cache import fetch
from mt_client.connection import DEFAULT_URL, Connection, segment

if TYPE_CHECKING:
    from common.channels.containers import Paths

Kind: TypeAlias = Literal["datasets", "models", "cells", "terminals"]
Json: TypeAlias = dict[str, Any]
_PATIENT = httpx.Timeout(3600, connect=5)  # For routes that read a large file or compute.
_POLL_SECONDS = 0.2
_RESTART_SECONDS = 60  # How long the base station may be away while a fit is awaited.
_CHUNK_BYTES = 2**18
_LARGEST_PAGE = 1000


class FitFailedError(GmmFeedbackError):
    """A fit ended without a model."""


class _FileBody:
    """A file in chunks, from its start for every attempt."""

    def __init__(self, path: Path, progress: Progress) -> None:
        self._path = path
        self._progress = progress
        self.size = path.stat().st_size

    def __iter__(self) -> Iterator[bytes]:
        with self._path.open("rb") as file:
            while chunk := file.read(_CHUNK_BYTES):
                yield chunk
                self._progress(file.tell() / self.size)


def _token_from_environment() -> str | None:
    token = os.environ.get("GMMFB_TOKEN")
    file = os.environ.get("GMMFB_TOKEN_FILE")
    return token or (Path(file).read_text().strip() if file else None)


def check_model_path(path: str | os.PathLike[str]) -> None:
    """Refuse a name under which a saved model would pass for a MAT file."""
    if Path(path).suffix.lower() == ".mat":
        raise InvalidInputError(
            f"a whole model is a NumPy archive, which MATLAB cannot open as {Path(path).name}; end "
            "the name in .npz, or export only its codebooks, without --whole"
        )


class Operator:
    """A client with the operator's rights. Records come back as the routes' JSON.

    Use it in a `with` block, or call `close`. An error answer raises `RefusedError`, and no answer
    `UnreachableError`.

    Args:
        url: the base station's address.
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

    def _send_file(self, route: str, path: Path, progress: Progress, query: Json) -> Json:
        if not path.is_file():
            raise ChannelFileError(f"there is no file {path}; check the path")
        body = _FileBody(path, progress)
        headers = {"Content-Length": str(body.size)}
        return self._request(
            "POST", route, params=query, content=body, headers=headers, timeout=_PATIENT
        ).json()

    def _save(self, route: str, path: str | os.PathLike[str], **query: str) -> None:
        content = self._request("GET", route, params=query, timeout=_PATIENT).content
        with atomic_write(Path(path)) as file:
            file.write(content)

    def upload(self, path: "Paths", *, progress: Progress = no_progress, **options: Any) -> Json:
        """Upload a file of uplink channels as a dataset.

        Args:
            path: the file; or a folder, a pattern or a list of files, which are joined.
            progress: called with the share that has been sent, from 0 to 1.
            **options: those of `read_channels`, and `estimation_snr_db` for noisy channels.

        Returns:
            The dataset: its `id`, its sizes, how it was read, and any `warnings`.
        """
        from common.channels.containers import files_of, pack  # Terminals never need the reader.

        if not isinstance(options.get("array"), str | None):
            options["array"] = "x".join(map(str, options["array"]))
        files = files_of(path)
        query = {name: value for name, value in options.items() if value is not None}
        if len(files) == 1:
            return self._send_file("datasets", files[0], progress, {"name": files[0].name} | query)
        with tempfile.TemporaryDirectory() as folder:
            archive = Path(folder) / "channels.npz"
            pack(files, query.get("variable"), archive)
            query = {"name": files[0].absolute().parent.name} | query | {"variable": "*"}
            return self._send_file("datasets", archive, progress, query)

    def import_model(
        self, path: str | os.PathLike[str], *, progress: Progress = no_progress
    ) -> Json:
        """Upload a model that was fitted elsewhere.

        Args:
            path: a file from `FeedbackModel.save` or `export_model`.
            progress: called with the share that has been sent, from 0 to 1.

        Returns:
            The model's record, with a new `id`.
        """
        return self._send_file("models/import", Path(path), progress, {})

    def export_model(self, model: str, path: str | os.PathLike[str]) -> None:
        """Save a whole model, for `FeedbackModel.load` or `import_model`.

        Args:
            model: its id.
            path: the .npz file to write.
        """
        check_model_path(path)
        self._save(f"models/{segment(model)}/file", path)

    def fit(
        self, dataset: str, *, wait: bool = True, progress: Progress = no_progress, **settings: Any
    ) -> Json:
        """Fit a model to a dataset.

        Args:
            dataset: its id.
            wait: return only once the model is ready.
            progress: called with the share of the fit that is done, from 0 to 1.
            **settings: the fields of `POST /v1/models`, which are named as for `bs_server.fit`.
                `pilots` may be a matrix (n_tx, n_p).

        Returns:
            The model's record: its `id`, its `status` and, once it is ready, its `description`.
        """
        if np.ndim(settings.get("pilots", 0)) == 2:
            matrix = np.asarray(settings.pop("pilots"))
            settings["pilot_matrix"] = {"real": matrix.real.tolist(), "imag": matrix.imag.tolist()}
        if isinstance(settings.get("array"), str):
            settings["array"] = parse_array(settings["array"])
        body = {
            name: np.asarray(value).tolist()
            for name, value in settings.items()
            if value is not None
        }
        model = self._request("POST", "models", json=body | {"dataset": dataset}).json()
        return self.wait(model["id"], progress=progress) if wait else model

    def wait(self, model: str, *, progress: Progress = no_progress) -> Json:
        """Wait until a model is ready, also across a restart of the base station.

        Args:
            model: its id.
            progress: called with the share of the fit that is done, from 0 to 1.

        Returns:
            The model's record.

        Raises:
            FitFailedError: if the fit failed or was cancelled.
        """
        record = self.get("models", model)
        while record["status"] in ("queued", "fitting"):
            progress(record["progress"])
            time.sleep(_POLL_SECONDS)
            path = f"models/{segment(model)}"
            record = self._request("GET", path, retry_seconds=_RESTART_SECONDS).json()
        if record["status"] != "ready":
            raise FitFailedError(record["error"] or f"the fit of {model} was cancelled; fit again")
        progress(1)
        for doubt in record["description"].get("warnings", ()):
            warn(doubt)
        return record

    def cancel(self, model: str) -> Json:
        """Stop a queued or running fit.

        Args:
            model: its id.

        Returns:
            The model's record.
        """
        return self._request("POST", f"models/{segment(model)}/cancel").json()

    def activate(self, cell: str, model: str, *, rotate_key: bool = False) -> Json:
        """Create a cell, or move it to another model. Attached terminals follow by themselves.

        Args:
            cell: its name.
            model: the id of a model that is ready.
            rotate_key: replace the cell's attach key.

        Returns:
            The cell's record, with its `attach_key`.
        """
        body = {"model": model, "rotate_key": rotate_key}
        return self._request("PUT", f"cells/{segment(cell)}", json=body).json()

    def get(self, kind: Kind, name: str) -> Json:
        """Fetch one record.

        Args:
            kind: `datasets`, `models`, `cells` or `terminals`.
            name: its id, or a cell's name.

        Returns:
            The record.
        """
        return self._request("GET", f"{kind}/{segment(name)}").json()

    def list(self, kind: Kind) -> list[Json]:
        """Fetch all records of a kind.

        Args:
            kind: `datasets`, `models`, `cells` or `terminals`.

        Returns:
            The records, oldest first.
        """
        items: list[Json] = []
        while True:
            page = self._request(
                "GET", kind, params={"offset": len(items), "limit": _LARGEST_PAGE}
            ).json()
            items += page["items"]
            if len(items) >= page["total"]:
                return items

    def delete(self, kind: Kind, name: str, *, force: bool = False) -> None:
        """Delete a record that is not in use.

        Args:
            kind: `datasets`, `models`, `cells` or `terminals`.
            name: its id, or a cell's name.
            force: delete a cell together with its terminals.
        """
        self._request(
            "DELETE", f"{kind}/{segment(name)}", params={"force": True} if force else None
        )

    def gmm(self, model: str) -> Gmm:
        """Download what a terminal needs to report an index.

        Args:
            model: its id.

        Returns:
            The model's GMM.
        """
        return fetch(self._connection, model, "gmm", self._token, None)

    def refinement(self, model: str) -> Refinement:
        """Download what a terminal needs for reports that are longer than the index.

        Args:
            model: the id of a model that was fitted with `refine`.

        Returns:
            The model's refinement.
        """
        return fetch(self._connection, model, "refinement", self._token, None)

    def export_codebook(self, model: str, path: str | os.PathLike[str]) -> None:
        """Save a model's `Q`, `V`, `snr_db`, `pilots` and GMM, for MATLAB or NumPy.

        Args:
            model: its id.
            path: the file to write. Its suffix, .npz or .mat, chooses the format.
        """
        kind = Path(path).suffix.lower().lstrip(".")
        if kind not in ("npz", "mat"):
            raise InvalidInputError(f"cannot tell the format of {path}; end it in .npz or .mat")
        self._save(f"models/{segment(model)}/codebook", path, format=kind)

    def precoder(self, terminal: str, *, subbands: bool = False) -> Complex:
        """Fetch the precoder that the base station now uses for a terminal.

        Args:
            terminal: its id.
            subbands: fetch one for each subband.

        Returns:
            V, (n_tx, rank) or (subbands, n_tx, rank), of power 1 in each subband.
        """
        path = f"terminals/{segment(terminal)}/precoder"
        return unpack_array(
            self._request("GET", path, params={"subbands": subbands}, timeout=_PATIENT).content
        )

    def joint_precoders(
        self,
        cell: str,
        terminals: Sequence[str],
        method: Literal["wmmse", "rci"] = "wmmse",
        *,
        subbands: bool = False,
    ) -> tuple[Complex, float]:
        """Have precoders designed that serve several terminals at once.

        Args:
            cell: its name.
            terminals: the ids of up to 64 that have reported.
            method: `wmmse` (weighted MMSE), or `rci` for the regularised inversion that it starts
                from.
            subbands: design for each subband.

        Returns:
            Precoders (terminals, [subbands,] n_tx, streams) of total power 1, and their expected
            sum rate in bit/s/Hz.
        """
        path = f"cells/{segment(cell)}/precoders"
        body = {"terminals": [*terminals], "method": method}
        query = {"subbands": subbands}
        answer = self._request(
            "POST", path, params=query, json=body, repeatable=True, timeout=_PATIENT
        )
        return unpack_array(answer.content), float(answer.headers[SUM_RATE_HEADER])

    def schedule(self, cell: str, **settings: Any) -> Json:
        """Have the base station serve a cell's next slot.

        Args:
            cell: its name.
            **settings: the route's: `max_age` in seconds, `delay` in slots, `caution`, `preview`,
                the `slot`'s number, and by terminal id the `backlog` of waiting bits and, under the
                `nr` link, `acks`: whether it received its last block.

        Returns:
            `terminals`, their `layers` and `expected_rates` in bit/s/Hz, `expected_sum_rate`,
            `left_out`, and `precoders` (terminals, subbands, n_tx, layers). Under the `nr` link
            also each terminal's `mcs`.
        """
        if acks := settings.get("acks"):  # JSON does not take NumPy's booleans.
            settings["acks"] = {terminal: bool(ack) for terminal, ack in acks.items()}
        if backlog := settings.get("backlog"):
            settings["backlog"] = {terminal: float(bits) for terminal, bits in backlog.items()}
        answer = self._request(
            "POST", f"cells/{segment(cell)}/schedule", json=settings, timeout=_PATIENT
        )
        slot = msgpack.unpackb(answer.content)
        array = slot["precoders"]
        precoders = np.frombuffer(array["data"], array["dtype"]).reshape(array["shape"])
        return slot | {"precoders": precoders.copy()}

    def close(self) -> None:
        """Close the connections."""
        self._connection.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()
