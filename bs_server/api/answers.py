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
    200: {"content": {media_type: {} for media_type in _MEDIA.values()}}
}


def as_mat(arrays: dict[str, Any]) -> bytes:
    """Return named arrays as the bytes of a MAT file."""
    file = io.BytesIO()
    write_arrays(file, arrays, "mat")
    return file.getvalue()


def _encoded(precoders: Complex, format: Format, beside: dict[str, Any] | None) -> bytes:
    if format == "mat":
        variables = dict(beside or {})
        for name, value in variables.items():
            if isinstance(value, dict):  # MATLAB has no type for a map whose keys are ids.
                variables[name] = np.array(list(value.items()), object)
        return as_mat(variables | {"V": precoders.astype(complex)})
    if format == "json":
        array = {
            "shape": precoders.shape,
            "real": precoders.real.tolist(),
            "imag": precoders.imag.tolist(),
        }
    else:
        array = array_map(precoders)
    answer = array if beside is None else beside | {"precoders": array}
    return json.dumps(answer).encode() if format == "json" else msgpack.packb(answer)


async def precoder_answer(
    precoders: Complex, format: Format, beside: dict[str, Any] | None = None
) -> Response:
    """Answer with precoders, alone or in a map `beside` other fields. In MAT they are `V`."""
    if format == "msgpack":  # It only copies bytes, which is quicker than a thread's turn.
        body = _encoded(precoders, format, beside)
    else:
        body = await asyncio.to_thread(_encoded, precoders, format, beside)
    return Response(body, media_type=_MEDIA[format])
