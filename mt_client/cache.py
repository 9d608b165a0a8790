"""Downloaded GMMs, kept by ETag in memory and, if asked, on disk."""

import contextlib
import hashlib
import threading
from functools import lru_cache
from pathlib import Path

from common.atomic import atomic_write
from common.errors import PayloadError
from common.gmm.kronecker import Gmm
from common.protocol.wire import unpack_gmm
from mt_client.connection import Connection, segment
from mt_client.encoder import Encoder

_IN_MEMORY = 16
_memory: dict[str, tuple[str, Gmm]] = {}
_memory_lock = threading.Lock()


@lru_cache(maxsize=256)
def shared_encoder(gmm: Gmm, snr_db: float) -> Encoder:
    """One encoder for all terminals of a process that have this GMM and SNR."""
    return Encoder(gmm, snr_db)


def _read(path: Path) -> tuple[str, Gmm] | None:
    """A file is a checksum, the ETag and the payload, on lines of their own."""
    with contextlib.suppress(OSError, ValueError, PayloadError):
        checksum, rest = path.read_bytes().split(b"\n", 1)
        if hashlib.sha256(rest).hexdigest().encode() == checksum:
            etag, payload = rest.split(b"\n", 1)
            return etag.decode(), unpack_gmm(payload)
    return None


def _write(path: Path, etag: str, payload: bytes) -> None:
    rest = etag.encode() + b"\n" + payload
    with contextlib.suppress(OSError):  # A cache that cannot be written only costs a download.
        path.parent.mkdir(parents=True, exist_ok=True)
        with atomic_write(path) as file:
            file.write(hashlib.sha256(rest).hexdigest().encode() + b"\n" + rest)


def fetch_gmm(connection: Connection, model: str, secret: str | None, folder: Path | None) -> Gmm:
    """A model's GMM. A cached one is confirmed with the base station, not downloaded again."""
    key = hashlib.sha256(f"{connection.url} {model}".encode()).hexdigest()[:32]
    path = folder / f"{key}.gmm" if folder else None
    cached = _memory.get(key) if path is None else _read(path)
    headers = {"If-None-Match": cached[0]} if cached else None
    response = connection.request(
        "GET", f"/v1/models/{segment(model)}/gmm", secret, headers=headers
    )
    if cached and response.status_code == 304:
        return cached[1]
    etag, gmm = response.headers.get("etag", ""), unpack_gmm(response.content)
    if path:
        _write(path, etag, response.content)
    with _memory_lock:
        _memory[key] = etag, gmm
        if len(_memory) > _IN_MEMORY:
            del _memory[next(iter(_memory))]
    return gmm
