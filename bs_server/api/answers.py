"""Arrays in an answer: as msgpack, as JSON, or as a MAT file."""

import asyncio
import io
import json
from typing import Any, Literal, TypeAlias

import msgpack
import numpy as np
from fastapi import Response

from bs_server.design.exports import write_arrays
from common.protocol.headers import MSGPACK
from common.protocol.wire import array_map
from common.types import Complex

Format: TypeAlias = Literal["msgpack", "json", "mat"]
_MEDIA = {"msgpack": MSGPACK, "json": "application/json", "mat": "application/octet-stream"}
ANY_FORMAT: dict[int | str, dict[str, Any]] = {
    200: {"content": {one: {} for one in _MEDIA.values()}}
}


def as_mat(arrays: dict[str, Any]) -> bytes:
    write_arrays(file := io.BytesIO(), arrays, "mat")
    return file.getvalue()


def _encoded(precoders: Complex, format: Format, beside: dict[str, Any] | None) -> bytes:
    if format == "mat":
        # MATLAB has no type for a map whose keys are ids.
        cells = {
            k: np.array([*v.items()], object) if isinstance(v, dict) else v
            for k, v in (beside or {}).items()
        }
        return as_mat(cells | {"V": precoders.astype(complex)})
    if format == "json":
        array = {
            "shape": precoders.shape,
            "real": precoders.real.tolist(),
            "imag": precoders.imag.tolist(),
        }
    else:
        array = array_map(precoders)
    whole = array if beside is None else beside | {"precoders": array}
    return json.dumps(whole).encode() if format == "json" else msgpack.packb(whole)


async def precoder_answer(
    precoders: Complex, format: Format, beside: dict[str, Any] | None = None
) -> Response:
    """Precoders alone, or as `precoders` in a map with other fields. In a MAT file they are `V`."""
    body = await asyncio.to_thread(_encoded, precoders, format, beside)
    return Response(body, media_type=_MEDIA[format])
