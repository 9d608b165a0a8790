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
from common.protocol.headers import CHAIN_HEADER, FRESH_WANTED, MODEL_HEADER
from common.protocol.index import GAIN_BITS, MOST_REPORT_BYTES
from common.protocol.messages import SLOT_DIGITS

PATH = "/v1/terminals/{terminal}/feedback"
PATTERN = re.compile(PATH.format(terminal="([^/]+)"))
_MODEL = MODEL_HEADER.lower().encode()
_CHAIN = CHAIN_HEADER.lower().encode()
# Bounds on the work that a query can cause.
_MOST_PARAMETERS = 8
_MOST_INDEX_DIGITS = 10
_MOST_GAIN_DIGITS = 2

_TEXT = {"schema": {"type": "string"}}
_NUMBER = {"schema": {"type": "integer", "minimum": 0}}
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
        _NUMBER | {"name": "slot", "in": "query", "description": "The one that it was made in."},
    ],
    "responses": DOCUMENTED
    | {
        "204": {
            "description": "Recorded.",
            "headers": {
                MODEL_HEADER: _TEXT | {"description": "The model that the cell serves."},
                CHAIN_HEADER: _TEXT
                | {"description": "After a differential report: its chain's check, or `fresh`."},
            },
        }
    },
}


def _is_number(text: bytes, most_digits: int) -> bool:
    return text.isdigit() and len(text) <= most_digits


def _options(query: bytes, body: bytes) -> tuple[bytes | int, int | None, int | None]:
    """Return the report, which is the body or the query's `index`, and any gain and slot."""
    parameters = {}
    for parameter in query.split(b"&", _MOST_PARAMETERS):
        name, _, value = parameter.partition(b"=")
        parameters[name] = value
    report: bytes | int = body
    if (index := parameters.get(b"index")) is not None:
        if body or not _is_number(index, _MOST_INDEX_DIGITS):
            raise PayloadError(
                "?index= takes a whole number from 0, in place of a body; send one of the two"
            )
        report = int(index)
    gain = parameters.get(b"gain")
    if gain is not None and not (_is_number(gain, _MOST_GAIN_DIGITS) and int(gain) < 2**GAIN_BITS):
        raise PayloadError(f"?gain= takes a level from 0 to {2**GAIN_BITS - 1}; or leave it out")
    slot = parameters.get(b"slot")
    if slot is not None and not _is_number(slot, SLOT_DIGITS):
        raise PayloadError(
            f"?slot= takes a whole number from 0, of up to {SLOT_DIGITS} digits; or leave it out"
        )
    return report, None if gain is None else int(gain), None if slot is None else int(slot)


async def report(
    gate: Gate,
    terminal_id: str,
    headers: dict[bytes, bytes],
    query: bytes,
    receive: Receive,
    send: Send,
) -> None:
    """Record one report and answer 204."""
    # Check the credential before reading the body, and read no more than a report can have.
    gate.reporter(terminal_id, bearer(headers.get(b"authorization", b"").decode("latin-1")))
    body = b""
    has_more = True
    while has_more and len(body) <= MOST_REPORT_BYTES:
        message = await receive()
        if message["type"] != "http.request":  # The client went away.
            return
        body += message.get("body", b"")
        has_more = message.get("more_body", False)

    sent, gain, slot = _options(query, body) if query else (body, None, None)
    encoded_with = headers.get(_MODEL, b"").decode("latin-1") or None
    terminals = gate.station.terminals
    terminal = terminals.get(terminal_id)  # It may have expired while the body came.
    terminals.report(terminal, sent, gain, encoded_with, slot)
    answer_headers = [(_MODEL, terminal.cell.model.encode())]
    if (chain := terminal.chain) is not None:
        may_build = chain.is_open and terminal.late is None
        answer_headers.append((_CHAIN, (chain.check if may_build else FRESH_WANTED).encode()))
    await send({"type": "http.response.start", "status": 204, "headers": answer_headers})
    await send({"type": "http.response.body"})
