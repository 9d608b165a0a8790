"""Start the base station on uvicorn."""

import contextlib
import gc
import os
import socket
import threading
import time
import warnings

import uvicorn

from bs_server.api.app import create_app
from bs_server.credentials import operator_token
from bs_server.errors import StationError
from bs_server.executors import open_executor
from bs_server.logs import configure_logging, log_event
from bs_server.settings import Settings
from bs_server.station.station import Station
from common.errors import ClusterError, GmmFeedbackWarning

_SHUTDOWN_SECONDS = 2  # What open requests get after SIGTERM.
_KEEP_ALIVE_SECONDS = 75  # Longer than the minute after which proxies usually close.
_BACKLOG = 4096  # Thousands of terminals may connect at once.


def _listen(settings: Settings) -> socket.socket:
    family = socket.AF_INET6 if ":" in settings.host else socket.AF_INET
    try:
        listener = socket.create_server(
            (settings.host, settings.port), family=family, backlog=_BACKLOG
        )
    except OSError as error:
        raise StationError(
            f"cannot listen on {settings.host}:{settings.port} ({error.strerror}); give another "
            "--host or --port"
        ) from error
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


def _page_url(settings: Settings, port: int) -> str:
    """Return the address that a browser can open. A wildcard host is reached on loopback."""
    if settings.public_url:
        return f"{settings.public_url.rstrip('/')}/"
    host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(settings.host, settings.host)
    if ":" in host:
        host = f"[{host}]"
    scheme = "https" if settings.tls_cert else "http"
    return f"{scheme}://{host}:{port}/"


def _await_scheduler(scheduler: str, seconds: float) -> None:
    deadline = time.monotonic() + seconds
    while True:
        try:
            with open_executor(scheduler):
                return log_event("fits run on Dask", scheduler=scheduler)
        except ClusterError:
            if time.monotonic() > deadline:
                raise
        log_event("waiting for Dask's scheduler", scheduler=scheduler)
        time.sleep(1)


def _stop_with_stdin(server: uvicorn.Server, pipe: int) -> None:
    """A pipe closes when the process that holds its other end does, however that one ends."""
    with contextlib.suppress(OSError):
        while os.read(pipe, 1024):
            pass
    server.should_exit = True


def serve(settings: Settings) -> None:
    """Run until SIGTERM or Ctrl-C."""
    configure_logging(settings.log_format)
    warnings.simplefilter("ignore", GmmFeedbackWarning)  # The answers carry them.
    if (settings.tls_cert is None) != (settings.tls_key is None):
        raise StationError("TLS needs a certificate and its key; give --tls-cert and --tls-key")
    if settings.scheduler:
        _await_scheduler(settings.scheduler, settings.scheduler_wait_seconds)
    station = Station(settings)
    config = uvicorn.Config(
        create_app(station, operator_token(settings)),
        ssl_certfile=settings.tls_cert,
        ssl_keyfile=settings.tls_key,
        log_config=None,
        access_log=False,
        server_header=False,
        proxy_headers=False,
        ws="none",
        lifespan="on",
        backlog=_BACKLOG,  # It listens again, with its own.
        timeout_keep_alive=_KEEP_ALIVE_SECONDS,
        timeout_graceful_shutdown=_SHUTDOWN_SECONDS,
    )
    try:
        config.load()
    except OSError as error:
        raise StationError(
            f"cannot load the TLS certificate and key ({error}); give two matching PEM files"
        ) from error
    listener = _listen(settings)
    port = listener.getsockname()[1]
    log_event("serving", page=_page_url(settings, port), data_dir=station.folder.root)
    # A full collection would stall feedback while it walks every object of every import.
    gc.freeze()
    server = uvicorn.Server(config)
    if settings.stop_with_stdin:
        # Children get a blank input: on Windows they would wait for this read to end.
        pipe = os.dup(0)
        os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
        threading.Thread(target=_stop_with_stdin, args=(server, pipe), daemon=True).start()
    server.run([listener])
