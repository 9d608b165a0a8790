"""A user's network in the user's units, and the files in which networks come."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.io import savemat

from common import GmmFeedbackWarning, InvalidInputError, generate_channels, read_channels
from common.channels.network import draw_network_terminals
from common.channels.structure import doubt_about_layout
from common.channels.uma.deployment import dense_urban
from common.mimo.antennas import Panel
from gmmfb import simulate_network
from gmmfb.reporting.markup import Table, save_tables

pytestmark = pytest.mark.filterwarnings("ignore:.*too few")
AXES = "sample,cell,time,subcarrier,mt,bs"
FULL = {"traffic": "full", "terminals": 2, "seconds": 0.05, "drops": 1}


@pytest.fixture(scope="module")
def links():
    layout = {"array": "2x1x2", "n_rx": 1, "subbands": 4, "speeds": 20, "neighbours": 2}
    drawn = draw_network_terminals(dense_urban(1), 40, np.random.default_rng(1), **layout)
    return np.array(
        [[list(map(one.downlinks[cell], range(24))) for cell in range(3)] for one in drawn]
    )


def powers(links):
    return np.mean(np.abs(links) ** 2, axis=(2, 3, 4, 5))


@pytest.fixture
def run(links, tmp_path):
    uplink = generate_channels(60, np.random.default_rng(2), array="2x1x2", n_rx=1, subbands=4)
    np.save(tmp_path / "train.npy", uplink.uplink)

    def run(saved=links, traffic=FULL, **settings):
        np.save(tmp_path / "net.npy", saved)
        return simulate_network(
            train={"file": tmp_path / "train.npy", "axes": "sample,subcarrier,mt,bs"},
            eval={"file": tmp_path / "net.npy", "axes": AXES},
            array="2x1x2",
            methods=["nr-type1-y-turns"],
            **traffic | settings,
        )

    return run


def only(results, name="user_throughput"):
    [row] = results.values()
    return row[name]


def test_the_bandwidth_and_the_slot_are_the_users_and_are_stated(run):
    usual, narrow = run(), run(subcarrier_khz=180)
    assert "2.88 MHz, slots of 5 ms, and a median SNR of 30.0 dB" in usual.legend()
    assert only(narrow) == pytest.approx(only(usual) / 4, rel=0.1)
    assert only(run(subcarrier_khz=180, subbands=1), "bandwidth_mhz") == pytest.approx(0.72)
    short = run(slot_ms=1)
    assert "slots of 1 ms" in short.legend()
    assert only(short, "pilot_share") == pytest.approx(5 * only(usual, "pilot_share"))
    assert only(short) == pytest.approx(only(usual), rel=0.3)


def test_path_gains_get_their_snr_from_the_powers(run, links):
    own_db = 10 * np.log10(np.median(powers(links).max(axis=1)))
    in_watts = run(links * 1e-6, tx_power_dbm=20, noise_dbm=-90)
    assert only(in_watts, "median_snr_db") == pytest.approx(own_db - 10, abs=0.01)
    assert only(in_watts) == pytest.approx(only(run(median_snr_db=own_db - 10)), rel=0.02)
    with pytest.raises(InvalidInputError, match="both tx_power_dbm and noise_dbm"):
        run(tx_power_dbm=20)


def test_links_that_were_each_scaled_are_warned_of(run, links):
    with pytest.warns(GmmFeedbackWarning, match="equally strong"):
        run(links / powers(links)[..., None, None, None, None] ** 0.5)


def test_terminals_that_lose_their_cell_are_left_out(run, links):
    blocked = links.copy()
    blocked[np.arange(5), powers(links).argmax(axis=1)[:5], 10:13] = 0
    assert only(run(blocked)) == pytest.approx(only(run(links[5:])), rel=1e-3)


@pytest.mark.parametrize(
    ("traffic", "words"),
    [
        ({"load": 0.5}, "at most 33% of the resources"),
        ({"traffic": "full", "terminals": 100_000}, "at most 256 terminals"),
        ({"files_per_second": 1000, "seconds": 3600}, "over the limit of 1,000,000"),
        ({"load": 0.1, "delay": 129, "predict": False}, "delay of at most 127"),
    ],
)
def test_what_cannot_be_run_is_refused_at_once(run, links, traffic, words):
    with pytest.raises(InvalidInputError, match=words):
        run(links[powers(links).argmax(axis=1) == 0], traffic)


def as_cells(shape, entry):
    cells = np.empty(shape, object)
    for place in np.ndindex(shape):
        cells[place] = entry(*place)
    return cells


def test_several_base_stations_are_found_or_offered(links, tmp_path):
    np.save(tmp_path / "net.npy", links)
    clean = read_channels(tmp_path / "net.npy", axes=AXES).grid
    by_link = links.transpose(0, 1, 4, 5, 3, 2)  # (terminals, cells, mt, bs, subcarriers, slots)
    savemat(tmp_path / "quadriga.mat", {"H": as_cells((40, 3), lambda one, at: by_link[one, at])})

    def station(_, at):
        return {"user": as_cells((1, 40), lambda _, one: {"channel": by_link[one, at]})}

    savemat(tmp_path / "deepmimo.mat", {"dataset": as_cells((1, 3), station)})
    for at in range(3):
        np.save(tmp_path / f"bs{at}.npy", by_link[:, at])
    for name, layout in (
        ("quadriga.mat", "quadriga"),
        ("deepmimo.mat", "deepmimo"),
        ("bs*.npy", "deepmimo"),
    ):
        assert_allclose(read_channels(tmp_path / name, layout=layout).grid, clean, rtol=1e-4)
        front = "sample,sample" if name == "deepmimo.mat" else "sample"
        notes = read_channels(tmp_path / name, axes=f"{front},mt,bs,subcarrier,time").warnings
        [offer] = [note.split("axes=")[1] for note in notes if "3 base stations" in note]
        assert_allclose(read_channels(tmp_path / name, axes=offer).grid, clean, rtol=1e-4)


def test_gain_jumps_and_uneven_times_are_warned_of(rng, tmp_path):
    layout = {"array": "4x1x2", "n_rx": 1, "subbands": 3, "slots": 48, "speeds": 5}
    tracks = generate_channels(30, rng, **layout).downlink

    def read(saved):
        np.save(tmp_path / "tracks.npy", saved)
        return read_channels(tmp_path / "tracks.npy", axes="sample,time,subcarrier,mt,bs")

    assert not read(tracks).doubts
    with pytest.warns(GmmFeedbackWarning, match="gain control"):
        read(tracks * rng.choice([1, 2], (30, 48, 1, 1, 1)))
    with pytest.warns(GmmFeedbackWarning, match="times were uneven"):
        read(tracks[:, np.cumsum(rng.choice([1, 3], 15))])


def test_four_ports_with_the_polarisation_fastest_are_warned_of(rng):
    grid = generate_channels(2000, rng, array="2x1x2", n_rx=2, subbands=2).uplink[:, None]
    assert doubt_about_layout(grid, Panel((2, 1, 2))) is None
    assert "element_order=hvp" in doubt_about_layout(grid[..., [0, 2, 1, 3]], Panel((2, 1, 2)))


def test_a_csv_with_an_empty_column_or_without_rows(tmp_path):
    path = tmp_path / "h.csv"
    path.write_text("re0,im0,re1,im1,note\n1,-2,3,4,\n-5,6,7,8.5,\n")
    assert read_channels(path).channels.shape == (2, 1, 2)
    path.write_text("re0,im0,re1,im1\n")
    with pytest.raises(InvalidInputError, match="a header but no rows"):
        read_channels(path)


def test_latex_gets_no_character_that_it_cannot_set(tmp_path):
    save_tables([Table([["Method", "Bits"], ["β ≥ Δ₂", "1"]], "")], tmp_path / "t.tex", "")
    assert r"$\beta$ $\geq$ $\Delta$2" in (tmp_path / "t.tex").read_text()


def test_pytorch_files_with_much_beside_the_channels(uplink, tmp_path, monkeypatch):
    torch = pytest.importorskip("torch")
    monkeypatch.chdir(tmp_path)
    channels = torch.from_numpy(uplink[:200])
    config = {}
    for _ in range(30):
        config = {"inner": config}

    def read(content):
        torch.save(content, "h.pt")
        return read_channels("h.pt", axes="sample,mt,bs").channels

    plain = read(channels)
    assert_allclose(read({"labels": list(range(150_000)), "config": config, "H": channels}), plain)
    assert_allclose(read(torch.utils.data.TensorDataset(channels, torch.arange(200))), plain)
    torch.serialization.set_crc32_options(False)
    try:
        assert_allclose(read(channels), plain)
    finally:
        torch.serialization.set_crc32_options(True)
    with pytest.warns(UserWarning, match="ComplexHalf"):
        halved = channels.to(torch.complex32)
    for content in (halved, {"H": channels.numpy()}):
        with pytest.raises(InvalidInputError) as refused:
            read(content)
        exec(
            str(refused.value).split("convert it with ")[1],
            {"np": np, "torch": torch, "path": "h.pt"},
        )
        assert_allclose(
            read_channels("channels.npy", axes="sample,mt,bs").channels, plain, atol=0.01
        )
