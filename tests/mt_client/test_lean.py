from contextlib import closing

import numpy as np
import pytest

from mt_client import RefusedError, Terminal
from mt_client.connection import Connection
from mt_client.lean import LeanConnection


def test_it_moves_the_same_bytes_as_httpx(server, stock, tmp_path):
    counts = []
    for kind in (Connection, LeanConnection):
        with closing(kind(server.url, 5)) as link:
            with Terminal(
                link, "main", 0, stock.attach_key, cache_dir=tmp_path / kind.__name__
            ) as one:
                one.report(np.full((2, 4), 1 + 1j))
            counts.append((link.bytes_sent, link.bytes_received))
    assert counts[0] == counts[1]


def test_it_reconnects_and_passes_refusals_on(start, stock):
    server = start()
    with closing(LeanConnection(server.url, 30)) as link:
        terminal = Terminal(link, "main", 0, stock.attach_key)
        server.restart()
        assert terminal.report(np.full((2, 4), 1 + 1j)) == terminal.state()["index"]
        with pytest.raises(RefusedError, match="attach key"):
            Terminal(link, "main", 0, "wrong")
