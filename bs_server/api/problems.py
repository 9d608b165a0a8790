"""Every error as `application/problem+json`."""

from http import HTTPStatus
from typing import Any

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect

from bs_server.errors import StationError
from common.errors import GmmFeedbackError, InvalidInputError, LimitError
from common.protocol.headers import PROBLEM_JSON
from common.protocol.messages import Problem

DOCUMENTED: dict[int | str, dict[str, Any]] = {
    "4XX": {
        "description": "`detail` names the cause and the remedy.",
        "content": {PROBLEM_JSON: {"schema": Problem.model_json_schema()}},
    }
}
# An error's text stays short, however faulty the request.
_MOST_FAULTS = 5
_LONGEST_PLACE = 80
_BOUNDS = {
    "greater_than": "more than",
    "greater_than_equal": "at least",
    "less_than": "less than",
    "less_than_equal": "at most",
}
_REMEDIES = {404: "/docs lists the routes", 405: "/docs lists each route's methods"}


def _invalid_request(error: RequestValidationError) -> str:
    faults = []
    for fault in error.errors()[:_MOST_FAULTS]:
        name = str(fault["loc"][:2][-1])[:_LONGEST_PLACE]
        if fault["type"] == "too_long":
            return f"{name} has too many values; give at most {fault['ctx']['max_length']}"
        place = ".".join(str(part) for part in fault["loc"][1:3]) or fault["loc"][0]
        if fault["type"] == "json_invalid":
            place = "body"
        if fault["type"] in _BOUNDS:  # The other faults may only be a union's other forms.
            [bound] = fault["ctx"].values()
            return f"{name} is out of range; give {_BOUNDS[fault['type']]} {bound:.10g}"
        faults.append(f"{place[:_LONGEST_PLACE]}: {fault['msg']}")
    return f"{'; '.join(faults)}. Correct the request; /docs shows its form"


def problem(error: Exception) -> Response:
    """Build the answer that reports `error`."""
    headers: dict[str, str] = {}
    detail = str(error)
    if isinstance(error, StationError):
        status = error.status
    elif isinstance(error, InvalidInputError):
        status = 413 if isinstance(error, LimitError) else 422
    elif isinstance(error, RequestValidationError):
        status = 422
        detail = _invalid_request(error)
    elif isinstance(error, HTTPException):
        status = error.status_code
        headers = dict(error.headers or {})
        detail = f"{error.detail}; {_REMEDIES.get(status, '/docs shows the form of a request')}"
    elif isinstance(error, ClientDisconnect):
        status = 400
        detail = "the body broke off and nothing was stored; send it again"
    else:
        status = 500
        detail = "the base station has a fault; its log has the details"
    if status == 401:
        headers["WWW-Authenticate"] = "Bearer"
    if status == 429:
        headers["Retry-After"] = "1"
    printable = detail.encode("utf-8", "replace").decode()
    body = Problem(title=HTTPStatus(status).phrase, status=status, detail=printable)
    return Response(body.model_dump_json(), status, headers, PROBLEM_JSON)


def install(app: FastAPI) -> None:
    """Make `app` answer every error with `problem`."""

    async def handle(request: Request, error: Exception) -> Response:
        return problem(error)

    kinds = (GmmFeedbackError, RequestValidationError, HTTPException, ClientDisconnect, Exception)
    for kind in kinds:
        app.add_exception_handler(kind, handle)
