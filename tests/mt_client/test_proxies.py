"""The clients behind what a proxy may do, played by a small server on loopback."""

import socketserver
import threading
from contextlib import closing, contextmanager

import pytest

from mt_client import RefusedError, Terminal, UnreachableError
from mt_client.connection import Connection
from mt_client.lean import LeanConnection

OK = b"HTTP/1.1 200 OK\r\nContent-Length: 5\r\n\r\nhello"


@contextmanager
def answering(answer):
    class Handler(socketserver.StreamRequestHandler):
        def handle(self):
            for line in self.rfile:
                if line == b"\r\n":
                    self.wfile.write(answer)
                    if b"close" in answer or b"Content-Length" not in answer:
                        return

    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        try:
            yield f"http://127.0.0.1:{server.server_address[1]}"
        finally:
            server.shutdown()


@pytest.mark.parametrize(
    "answer",
    [
        OK.replace(b"OK", b"OK\r\nConnection: close"),
        b"HTTP/1.1 200 OK\r\n\r\nhello",
        b"HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 103 Early Hints\r\n\r\n" + OK,
    ],
    ids=["close", "until close", "1xx"],
)
def test_the_fleets_client_frames_answers_without_a_retry(answer):
    with answering(answer) as url, closing(LeanConnection(url, 0)) as link:
        assert [link.request("GET", "/", None).content for _ in range(3)] == [b"hello"] * 3


def test_a_body_that_is_cut_short_is_no_answer():
    short = OK.replace(b"OK", b"OK\r\nConnection: close")[:-1]
    with (
        answering(short) as url,
        closing(LeanConnection(url, 0)) as link,
        pytest.raises(UnreachableError),
    ):
        link.request("GET", "/", None)


@pytest.mark.parametrize("kind", [Connection, LeanConnection])
def test_a_redirect_is_no_success(kind):
    answer = b"HTTP/1.1 308 Permanent Redirect\r\nLocation: /new\r\nContent-Length: 0\r\n\r\n"
    with (
        answering(answer) as url,
        closing(kind(url, 0)) as link,
        pytest.raises(RefusedError, match="redirects to /new"),
    ):
        link.request("POST", "/v1/terminals/a/feedback", None)


def test_a_retried_attachment_leaves_no_ghost(server, stock):
    class LosesTheFirstAnswer(Connection):
        lost = False

        def _send(self, *request, **options):
            answer = super()._send(*request, **options)
            answer.status_code, self.lost = answer.status_code if self.lost else 502, True
            return answer

    key = server.operator.activate("ghosts", stock.gmm)["attach_key"]
    with closing(LosesTheFirstAnswer(server.url, 30)) as link, Terminal(link, "ghosts", 0, key):
        assert server.operator.get("cells", "ghosts")["terminals"] == 1
        with pytest.raises(RefusedError, match="force=true"):
            server.operator.delete("cells", "ghosts")
        server.operator.delete("cells", "ghosts", force=True)
    assert not [one for one in server.operator.list("terminals") if one["cell"] == "ghosts"]
