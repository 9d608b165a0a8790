"""Two load generators for loopback: wrk at full speed, and a sender on a fixed schedule."""

import gc
import itertools
import re
import select
import socket
import subprocess
import time
from array import array

CONNECTIONS = 64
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


def raw_report(path, token, index):
    head = f"POST {path} HTTP/1.1\r\nHost: 127.0.0.1\r\nAuthorization: Bearer {token}\r\n"
    return f"{head}Content-Length: 1\r\n\r\n".encode() + bytes([index])


def top_rate(port, requests, seconds, folder):
    """Requests a second that wrk reaches, going through `requests` in turn."""
    script, table = folder / "load.lua", folder / "requests.txt"
    script.write_text(_ROUND_ROBIN)
    table.write_text("\n".join(request.hex() for request in requests))
    command = ["wrk", "-t1", f"-c{CONNECTIONS}", f"-d{seconds}s", "-s", script]
    command += [f"http://127.0.0.1:{port}", "--", table]
    output = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    if "Non-2xx" in output or "Socket errors" in output:
        raise RuntimeError(f"wrk met errors:\n{output}")
    return float(re.search(r"Requests/sec:\s+([\d.]+)", output)[1])


def paced_latencies(port, requests, rate, seconds):
    """Send at `rate` whatever the server does. Latency counts from when a request was due."""
    idle = [socket.create_connection(("127.0.0.1", port)) for _ in range(CONNECTIONS)]
    for link in idle:  # Accepting a connection is not part of a report's latency.
        link.send(requests[0])
        link.recv(4096)
    busy, latencies, bodies = {}, array("d"), itertools.cycle(requests)
    sent, total, start = 0, int(rate * seconds), time.perf_counter()
    gc.disable()
    while len(latencies) < total:
        if (now := time.perf_counter() - start) > 2 * seconds + 10:
            raise RuntimeError("the server cannot keep up with this rate")
        while idle and sent < total and sent / rate <= now:
            link = idle.pop()
            link.send(next(bodies))
            busy[link], sent = sent / rate, sent + 1
        pause = max(sent / rate - now, 0) if idle and sent < total else 1
        for link in select.select(busy, [], [], pause)[0]:
            if not (answer := link.recv(4096)).startswith(b"HTTP/1.1 204"):
                raise RuntimeError(f"a report was refused: {answer}")
            latencies.append(time.perf_counter() - start - busy.pop(link))
            idle.append(link)
    gc.enable()
    for link in idle:
        link.close()
    return latencies
