"""Assemble the web application."""

import mimetypes
from importlib.metadata import version
from pathlib import Path

from fastapi import Response
from fastapi.responses import FileResponse
from fastapi.staticfiles import StaticFiles
from fastapi_offline import FastAPIOffline
from prometheus_client import CONTENT_TYPE_LATEST
from starlette.types import ASGIApp

from bs_server.api import cells, datasets, feedback, models, problems, terminals
from bs_server.api.access import OPERATOR_ONLY, Gate
from bs_server.api.front import Front
from bs_server.api.metrics import Metrics
from bs_server.credentials import digest
from bs_server.station.station import Station

_DASHBOARD = Path(__file__).parents[1] / "dashboard"
_PAGE_POLICY = "default-src 'self'; img-src 'self' data:; frame-ancestors 'none'"


def create_app(station: Station, operator_token: str | None) -> ASGIApp:
    """Build the application of one station. Without a token, bind it to loopback only."""
    app = FastAPIOffline(
        title="gmm-feedback base station",
        version=version("gmm-feedback"),
        redoc_url=None,
        responses=problems.DOCUMENTED,
        swagger_ui_parameters={"validatorUrl": None},
        lifespan=lambda app: station.running(),
    )
    gate = app.state.gate = Gate(station, digest(operator_token) if operator_token else None)
    metrics = Metrics(station)
    problems.install(app)
    for resource in (terminals, cells, models, datasets):
        app.include_router(resource.router)
    # Windows takes these from the registry, where a browser may then refuse to run the scripts.
    for suffix, kind in ((".js", "javascript"), (".css", "css"), (".html", "html")):
        mimetypes.add_type(f"text/{kind}", suffix)
    app.mount("/dashboard", StaticFiles(directory=_DASHBOARD))

    @app.head("/healthz", include_in_schema=False)
    @app.get("/healthz", tags=["monitoring"])
    async def health() -> dict[str, str]:
        return {"status": "ok"}

    @app.get("/metrics", tags=["monitoring"], response_class=Response, dependencies=OPERATOR_ONLY)
    async def prometheus_metrics() -> Response:
        return Response(metrics.render(), media_type=CONTENT_TYPE_LATEST)

    @app.api_route("/", methods=["GET", "HEAD"], include_in_schema=False)
    async def page() -> Response:
        headers = {"Content-Security-Policy": _PAGE_POLICY}
        return FileResponse(_DASHBOARD / "index.html", headers=headers)

    app.openapi()["paths"][feedback.PATH] = {"post": feedback.OPERATION}
    return Front(app, gate, metrics)
