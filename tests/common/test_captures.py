"""What measured and exported captures hold beside their channels."""

import numpy as np
import pytest
import scipy.io

from common import ChannelFileError, GmmFeedbackWarning, generate_channels, read_channels
from common.channels.generator import SLOT_SECONDS
from tests.servers import gmmfb

BANDS = "sample,subcarrier,mt,bs"
TRACKS = "sample,time,subcarrier,mt,bs"
GUARDS = [0, 1, 2, 16, 30, 31]
LAYOUT = {"array": "4x1x2", "n_rx": 2}


@pytest.fixture(scope="module")
def band():
    return generate_channels(80, np.random.default_rng(0), subbands=26, **LAYOUT).downlink


@pytest.fixture(scope="module")
def tracks():
    return generate_channels(36, np.random.default_rng(1), subbands=4, slots=16, **LAYOUT).downlink


@pytest.fixture
def read(tmp_path):
    def saved_and_read(channels, axes=None, **options):
        np.save(tmp_path / "h.npy", channels)
        return read_channels(tmp_path / "h.npy", axes=axes, **options)

    return saved_and_read


def gaussian(rng, *shape):
    return rng.normal(size=(*shape, 2)) @ [1, 1j]


def assert_same(found, twin):
    np.testing.assert_allclose(found.grid, twin.grid, atol=1e-5)
    assert found.mean_power == pytest.approx(twin.mean_power, rel=1e-5)


@pytest.mark.parametrize("kind", ["zero", "NaN", "equal", "noise"])
@pytest.mark.parametrize("subbands", [None, 13, 1])
def test_unused_subcarriers_are_dropped_before_thinning_and_named(read, band, rng, kind, subbands):
    padded = np.zeros((80, 32, 2, 8), complex)
    padded[:, np.setdiff1d(range(32), GUARDS)] = band
    level = np.abs(band).mean()
    padded[:, GUARDS] = {
        "zero": 0,
        "NaN": np.nan,
        "equal": 8 * level * gaussian(rng, 6, 1, 1),
        "noise": 0.05 * level * gaussian(rng, 80, 6, 2, 8),
    }[kind]
    found = read(padded, BANDS, subbands=subbands)
    assert_same(found, read(band, BANDS, subbands=subbands))
    [note] = found.warnings
    assert kind in note
    assert "0-2, 16, 30-31" in note


@pytest.mark.filterwarnings("ignore:the tracks hardly change")
def test_a_deep_fade_is_kept(read, band, rng):
    notched = band.copy()
    notched[:, 7] *= 0.01
    assert read(notched, BANDS).grid.shape[2] == 26

    # One link that stands still, with two equal rays that cancel below the noise.
    over_band = 1 + np.exp(2j * np.pi * np.arange(64) / 40)
    still = over_band[:, None, None] * gaussian(rng, 2, 8) + 0.1 * gaussian(rng, 1, 50, 64, 2, 8)
    assert read(still, TRACKS).grid.shape[2] == 64


def test_guards_are_found_among_terminals_that_are_nearly_all_blocked(read, band):
    sparse = np.zeros((9000, 28, 2, 8), np.complex64)
    sparse[1234:1237, 1:-1] = band[:3]
    assert read(sparse, BANDS).grid.shape[:3] == (3, 1, 26)


@pytest.mark.parametrize(
    ("fill", "at_terminal", "at_station"),
    [
        ("zero", r"is dead.* np.delete\(H, \[1\], axis=2\), or .* rx=1", "is dead.* still spend"),
        ("noise", "is over 20 dB weaker.* axes=sample,subcarrier,sample,bs", "is over.* spend"),
        ("constant", "has one phase throughout", "has one phase throughout"),
    ],
)
def test_odd_antennas_are_named_with_what_they_do(read, band, rng, fill, at_terminal, at_station):
    level = np.abs(band).mean()
    values = {"zero": 0, "noise": 0.01 * level * gaussian(rng, 80, 26, 1), "constant": level * 1j}
    for place, words in (
        (np.s_[:, :, 1], f"terminal antenna 1 .*{at_terminal}"),
        (np.s_[..., 5], f"base-station antenna 5 .*{at_station}"),
    ):
        broken = band.copy()
        broken[place] = values[fill]
        with pytest.warns(GmmFeedbackWarning) as caught:
            read(broken, BANDS)
        assert any(pytest.RaisesExc(match=words).matches(one.message) for one in caught)
        assert fill == "zero" or not any("dead" in str(one.message) for one in caught)


@pytest.mark.parametrize("noise", [0, 0.07])
def test_symbols_are_not_taken_for_slots_in_silence(read, tracks, rng, noise):
    # Within half a millisecond, a channel moves along a line towards its next slot.
    shares = (np.arange(14) * 0.5e-3 / 14 / SLOT_SECONDS)[:, None, None, None]
    symbols = (1 - shares) * tracks[:, :-1, None] + shares * tracks[:, 1:, None]
    symbols = symbols.reshape(36, -1, 4, 2, 8)
    symbols = symbols + noise * np.abs(symbols) * gaussian(rng, *symbols.shape)
    for steps in (12, 14, 210):
        with pytest.warns(GmmFeedbackWarning, match="OFDM symbols.*slot_step=14"):
            read(symbols[:, :steps], TRACKS)
    assert_same(read(symbols, TRACKS, slot_step=14), read(symbols[:, ::14], TRACKS))


@pytest.mark.parametrize("slots", [2, 3, 4, 7, 14])
def test_walking_terminals_raise_no_doubt(read, slots):
    walking = generate_channels(40, np.random.default_rng(2), slots=slots, speeds=3, **LAYOUT)
    assert not read(walking.downlink, TRACKS).doubts


