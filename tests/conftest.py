"""A small cell and its models, shared by all tests, and real servers to put them on."""

import os
from pathlib import Path

import numpy as np
import pytest
from hypothesis import settings

from bs_server import fit
from common import generate_channels, unit_power
from tests.servers import ARRAY, WIDE_ARRAY, Server, Stock

settings.register_profile("seeded", derandomize=True, database=None, deadline=None)
settings.load_profile("seeded")
for name in [name for name in os.environ if name.startswith("GMMFB_")]:
    del os.environ[name]  # A developer's own server and token must stay out of the tests.


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(scope="session")
def shared():
    """Real channel files that may not be redistributed."""
    folder = Path(__file__).parents[2] / "shared"
    if not (folder / "reference").is_dir():
        pytest.skip("the third-party channel files are not in ../shared")
    return folder


@pytest.fixture(scope="session")
def pairs():
    return generate_channels(3000, np.random.default_rng(1), array=ARRAY, n_rx=2)


@pytest.fixture(scope="session")
def uplink(pairs):
    return unit_power(pairs.uplink[:2000])


@pytest.fixture(scope="session")
def downlink(pairs):
    return unit_power(pairs.downlink[2000:])


@pytest.fixture(scope="session")
def model(uplink):
    return fit(uplink, bits=4, pilots=4, snr_db=[0, 10], array=ARRAY)


@pytest.fixture(scope="session")
def wide():
    """A small 5G cell: an uplink grid, and downlink tracks of other terminals."""
    layout = {"array": WIDE_ARRAY, "n_rx": 2, "subbands": 5}
    uplink = generate_channels(1200, np.random.default_rng(2), **layout).uplink
    tracks = generate_channels(200, np.random.default_rng(3), slots=3, **layout).downlink
    return unit_power(uplink), unit_power(tracks)


@pytest.fixture(scope="session")
def refined(wide):
    return fit(wide[0], bits=4, pilots=8, snr_db=[0, 10], array=WIDE_ARRAY, refine="multi-user")


@pytest.fixture(scope="session")
def nr_model(wide):
    return fit(
        wide[0], bits=4, pilots=8, snr_db=[0, 10], array=WIDE_ARRAY, link="nr", refine="single-user"
    )


@pytest.fixture(scope="session")
def city(wide):
    """The small 5G cell with 50 dB of path loss between its nearest and farthest terminals."""
    rng = np.random.default_rng(4)
    return tuple(
        grid * 10 ** rng.uniform(-7.5, -5, (len(grid), *[1] * (grid.ndim - 1))) for grid in wide
    )


@pytest.fixture(scope="session")
def refined_file(refined, tmp_path_factory):
    refined.save(path := tmp_path_factory.mktemp("refined") / "model.npz")
    return path


@pytest.fixture(scope="session")
def refined_id(server, refined_file):
    """The refined model, imported into `server`."""
    return server.operator.import_model(refined_file)["id"]


@pytest.fixture(scope="session")
def uplink_file(uplink, tmp_path_factory):
    path = tmp_path_factory.mktemp("channels") / "uplink.npy"
    np.save(path, uplink)
    return path


@pytest.fixture(scope="session")
def stock(uplink_file, tmp_path_factory):
    return Stock.build(tmp_path_factory.mktemp("stock"), uplink_file)


@pytest.fixture
def start(stock, tmp_path):
    """Start a server of this test's own, on a copy of the stock unless it is to be `empty`."""
    servers = []

    def start(*flags, empty=False, **options):
        folder = tmp_path / f"server-{len(servers)}"
        servers.append(Server(folder, None if empty else stock.folder, *flags, **options))
        return servers[-1]

    yield start
    for server in servers:
        server.close()


@pytest.fixture(scope="session")
def server(stock, tmp_path_factory):
    """A server for tests that leave its stock and its cell `main` as they found them."""
    running = Server(tmp_path_factory.mktemp("server"), stock.folder)
    yield running
    running.close()
