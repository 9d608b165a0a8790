"""Downloaded GMMs and refinements, kept by ETag in memory and, if asked, on disk."""

import contextlib
import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from common.atomic import atomic_write
from common.caches import ByteCache, array_bytes
from common.errors import PayloadError
from common.gmm.kronecker import Gmm
from common.protocol.refinement import unpack_refinement
from common.protocol.wire import unpack_gmm
from common.refine.refinement import Refinement
from mt_client.connection import Connection, segment
from mt_client.encoder import Encoder
from mt_client.refining import RefinedEncoder

_PARSERS: dict[str, Callable[[bytes], Any]] = {"gmm": unpack_gmm, "refinement": unpack_refinement}
_GROWTH = 3  # An encoder makes further tables as it is used, up to about so many times its size.
_downloads: ByteCache[tuple[str, Any]] = ByteCache(128 * 2**20)
# An encoder holds its GMM and refinement, so their ids stay theirs for as long as it is kept.
_encoders: ByteCache[Any] = ByteCache(512 * 2**20, lambda encoder: _GROWTH * array_bytes(encoder))


def shared_encoder(gmm: Gmm, snr_db: float) -> Encoder:
    """Return one encoder for all terminals of a process that have this GMM and SNR."""
    return _encoders.made((id(gmm), snr_db), lambda: Encoder(gmm, snr_db))


def shared_refiner(gmm: Gmm, refinement: Refinement, snr_db: float) -> RefinedEncoder:
    """Return one refined encoder for all terminals of a process with this model and SNR."""
    key = id(gmm), id(refinement), snr_db
    return _encoders.made(key, lambda: RefinedEncoder(gmm, refinement, snr_db))


def _read(path: Path, part: str) -> tuple[str, Any] | None:
    """Read a cached download, if it is whole. A file is a checksum, the ETag and the payload."""
    with contextlib.suppress(OSError, ValueError, PayloadError):
        checksum, rest = path.read_bytes().split(b"\n", 1)
        if hashlib.sha256(rest).hexdigest().encode() == checksum:
            etag, payload = rest.split(b"\n", 1)
            return etag.decode(), _PARSERS[part](payload)
    return None


def _write(path: Path, etag: str, payload: bytes) -> None:
    rest = etag.encode() + b"\n" + payload
    with contextlib.suppress(OSError):  # A cache that cannot be written only costs a download.
        path.parent.mkdir(parents=True, exist_ok=True)
        with atomic_write(path) as file:
            file.write(hashlib.sha256(rest).hexdigest().encode() + b"\n" + rest)


def fetch(
    connection: Connection, model: str, part: str, secret: str | None, folder: Path | None
) -> Any:
    """Download a model's `gmm` or `refinement`. A cached one is only confirmed."""
    origin = hashlib.sha256(f"{connection.url} {model}".encode()).hexdigest()[:32]
    key = f"{origin}.{part}"
    path = folder / key if folder else None
    cached = _downloads.get(key) if path is None else _read(path, part)
    cached_etag, cached_download = cached or (None, None)
    headers = None if cached_etag is None else {"If-None-Match": cached_etag}
    response = connection.request(
        "GET", f"/v1/models/{segment(model)}/{part}", secret, headers=headers
    )
    if cached and response.status_code == 304:
        return cached_download
    etag = response.headers.get("etag", "")
    download = _PARSERS[part](response.content)
    if download.model != model:
        raise PayloadError(f"asked for model {model} but got {download.model}; check any proxy")
    if path:
        _write(path, etag, response.content)
    _downloads.put(key, (etag, download))
    return download
