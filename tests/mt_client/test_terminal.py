import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from common import InvalidInputError, observe
from mt_client import Encoder, RefusedError, Terminal, UnreachableError
from mt_client.connection import Connection
from tests.servers import eventually, free_port
from tests.twins import dense_scores


def report(terminal, channel, rng):
    return terminal.report(observe(channel, terminal.pilots, terminal.snr_db, rng))


def test_the_most_responsible_component_is_recorded(server, stock, downlink, rng):
    with Terminal(server.url, "main", 0, stock.attach_key) as terminal:
        for snr_db in (0, 15):
            terminal.set_snr(snr_db)
            seen = observe(downlink[:25], terminal.pilots, snr_db, rng)
            scores = dense_scores(terminal.gmm.mixture, terminal.pilots, 10 ** (-snr_db / 10), seen)
            for observation, best in zip(seen, scores.argmax(axis=1), strict=True):
                assert terminal.report(observation) == best == terminal.state()["index"]
        assert (terminal.state()["reports"], terminal.state()["snr_db"]) == (50, 15)
    assert terminal.id not in [one["id"] for one in server.operator.list("terminals")]


def test_wrong_observations_are_named(model):
    encoder = Encoder(model.gmm, 0)
    with pytest.raises(InvalidInputError, match=r"give \(n_rx, pilots\) = \(2, 4\)"):
        encoder.encode(np.ones((4, 2)))
    with pytest.raises(InvalidInputError, match="NaN"):
        encoder.encode(np.full((2, 4), np.nan))


def test_a_cached_gmm_is_not_downloaded_again_unless_damaged(server, stock, tmp_path):
    def received():
        link = Connection(server.url, 5)
        Terminal(link, "main", 0, stock.attach_key, cache_dir=tmp_path).close()
        link.close()
        return link.bytes_received

    first, second = received(), received()
    assert first - second > 2000
    [cached] = tmp_path.iterdir()
    cached.write_bytes(cached.read_bytes()[:-4] + b"junk")
    assert received() == first


def test_activations_under_load_drop_and_misread_nothing(server, stock, downlink):
    key, done = server.operator.activate("busy", stock.gmm)["attach_key"], []

    def work(seed):
        rng, models = np.random.default_rng(seed), []
        with Terminal(server.url, "busy", 0, key) as terminal:
            while not done:
                models.append(terminal.gmm.model)
                index, state = report(terminal, rng.choice(downlink), rng), terminal.state()
                assert (state["model"], state["index"]) == (models[-1], index)
        return models

    def all_on(model):
        own = server.http.get("/v1/cells/busy/terminals").json()["items"]
        return [one["model"] for one in own] == [model] * 4

    with ThreadPoolExecutor(4) as pool:
        runs = [pool.submit(work, seed) for seed in range(4)]
        try:
            for model in [stock.gmm, stock.tuned] * 5:
                server.operator.activate("busy", model)
                eventually(lambda model=model: all_on(model))
        finally:
            done.append(True)
    used = [run.result() for run in runs]
    assert all(set(models) == {stock.gmm, stock.tuned} for models in used)
    assert server.operator.get("cells", "busy")["reports"] == sum(map(len, used))


@pytest.mark.slow
def test_a_terminal_rides_out_a_restart(start, stock, downlink, rng):
    server = start()
    with (
        Terminal(server.url, "main", 0, stock.attach_key) as terminal,
        ThreadPoolExecutor() as pool,
    ):
        name = terminal.id
        server.kill()
        waiting = pool.submit(report, terminal, downlink[0], rng)
        server.restart()
        assert waiting.result() == server.operator.get("terminals", name)["index"]


def test_a_forgotten_terminal_attaches_again(server, stock, downlink, rng):
    with Terminal(server.url, "main", 0, stock.attach_key) as terminal:
        server.operator.delete("terminals", old := terminal.id)
        assert report(terminal, downlink[0], rng) == terminal.state()["index"]
        assert terminal.id != old


def test_errors_say_what_to_do(server):
    with pytest.raises(RefusedError, match="attach key") as caught:
        Terminal(server.url, "main", 0, "wrong")
    assert caught.value.status == 401
    with pytest.raises(UnreachableError, match="gmmfb serve"):
        Terminal(f"http://127.0.0.1:{free_port()}", "main", 0, retry_seconds=0.2)


def test_the_client_loads_nothing_of_the_server():
    heavy = "{'bs_server', 'fastapi', 'sqlalchemy', 'numba', 'scipy', 'matplotlib'}"
    code = f"import sys; from mt_client import *; print({heavy} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"
