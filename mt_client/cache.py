"""Downloaded GMMs and refinements, kept by ETag in memory and, if asked, on disk."""

import contextlib
import hashlib
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any, TypeVar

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

Value = TypeVar("Value")
_PARSERS: dict[str, Callable[[bytes], Any]] = {"gmm": unpack_gmm, "refinement": unpack_refinement}
_GROWTH = 3  # An encoder makes further tables as it is used, up to about so many times its size.
_downloads: ByteCache[tuple[str, Any]] = ByteCache(128 * 2**20)
# An encoder holds its GMM and refinement, so their ids stay theirs for as long as it is kept.
_encoders: ByteCache[tuple[Any, int]] = ByteCache(512 * 2**20, lambda sized: sized[1])


def _shared(key: Hashable, make: Callable[[], Value], counted: object = None) -> Value:
    """Keep what `make` gives. The arrays of `counted` have an entry of their own."""

    def with_size() -> tuple[Value, int]:
        value = make()
        return value, _GROWTH * (array_bytes([value, counted]) - array_bytes(counted))

    return _encoders.made(key, with_size)[0]


def shared_encoder(gmm: Gmm, snr_db: float) -> Encoder:
    """Return one encoder for all terminals of a process that have this GMM and SNR."""
    _shared(id(gmm), lambda: gmm)
    return _shared((id(gmm), snr_db), lambda: Encoder(gmm, snr_db), gmm)


def shared_refiner(gmm: Gmm, refinement: Refinement, snr_db: float) -> RefinedEncoder:
    """Return one refined encoder for all terminals of a process with this model and SNR."""
    encoder = shared_encoder(gmm, snr_db)
    key = "refiner", id(gmm), id(refinement)
    first = _shared(key, lambda: RefinedEncoder(gmm, refinement, snr_db), gmm)
    return _shared((*key, snr_db), lambda: first._with_encoder(encoder), (first, encoder))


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
