"""Load generators for loopback: wrk at full speed, and one that keeps each terminal's order."""

import re
import selectors
import socket
import subprocess
import time
from contextlib import ExitStack

CONNECTIONS = 64
# A Lua script for wrk: it reads one request in hex from each line of a file, and sends them in
# turn.
_ROUND_ROBIN = """
local requests, turn = {}, 0
function init(arguments)
  for line in io.lines(arguments[1]) do
    requests[#requests + 1] = line:gsub("..", function(x) return string.char(tonumber(x, 16)) end)
  end
end
function request()
  turn = turn % #requests + 1
  return requests[turn]
end
"""


def raw_report(path, token, body):
    """Return the bytes of one HTTP request that posts `body`."""
    head = f"POST {path} HTTP/1.1\r\nHost: 127.0.0.1\r\nAuthorization: Bearer {token}\r\n"
    return f"{head}Content-Length: {len(body)}\r\n\r\n".encode() + body


def top_rate(port, requests, seconds, folder):
    """Return the requests a second that wrk reaches, going through `requests` in turn."""
    script = folder / "load.lua"
    table = folder / "requests.txt"
    script.write_text(_ROUND_ROBIN)
    table.write_text("\n".join(request.hex() for request in requests))
    command = ["wrk", "-t1", f"-c{CONNECTIONS}", f"-d{seconds}s", "-s", script]
    command += [f"http://127.0.0.1:{port}", "--", table]
    output = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    if "Non-2xx" in output or "Socket errors" in output:
        raise RuntimeError(f"wrk met errors:\n{output}")
    return float(re.search(r"Requests/sec:\s+([\d.]+)", output)[1])


def ordered_rate(port, by_terminal):
    """Send each terminal's requests once and in order, which wrk cannot. Return them a second.

    A terminal stays on one connection, and each connection has one request under way.
    """
    queues = [
        by_terminal[first::CONNECTIONS] for first in range(min(CONNECTIONS, len(by_terminal)))
    ]
    with ExitStack() as stack, selectors.DefaultSelector() as selector:
        started = time.perf_counter()
        for terminals in queues:
            requests = (request for turn in zip(*terminals, strict=True) for request in turn)
            link = stack.enter_context(socket.create_connection(("127.0.0.1", port), timeout=30))
            link.sendall(next(requests))
            selector.register(link, selectors.EVENT_READ, requests)
        while selector.get_map():
            if not (answered := selector.select(timeout=30)):
                raise RuntimeError("the server has stopped answering")
            for key, _ in answered:
                if not (answer := key.fileobj.recv(4096)).startswith(b"HTTP/1.1 204"):
                    raise RuntimeError(f"a report failed: {answer!r}")
                if request := next(key.data, None):
                    key.fileobj.sendall(request)
                else:
                    selector.unregister(key.fileobj)
        return sum(map(len, by_terminal)) / (time.perf_counter() - started)
