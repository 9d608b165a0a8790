"""Files in the forms that DeepMIMO, Sionna, QuaDRiGa, pandas and Octave give them."""

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose

from common import ChannelFileError, GmmFeedbackWarning, read_channels, unit_power
from tests.common.test_reader import cells_of, mat, npy
from tests.twins import gaussian

pytestmark = pytest.mark.filterwarnings("ignore::common.GmmFeedbackWarning")
RNG = np.random.default_rng(0)
GRID = gaussian(RNG, 6, 3, 5, 2, 8)
SMOOTH = gaussian(RNG, 400, 8, 1) * np.exp(0.1j * np.arange(16))
H = gaussian(RNG, 12, 4).round(2)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "file"


@pytest.mark.parametrize(
    ("layout", "stored", "grid", "order"),
    [
        ("deepmimo", GRID[:, 0].transpose(0, 2, 3, 1), GRID[:, :1], "pvh"),
        ("deepmimo", cells_of(GRID[:, 0].transpose(0, 2, 3, 1)), GRID[:, :1], "pvh"),
        ("quadriga", GRID[0].transpose(2, 3, 1, 0), GRID[:1], "hvp"),
        ("quadriga", cells_of(GRID.transpose(0, 3, 4, 2, 1)), GRID, "hvp"),
        ("sionna-downlink", GRID.transpose(0, 3, 4, 1, 2)[None, :, :, None], GRID, "phv"),
        ("sionna-uplink", GRID.transpose(4, 0, 3, 1, 2)[None, None], GRID, "phv"),
        ("matlab-5g", GRID[0].transpose(1, 0, 2, 3), GRID[:1], "phv"),
    ],
)
def test_layouts(path, layout, stored, grid, order):
    mat(path, H=stored)
    found = read_channels(path, layout=layout)
    assert_allclose(found.grid, unit_power(grid), atol=1e-6)
    assert (found.element_order, found.doubts) == (order, ())


@pytest.mark.parametrize(
    ("stored", "words"),
    [
        (SMOOTH[:, None], "axes=sample,mt,bs,subcarrier, or layout=deepmimo"),
        (SMOOTH.transpose(1, 2, 0)[None], "layout=quadriga"),
        (SMOOTH, "read as 400 samples x 8 terminal antennas.*axes=sample,bs,subcarrier"),
        (gaussian(RNG, 10, 1, 64), "10 samples x 64 base-station antennas, pass axes=sample,mt,bs"),
        (np.stack([np.abs(GRID), np.angle(GRID)], -1).reshape(90, 2, 8, 2), "never negative"),
    ],
)
def test_a_doubtful_reading_names_the_other(path, stored, words):
    npy(path, stored)
    with pytest.warns(GmmFeedbackWarning, match=words):
        assert read_channels(path).warnings


def test_a_plain_reading_is_told_in_words_without_a_warning(path):
    npy(path, gaussian(RNG, 300, 4, 32))
    found = read_channels(path)
    assert found.reading.startswith("300 samples x 4 terminal antennas x 32 base-station antennas")
    assert not found.warnings


def table(header, row):
    return "\n".join(
        [
            header,
            *(
                row(n, ",".join(map(str, h)), ",".join(map(str, h.view(float))))
                for n, h in enumerate(H)
            ),
        ]
    )


PARTS = ",".join(f"re{n},im{n}" for n in range(4))
TABLES = {
    "column 1": table(",0,1,2,3", lambda n, cells, _: f"{n * 7 % 12},{cells}"),
    "'user', 'subcarrier'": table(
        "user,subcarrier,h0,h1,h2,h3", lambda n, cells, _: f"{n // 3},{n % 3},{cells}"
    ),
    "'snr_db'": table("h0,h1,h2,h3,snr_db", lambda n, cells, _: f"{cells},{n / 4}"),
    "imaginary parts": table(f"# {PARTS}", lambda n, _, parts: parts),
    "'snr'": table(f"{PARTS},snr", lambda n, _, parts: f"{parts},10"),
    "'kind'": table(f"kind,{PARTS}", lambda n, _, parts: f"{('los', 'nlos')[n % 2]},{parts}"),
}


@pytest.mark.parametrize("named", TABLES)
def test_labels_are_not_antennas(path, named):
    path.write_text(TABLES[named])
    found = read_channels(path)
    assert_allclose(found.channels[:, 0] * found.mean_power**0.5, H, atol=1e-6)
    assert named in found.warnings[-1]


def test_an_antenna_that_is_the_phase_reference_stays(path):
    np.savetxt(
        path,
        H * np.exp(-1j * np.angle(H[:, :1])).round(20) * [0, 1, 1, 1] + np.abs(H) * [1, 0, 0, 0],
    )
    assert read_channels(path).channels.shape == (12, 1, 4)


def test_nested_cells_of_structs(path):
    users = cells_of([{"channel": one, "loc": np.zeros((1, 3))} for one in GRID[:, 0, 0]])
    mat(path, dataset=cells_of([{"user": users}]))
    found = read_channels(path, "user/channel", "sample,mt,bs")
    assert_allclose(found.channels, unit_power(GRID[:, 0, 0]), atol=1e-6)


def test_an_hdf5_file_that_is_open_in_this_process(path):
    with h5py.File(path, "w") as file:
        file["H"] = SMOOTH[..., 0]
    with h5py.File(path):
        assert read_channels(path).channels.shape == (400, 1, 8)


def test_refusals_name_the_tool(path):
    path.write_bytes(b"Octave-1-L\0" + bytes(200))
    with pytest.raises(ChannelFileError, match=r"Octave.*save -v7"):
        read_channels(path)
    npy(path, gaussian(RNG, 1, 1, 64, 1, 4, 14, 16))
    with pytest.raises(ChannelFileError, match="layout=sionna-uplink or layout=sionna-downlink"):
        read_channels(path)
    with pytest.raises(ChannelFileError, match="layout=deepmimo stands for"):
        read_channels(path, layout="deepmimo")
    npy(path, GRID)
    with pytest.raises(ChannelFileError, match="a guess"):
        read_channels(path)


@pytest.mark.parametrize(
    ("prefix", "options", "shape", "power"),
    [
        ("01a", {"layout": "deepmimo"}, (640, 1, 8), 0.8535),
        ("01b", {"layout": "quadriga"}, (640, 1, 8), 0.8535),
        *((prefix, {}, (12, 1, 4), 1.398) for prefix in ("03a", "03b", "03c", "06b", "08a", "08b")),
        ("03d", {"axes": "bs,sample"}, (12, 1, 4), 1.398),
        ("05", {"variable": "H", "axes": "sample,mt,bs"}, (12, 2, 4), 1.398),
        *((prefix, {}, (12, 2, 4), 1.398) for prefix in ("06a", "07a", "07b")),
        ("09", {"axes": "sample,bs,bs"}, (40, 1, 8), 1.001),
        ("09", {"axes": "sample,pol,bs"}, (40, 1, 8), 1.001),
        ("12", {}, (12, 2, 4), 1.857),
    ],
)
def test_users_files_read_rightly(shared, prefix, options, shape, power):
    [file] = (shared / "user-files/faults").glob(f"{prefix}_*")
    found = read_channels(file, **options)
    assert (found.channels.shape, found.mean_power) == (shape, pytest.approx(power, abs=1e-3))
    assert not found.doubts


@pytest.mark.parametrize("prefix", ["01a", "01b", "01c", "01d", "03d", "11a", "11b"])
def test_users_doubtful_files_are_flagged(shared, prefix):
    [file] = (shared / "user-files/faults").glob(f"{prefix}_*")
    assert read_channels(file).doubts
