"""POST /v1/terminals/{id}/feedback: the one route that has to be fast.

It is a bare ASGI handler that `Front` calls ahead of FastAPI's routing, and so its entry in the
OpenAPI document is written by hand.
"""

import re
from typing import Any

from starlette.types import Receive, Send

from bs_server.api.access import Gate, bearer
from bs_server.api.bodies import RAW_BODY
from bs_server.api.problems import DOCUMENTED
from common.errors import PayloadError
from common.protocol.headers import MODEL_HEADER
from common.protocol.index import GAIN_BITS, MOST_REPORT_BYTES

PATH = "/v1/terminals/{terminal}/feedback"
PATTERN = re.compile(PATH.format(terminal="([^/]+)"))
_MODEL = MODEL_HEADER.lower().encode()

_TEXT, _NUMBER = {"schema": {"type": "string"}}, {"schema": {"type": "integer", "minimum": 0}}
OPERATION: dict[str, Any] = {
    "requestBody": RAW_BODY["requestBody"] | {"required": False},
    "tags": ["terminals"],
    "summary": "Report an index",
    "operationId": "report_index",
    "description": "The body is the index, ceil(B / 8) raw big-endian bytes, and any refinement.",
    "security": [{"HTTPBearer": []}],
    "parameters": [
        _TEXT | {"name": "terminal", "in": "path", "required": True},
        _TEXT | {"name": MODEL_HEADER, "in": "header", "description": "The model that encoded it."},
        _NUMBER | {"name": "index", "in": "query", "description": "In place of a body."},
        _NUMBER | {"name": "gain", "in": "query", "description": "For the scheduler: 0 to 31."},
    ],
    "responses": DOCUMENTED
    | {
        "204": {
            "description": "Recorded.",
            "headers": {MODEL_HEADER: _TEXT | {"description": "The model that the cell serves."}},
        }
    },
}


def _options(query: bytes, body: bytes) -> tuple[bytes | int, int | None]:
    """The report, from the body or from `index`, and the gain."""
    given = dict(part.partition(b"=")[::2] for part in query.split(b"&", 8))
    index, gain = given.get(b"index"), given.get(b"gain")
    if index is not None and (body or not index.isdigit() or len(index) > 10):
        raise PayloadError("?index= takes a whole number from 0, and no body; send one of the two")
    if gain is not None and not (gain.isdigit() and len(gain) < 3 and int(gain) < 2**GAIN_BITS):
        raise PayloadError(f"?gain= takes a level from 0 to {2**GAIN_BITS - 1}; or leave it out")
    return body if index is None else int(index), None if gain is None else int(gain)


async def report(
    gate: Gate,
    terminal_id: str,
    headers: dict[bytes, bytes],
    query: bytes,
    receive: Receive,
    send: Send,
) -> None:
    """Record one report and answer 204."""
    gate.reporter(terminal_id, bearer(headers.get(b"authorization", b"").decode("latin-1")))
    body, more = b"", True
    while more and len(body) <= MOST_REPORT_BYTES:
        message = await receive()
        if message["type"] != "http.request":
            return
        body, more = body + message.get("body", b""), message.get("more_body", False)
    sent, gain = _options(query, body) if query else (body, None)
    terminals = gate.station.terminals
    terminal = terminals.get(terminal_id)  # It may have expired while the body came.
    terminals.report(terminal, sent, gain, headers.get(_MODEL, b"").decode("latin-1") or None)
    active = [(_MODEL, terminal.cell.model.encode())]
    await send({"type": "http.response.start", "status": 204, "headers": active})
    await send({"type": "http.response.body"})
