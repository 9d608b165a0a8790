"""Folders, several files, an array for each drop, and PyTorch's files."""

import json
import pickle
import zipfile

import numpy as np
import pytest
import scipy.io

from common import (
    ChannelFileError,
    LimitError,
    Limits,
    generate_channels,
    read_channels,
    unit_power,
)
from tests.servers import ROOT, gmmfb

BANDS = "sample,subcarrier,mt,bs"
# `tests/stored/write_tensors.py` made these with PyTorch.
TENSORS = ROOT / "tests/stored/tensors"
SAVED = (np.arange(192) % 7 - 3 + 1j * (np.arange(192) % 11 - 5)).reshape(12, 2, 8)


@pytest.fixture(scope="module")
def band():
    rng = np.random.default_rng(0)
    return unit_power(generate_channels(24, rng, array="4x1x2", n_rx=2, subbands=4).downlink)


@pytest.fixture
def folder(band, tmp_path):
    for number, channel in enumerate(band):
        np.save(tmp_path / f"ue_{number}.npy", channel)
    (tmp_path / "README.txt").write_text("Measured on the roof.")
    return tmp_path


def holds(found, channels):
    return np.allclose(found.channels, unit_power(channels).reshape(-1, 2, 8), atol=1e-5)


def test_a_folder_a_pattern_and_a_list_are_joined_in_natural_order(folder, band):
    files = [folder / f"ue_{number}.npy" for number in range(24)]
    for paths in (folder, folder / "ue_*.npy", files):
        for axes in (BANDS, "subcarrier,mt,bs"):
            assert holds(read_channels(paths, axes=axes), band)
    described = json.loads(gmmfb("inspect", *files, "--axes", BANDS, "--json").stdout)
    assert described["warnings"] == ["joined 24 files, from ue_0.npy to ue_23.npy"]


def test_drops_of_any_size_are_joined(band, tmp_path):
    drops = {f"drop_{number}": part for number, part in enumerate(np.split(band, [5, 12]))}
    np.savez(tmp_path / "all.npz", **drops)
    assert holds(read_channels(tmp_path / "all.npz", axes=BANDS), band)
    for name, part in drops.items():
        scipy.io.savemat(tmp_path / f"{name}.mat", {"H": part})
    assert holds(read_channels(tmp_path / "*.mat", axes=BANDS), band)

    # Two arrays may as well be two links.
    np.savez(tmp_path / "two.npz", H1=band[:12], H2=band[12:])
    with pytest.raises(ChannelFileError, match=r"join them with variable=H\*"):
        read_channels(tmp_path / "two.npz", axes=BANDS)
    assert holds(read_channels(tmp_path / "two.npz", "H*", BANDS), band)


def test_a_file_that_does_not_fit_the_others_is_refused(folder, band):
    np.save(folder / "ue_3.npy", band[3, :, :1])
    with pytest.raises(ChannelFileError, match=r"different shapes .* 1 of \(4, 1, 8\)"):
        read_channels(folder, axes=BANDS)
    (folder / "ue_3.npy").write_bytes(b"\x93NUMPY")
    with pytest.raises(ChannelFileError, match=r"ue_3\.npy: it is damaged"):
        read_channels(folder, axes=BANDS)


def test_a_folder_obeys_the_limit_as_a_whole(folder):
    with pytest.raises(LimitError):
        read_channels(folder, axes=BANDS, limits=Limits(decoded_bytes=10_000))


def test_a_folder_and_a_tensor_can_be_uploaded(server, folder):
    for path, axes, samples in ((folder, BANDS, 96), (TENSORS / "plain.pt", "sample,mt,bs", 12)):
        dataset = server.operator.upload(path, axes=axes)
        server.operator.delete("datasets", dataset["id"])
        assert (dataset["samples"], dataset["n_rx"], dataset["n_tx"]) == (samples, 2, 8)


@pytest.mark.parametrize("name", ["plain", "view", "lazy", "dict", "list", "tuple", "bfloat16"])
@pytest.mark.filterwarnings("ignore::common.GmmFeedbackWarning")
def test_pytorchs_tensors_are_read(name):
    axes = "sample,mt,bs,reim" if name == "bfloat16" else "sample,mt,bs"
    assert holds(read_channels(TENSORS / f"{name}.pt", axes=axes), SAVED)


def test_other_pytorch_files_and_raw_binary_get_the_line_that_converts_them(band, tmp_path):
    with pytest.raises(ChannelFileError, match=r"torch\.load\(path, "):
        read_channels(TENSORS / "legacy.pt")
    band.tofile(tmp_path / "h.bin")
    with pytest.raises(ChannelFileError, match=r"np\.fromfile"):
        read_channels(tmp_path / "h.bin")


def rewritten(tmp_path, **entries):
    """Copy the plain tensor's file, with other bytes for the entries whose names end so."""
    with (
        zipfile.ZipFile(TENSORS / "plain.pt") as old,
        zipfile.ZipFile(tmp_path / "h.pt", "w") as new,
    ):
        for name in old.namelist():
            new.writestr(name, entries.get(name.rpartition("/")[2], old.read(name)))
    return tmp_path / "h.pt"


def test_nothing_in_a_pytorch_file_is_run(tmp_path):
    class Maker:
        def __reduce__(self):
            return open, (str(tmp_path / "made"), "w")

    with pytest.raises(ChannelFileError, match="no plain tensor"):
        read_channels(rewritten(tmp_path, **{"data.pkl": pickle.dumps(Maker())}))
    assert not (tmp_path / "made").exists()


def test_a_pytorch_file_obeys_the_limits_and_its_own_sizes(tmp_path):
    with pytest.raises(LimitError):
        read_channels(TENSORS / "huge.pt", axes="sample,mt,bs")
    with pytest.raises(ChannelFileError, match="damaged"):
        read_channels(rewritten(tmp_path, **{"0": bytes(100)}), axes="sample,mt,bs")
    nested = []
    for _ in range(7):
        nested = [nested] * 30
    with pytest.raises(ChannelFileError, match="too deeply or too widely"):
        read_channels(rewritten(tmp_path, **{"data.pkl": pickle.dumps(nested)}))
