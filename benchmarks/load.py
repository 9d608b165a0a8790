"""A load generator for loopback: wrk at full speed."""

import re
import subprocess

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
