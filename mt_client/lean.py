"""HTTP/1.1 on one socket, for the fleet: httpx takes far longer per report than the server."""

import json
import socket
from typing import Any

import httpx
from httptools import HttpParserError, HttpResponseParser

from mt_client.connection import Connection

_TIMEOUT_SECONDS = 30


class _Answer:
    """Collects one response from the parser's callbacks."""

    def __init__(self) -> None:
        self.headers: list[tuple[bytes, bytes]] = []
        self.body: list[bytes] = []
        self.complete = False

    def on_header(self, name: bytes, value: bytes) -> None:
        self.headers.append((name, value))

    def on_body(self, part: bytes) -> None:
        self.body.append(part)

    def on_message_complete(self) -> None:
        self.complete = True


class LeanConnection(Connection):
    """A `Connection` for the terminals of one thread. It sends the same bytes."""

    def __init__(self, url: str, retry_seconds: float) -> None:
        super().__init__(url, retry_seconds)
        self._base = self._http.base_url
        self._prefix, self._host = (
            self._base.raw_path.decode().rstrip("/"),
            self._base.netloc.decode(),
        )
        self._socket: socket.socket | None = None

    def _connect(self) -> socket.socket:
        secure, host = self._base.scheme == "https", self._base.host
        port = self._base.port or (443 if secure else 80)
        link = socket.create_connection((host, port), _TIMEOUT_SECONDS)
        link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        return self._trust.wrap_socket(link, server_hostname=host) if secure else link

    def _exchange(self, request: bytes) -> httpx.Response:
        self._socket = self._socket or self._connect()
        self._socket.sendall(request)
        self.bytes_sent += len(request)
        parser = HttpResponseParser(answer := _Answer())
        while not answer.complete:
            if not (received := self._socket.recv(2**16)):
                raise ConnectionError("the connection closed without an answer")
            self.bytes_received += len(received)
            parser.feed_data(received)
        content = b"".join(answer.body)
        return httpx.Response(parser.get_status_code(), headers=answer.headers, content=content)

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
        except (OSError, HttpParserError) as error:
            self._hang_up()
            raise httpx.NetworkError(str(error)) from error

    def _hang_up(self) -> None:
        link, self._socket = self._socket, None
        if link:
            link.close()

    def close(self) -> None:
        self._hang_up()
        super().close()
