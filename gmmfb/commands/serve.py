"""The command that runs the base station."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

from gmmfb.commands import options


def serve(
    host: Annotated[str | None, Option(help="Default: 127.0.0.1. Others need a token.")] = None,
    port: Annotated[int | None, Option(help="Default: 8000. 0 takes a free one.")] = None,
    data_dir: Annotated[Path | None, Option(help="Default: gmmfb-data.")] = None,
    tls_cert: Annotated[Path | None, Option(help="A PEM certificate, to serve HTTPS.")] = None,
    tls_key: Annotated[Path | None, Option(help="The certificate's PEM key.")] = None,
    scheduler: options.Scheduler = None,
    log_format: Annotated[str | None, Option(help="`json` (default) or `text`.")] = None,
) -> None:
    """Run the base station. Limits and the token come from GMMFB_* variables."""
    given: dict[str, Any] = {name: value for name, value in locals().items() if value is not None}
    from bs_server import server
    from bs_server.settings import Settings

    server.serve(Settings(**given))
