"""POST /v1/terminals/{id}/feedback: the one route that has to be fast.

It is a bare ASGI handler that `Front` calls ahead of FastAPI's routing, and so its entry in the
OpenAPI document is written by hand.
"""

import re
from typing import Any

from starlette.types import Receive, Send

from bs_server.api.access import Gate, bearer
from bs_server.api.datasets import RAW_BODY
from bs_server.api.problems import DOCUMENTED
from common.protocol.headers import MODEL_HEADER

PATH = "/v1/terminals/{terminal}/feedback"
PATTERN = re.compile(PATH.format(terminal="([^/]+)"))
_MODEL = MODEL_HEADER.lower().encode()
_LONGER_THAN_ANY_INDEX = 8

_TEXT = {"schema": {"type": "string"}}
OPERATION: dict[str, Any] = RAW_BODY | {
    "tags": ["terminals"],
    "summary": "Report an index",
    "operationId": "report_index",
    "description": "The body is the index alone: ceil(B / 8) bytes, big-endian.",
    "security": [{"HTTPBearer": []}],
    "parameters": [
        _TEXT | {"name": "terminal", "in": "path", "required": True},
        _TEXT | {"name": MODEL_HEADER, "in": "header", "description": "The model that encoded it."},
    ],
    "responses": DOCUMENTED
    | {
        "204": {
            "description": "Recorded.",
            "headers": {MODEL_HEADER: _TEXT | {"description": "The model that the cell serves."}},
        }
    },
}


async def report(
    gate: Gate, terminal_id: str, headers: dict[bytes, bytes], receive: Receive, send: Send
) -> None:
    """Record one index and answer 204."""
    body, more = b"", True
    while more and len(body) < _LONGER_THAN_ANY_INDEX:
        message = await receive()
        if message["type"] != "http.request":
            return
        body, more = body + message.get("body", b""), message.get("more_body", False)
    secret = bearer(headers.get(b"authorization", b"").decode("latin-1"))
    terminal = gate.reporter(terminal_id, secret)
    gate.station.terminals.report(
        terminal, body, headers.get(_MODEL, b"").decode("latin-1") or None
    )
    active = [(_MODEL, terminal.cell.model.encode())]
    await send({"type": "http.response.start", "status": 204, "headers": active})
    await send({"type": "http.response.body"})
