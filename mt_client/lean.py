"""HTTP/1.1 on one socket, for the fleet: httpx takes far longer per report than the server.

h11 does the framing, as it does under httpx; what is left out is the pool and the layers above it.
"""

import json
import socket
from typing import Any

import h11
import httpx

from mt_client.connection import Connection

_TIMEOUT_SECONDS = 30


class LeanConnection(Connection):
    """A `Connection` for the terminals of one thread. It sends the same bytes."""

    def __init__(self, url: str, retry_seconds: float) -> None:
        super().__init__(url, retry_seconds)
        self._base = self._http.base_url
        self._prefix, self._host = (
            self._base.raw_path.decode().rstrip("/"),
            self._base.netloc.decode(),
        )
        self._link: tuple[socket.socket, h11.Connection] | None = None

    def _connect(self) -> tuple[socket.socket, h11.Connection]:
        secure, host = self._base.scheme == "https", self._base.host
        port = self._base.port or (443 if secure else 80)
        link = socket.create_connection((host, port), _TIMEOUT_SECONDS)
        link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        wrapped = self._trust.wrap_socket(link, server_hostname=host) if secure else link
        return wrapped, h11.Connection(h11.CLIENT)

    def _exchange(self, request: h11.Request, body: bytes) -> httpx.Response:
        link, framing = self._link = self._link or self._connect()
        sent = (framing.send(request) or b"") + body
        framing.send_with_data_passthrough(h11.Data(body))
        framing.send(h11.EndOfMessage())
        link.sendall(sent)
        self.bytes_sent += len(sent)
        status, headers, content = 0, [], b""
        while type(event := framing.next_event()) is not h11.EndOfMessage:
            if event is h11.NEED_DATA:
                framing.receive_data(received := link.recv(2**16))
                self.bytes_received += len(received)
            elif type(event) is h11.Response:
                status, headers = event.status_code, event.headers.raw_items()
            elif type(event) is h11.Data:
                content += event.data
            elif type(event) is not h11.InformationalResponse:
                raise ConnectionError("the connection closed without an answer")
        if framing.our_state is framing.their_state is h11.DONE and not framing.trailing_data[1]:
            framing.start_next_cycle()
        else:
            self._hang_up()
        return httpx.Response(status, headers=headers, content=content)

    def _send(
        self, method: str, path: str, headers: dict[str, str], **options: Any
    ) -> httpx.Response:
        body = options.get("content", b"")
        if "json" in options:
            body = json.dumps(options["json"], separators=(",", ":")).encode()
            headers = headers | {"Content-Type": "application/json"}
        if body:
            headers = headers | {"Content-Length": str(len(body))}
        try:
            fields = [("Host", self._host), *headers.items()]
            return self._exchange(
                h11.Request(method=method, target=self._prefix + path, headers=fields), body
            )
        except (OSError, h11.ProtocolError) as error:
            self._hang_up()
            raise httpx.NetworkError(str(error)) from error

    def _hang_up(self) -> None:
        link, self._link = self._link, None
        if link:
            link[0].close()

    def close(self) -> None:
        self._hang_up()
        super().close()
