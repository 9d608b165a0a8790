"""What every request passes first: the browser guard and the feedback route."""

import re
import time
from functools import lru_cache

from starlette.exceptions import HTTPException
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from bs_server.api import feedback
from bs_server.api.access import Gate
from bs_server.api.metrics import Metrics
from bs_server.api.problems import problem
from bs_server.credentials import is_loopback
from bs_server.errors import ForbiddenError
from common.errors import GmmFeedbackError


@lru_cache(maxsize=64)
def _is_local(host: bytes, origin: bytes | None) -> bool:
    """An open server must not obey a web page, be it by a foreign origin or a rebound name."""
    match = re.fullmatch(rb"(?:\[([0-9a-f:]+)\]|([\w.]+))(?::\d+)?", host.lower())
    if not (match and is_loopback((match[1] or match[2]).decode())):
        return False
    return origin in (None, b"http://" + host, b"https://" + host)


class Front:
    """The outermost ASGI application."""

    def __init__(self, app: ASGIApp, gate: Gate, metrics: Metrics) -> None:
        self._app = app
        self._gate = gate
        self._metrics = metrics

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        """Answer feedback here, pass all else on to FastAPI, and time both."""
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        started = time.perf_counter()
        headers = dict(scope["headers"])
        feedback_path = feedback.PATTERN.fullmatch(scope["path"])
        status = 204

        async def noting_status(message: Message) -> None:
            nonlocal status
            status = message.get("status", status)
            await send(message)

        try:
            is_open = self._gate.operator_digest is None
            if is_open and not _is_local(headers.get(b"host", b""), headers.get(b"origin")):
                raise ForbiddenError(
                    "this server has no token, so it refuses a foreign Host or Origin header; "
                    "call it as 127.0.0.1 or localhost, or start it with GMMFB_TOKEN"
                )
            if feedback_path is None:
                await self._app(scope, receive, noting_status)
            elif scope["method"] == "POST":
                await feedback.report(
                    self._gate, feedback_path[1], headers, scope["query_string"], receive, send
                )
            else:
                raise HTTPException(405, headers={"Allow": "POST"})
        except (GmmFeedbackError, HTTPException) as error:
            await problem(error)(scope, receive, noting_status)
        finally:
            route = feedback.PATH if feedback_path else getattr(scope.get("route"), "path", "other")
            self._metrics.observe(route, status, time.perf_counter() - started)
        return None
