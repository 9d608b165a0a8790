"""Request bodies: read only for a known caller, and only if their size fits the route."""

from collections.abc import Callable, Coroutine
from typing import Any, get_args

from fastapi import Request, Response
from fastapi.routing import APIRoute
from starlette.types import Message

from bs_server.api.access import Guard
from common.errors import InvalidInputError, LimitError

RAW_BODY = {
    "requestBody": {
        "required": True,
        "content": {"application/octet-stream": {"schema": {"type": "string", "format": "binary"}}},
    }
}
_SPARE = 64  # Lists, and pairs of values, that a body may have beside a pilot matrix.


def _limited(request: Request, limit: int, remedy: str) -> Request:
    """Wrap a request, so that reading more than `limit` bytes of its body is refused."""
    declared = int(request.headers.get("content-length", 0))
    received = 0

    async def checked() -> Message:
        nonlocal received
        if declared <= limit:
            message = await request.receive()
            received += len(message.get("body", b""))
            if received <= limit:
                return message
        raise LimitError(f"the body is over the limit of {limit:,} bytes; {remedy}")

    return Request(request.scope, checked)


def upload(request: Request) -> Any:
    """Return the chunks of an uploaded file, up to the server's limit."""
    limit = request.app.state.gate.station.settings.max_upload_bytes
    return _limited(request, limit, "send less or raise GMMFB_MAX_UPLOAD_BYTES").stream()


def _check_census(body: bytes, most_strings: int, antennas: int) -> None:
    """Parsing makes an object of every value, so count them first. A pilot matrix has the most."""
    counts = (
        ("strings", body.count(b'"') // 2, most_strings),
        ("lists and objects", body.count(b"[") + body.count(b"{"), 2 * antennas + _SPARE),
        ("values", body.count(b","), 2 * antennas**2 + 2 * _SPARE),
    )
    for name, count, most in counts:
        if count > most:
            raise InvalidInputError(
                f"the body holds {count:,} {name}, where this route takes at most {most:,}; /docs "
                "shows its form"
            )


class CarefulRoute(APIRoute):
    """FastAPI parses a declared body before any dependency runs, so the guards run here first."""

    def get_route_handler(self) -> Callable[[Request], Coroutine[Any, Any, Response]]:
        """Return a handler that checks the caller and the body's size before parsing."""
        handler = super().get_route_handler()
        if self.body_field is None:
            return handler
        guards = [
            route_dependency.dependency
            for route_dependency in self.dependencies
            if isinstance(route_dependency.dependency, Guard)
        ]
        declared = self.body_field.field_info.annotation
        # An optional body is declared as `Model | None`.
        body_model: Any = get_args(declared)[0] if get_args(declared) else declared

        async def careful(request: Request) -> Response:
            for guard in guards:
                await guard(request)
            # The body is JSON, whatever `curl -d` says it is.
            other_headers = [
                pair for pair in request.scope["headers"] if pair[0] != b"content-type"
            ]
            request.scope["headers"] = [*other_headers, (b"content-type", b"application/json")]
            request = _limited(
                request, body_model.max_bytes, "/docs shows its form; files go to /v1/datasets"
            )
            antennas = request.app.state.gate.station.settings.max_antennas
            _check_census(await request.body(), body_model.max_strings, antennas)
            return await handler(request)

        return careful