@pytest.mark.parametrize("padding", [0, np.nan, "ragged", "in front"])
def test_unequal_tracks_are_cut_to_the_shortest(read, tracks, padding, tmp_path):
    lengths = 10 + np.arange(36) % 7
    padded = tracks.copy()
    padded[np.arange(16) >= lengths[:, None]] = np.nan if padding is np.nan else 0
    if padding == "in front":
        padded = np.stack(
            [np.roll(one, 16 - n, axis=0) for one, n in zip(padded, lengths, strict=True)]
        )
    cells = np.empty(36, object)
    cells[:] = [track[:length] for track, length in zip(tracks, lengths, strict=True)]
    scipy.io.savemat(tmp_path / "h.mat", {"H": cells})

    def found(**options):
        if padding == "ragged":
            return read_channels(tmp_path / "h.mat", axes=TRACKS, **options)
        return read(padded, TRACKS, **options)

    assert_same(found(), read(tracks[:, :10], TRACKS))
    assert "10 to 16 slots, and were cut to 10" in found().warnings[-1]
    assert_same(found(slots=14), read(tracks[lengths >= 14, :14], TRACKS))


def test_a_stub_of_a_track_does_not_cut_the_others(read, tracks):
    padded = tracks.copy()
    padded[0, 1:] = padded[1:20, 12:] = 0
    assert read(padded, TRACKS).grid.shape[:2] == (35, 12)


def test_the_remedy_for_lost_packets_keeps_every_good_slot(read, tracks):
    gappy = tracks.copy()
    gappy[np.arange(24), 1 + np.arange(24) % 14] = 0
    with pytest.warns(GmmFeedbackWarning, match="24 of 36 .* all 552 good slots") as caught:
        read(gappy, TRACKS)
    remedy = str(caught[0].message).rpartition("axes=")[2]
    assert len(read(gappy, remedy).channels) == 552 * 4

    gappy[gappy == 0] = np.nan
    with pytest.raises(ChannelFileError, match="drop_nan=true"):
        read(gappy, TRACKS)
    assert remedy in read(gappy, TRACKS, drop_nan=True).warnings[0]
    assert len(read(gappy, remedy, drop_nan=True).channels) == 552 * 4


@pytest.mark.parametrize("layout", ["sionna-rt", "sionna-downlink", "sionna-uplink"])
def test_each_terminal_of_sionna_keeps_its_strongest_station(read, band, layout):
    serving = np.arange(80) % 3
    links = np.stack([np.roll(band, cell + 1, axis=0) * 1e-3 for cell in range(3)], axis=1)
    links[np.arange(80), serving] = band
    stored = links[..., None].transpose(0, 3, 1, 4, 5, 2)  # sample, mt, cell, bs, time, subcarrier
    if layout != "sionna-rt":
        stored = (
            stored[None]
            if layout == "sionna-downlink"
            else stored.transpose(2, 3, 0, 1, 4, 5)[None]
        )
    found = read(stored, layout=layout)
    assert_same(found, read(band, BANDS))
    assert "strongest of its 3 cells" in found.warnings[0]


def over_subcarriers(rng, samples, antennas, subcarriers):
    """Channels of eight paths with a timing offset, as (samples, antennas, subcarriers)."""
    delays = rng.exponential(3, (samples, 8, 1)) + rng.uniform(-3, 3, (samples, 1, 1))
    turns = np.exp(-2j * np.pi * delays * np.arange(subcarriers) / subcarriers)
    return gaussian(rng, samples, antennas, 8) @ turns


@pytest.mark.parametrize(("antennas", "words"), [(1, "as subcarriers do"), (4, "sample,bs,subc")])
@pytest.mark.parametrize("guard", [0.01, 50])
def test_subcarriers_are_not_taken_for_antennas_in_silence(read, rng, antennas, words, guard):
    capture = over_subcarriers(rng, 1000, antennas, 256)
    capture[..., 127:130] = guard * gaussian(rng, *((1000, antennas, 3) if guard < 1 else (3,)))
    with pytest.warns(GmmFeedbackWarning) as caught:
        read(capture.squeeze())
    assert words in str(caught[0].message)


def test_guesses_fit_the_data(read, tracks, rng):
    with pytest.raises(ChannelFileError, match=f"axes={TRACKS}$"):
        read(tracks)  # No layout, which would also change the element order.

    paths = gaussian(rng, 2, 8, 3) @ np.exp(-2j * np.pi * np.outer([0, 7, 19], np.arange(96)) / 96)
    grid = paths.transpose(2, 0, 1)[:, None] * np.exp(1e-3j * np.arange(14))[:, None, None]
    with pytest.raises(ChannelFileError, match=r"96 subcarriers x 14 slots .* layout=matlab-5g"):
        read(grid)

    # A ray tracer's drops of 16 terminals, near and far.
    line = generate_channels(1600, rng, array="16x1", n_rx=1).downlink.reshape(100, 16, 16)
    with pytest.raises(ChannelFileError, match="axes=bs,sample,sample"):
        read((line * 10 ** rng.normal(0, 0.5, (100, 16, 1))).T)


def test_inspect_doubts_a_layouts_element_order(tmp_path):
    cell = generate_channels(300, np.random.default_rng(3), array="8x2x2", subbands=2, slots=2)
    np.save(tmp_path / "h.npy", cell.downlink)
    flags = ["--layout", "neoradium", "--array", "8x2x2"]
    assert "--element-order phv" in gmmfb("inspect", tmp_path / "h.npy", *flags).stderr
