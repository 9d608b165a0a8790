"""HTTP/1.1 on one socket, for the fleet: httpx takes far longer per report than the server."""

import json
import socket
from typing import Any

import httpx
from httptools import HttpParserError, HttpResponseParser

from mt_client.connection import Connection

_TIMEOUT_SECONDS = 30
_RECEIVE_BYTES = 2**16
_FRAMING_HEADERS = (b"content-length", b"transfer-encoding")


class _Answer:
    """One response, which llhttp frames. Informational ones before it are passed over."""

    def __init__(self) -> None:
        self.parser = HttpResponseParser(self)
        self.complete = self.keeps_alive = False
        self.on_message_begin()

    def on_message_begin(self) -> None:
        self.status = 0
        self.headers: list[tuple[bytes, bytes]] = []
        self.body: list[bytes] = []

    def on_header(self, name: bytes, value: bytes) -> None:
        self.headers.append((name, value))

    def on_headers_complete(self) -> None:
        self.status = self.parser.get_status_code()
        self.keeps_alive = self.parser.should_keep_alive()

    def on_body(self, part: bytes) -> None:
        self.body.append(part)

    def on_message_complete(self) -> None:
        self.complete = self.status >= 200

    def on_close(self) -> None:
        """Note that the connection closed, which ends only a body that has no length."""
        has_length = any(name.lower() in _FRAMING_HEADERS for name, _ in self.headers)
        if self.status < 200 or has_length:
            raise ConnectionError("the connection closed before the answer was whole")
        self.complete = True


class LeanConnection(Connection):
    """A `Connection` for the terminals of one thread. It sends the same bytes."""

    def __init__(self, url: str, retry_seconds: float) -> None:
        super().__init__(url, retry_seconds)
        self._base = self._http.base_url
        self._prefix = self._base.raw_path.decode().rstrip("/")
        self._host = self._base.netloc.decode()
        self._socket: socket.socket | None = None

    def _connect(self) -> socket.socket:
        secure = self._base.scheme == "https"
        host = self._base.host
        port = self._base.port or (443 if secure else 80)
        link = socket.create_connection((host, port), _TIMEOUT_SECONDS)
        link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        return self._trust.wrap_socket(link, server_hostname=host) if secure else link

    def _exchange(self, request: bytes) -> httpx.Response:
        self._socket = self._socket or self._connect()
        self._socket.sendall(request)
        self.bytes_sent += len(request)
        answer = _Answer()
        while not answer.complete:
            if received := self._socket.recv(_RECEIVE_BYTES):
                self.bytes_received += len(received)
                answer.parser.feed_data(received)
            else:
                answer.on_close()
        del answer.parser  # They refer to each other.
        if not answer.keeps_alive:
            self._hang_up()
        return httpx.Response(answer.status, headers=answer.headers, content=b"".join(answer.body))

    def _send(
        self, method: str, path: str, headers: dict[str, str], **options: Any
    ) -> httpx.Response:
        body = options.get("content", b"")
        if "json" in options:
            body = json.dumps(options["json"], separators=(",", ":")).encode()
            headers = headers | {"Content-Type": "application/json"}
        if body:
            headers = headers | {"Content-Length": str(len(body))}
        lines = "".join(f"{name}: {value}\r\n" for name, value in headers.items())
        head = f"{method} {self._prefix}{path} HTTP/1.1\r\nHost: {self._host}\r\n{lines}\r\n"
        try:
            return self._exchange(head.encode() + body)
        except BaseException as error:
            self._hang_up()  # Or the next request would get the answer to this one.
            if isinstance(error, OSError | HttpParserError):
                raise httpx.NetworkError(str(error)) from error
            raise

    def _hang_up(self) -> None:
        if self._socket:
            self._socket.close()
        self._socket = None

    def close(self) -> None:
        """Close the socket."""
        self._hang_up()
        super().close()
