"""Array files of every form, made here."""

import h5py
import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose

from common import ChannelFileError, LimitError, Limits, read_channels, unit_power
from tests.twins import gaussian

H = gaussian(np.random.default_rng(0), 100, 2, 8)
COMPOUND = np.dtype([("real", "f8"), ("imag", "f8")])


def compound(values):
    return np.ascontiguousarray(values).view(COMPOUND)


def cells_of(arrays):
    cells = np.empty(len(arrays), object)
    cells[:] = list(arrays)
    return cells


def npy(path, array):
    with path.open("wb") as file:
        np.save(file, array)


def npz(path, **arrays):
    with path.open("wb") as file:
        np.savez_compressed(file, **arrays)


def mat(path, **arrays):
    scipy.io.savemat(path, arrays, appendmat=False, do_compression=True)


def hdf5(path, **nodes):
    with h5py.File(path, "w") as file:
        file.update(nodes)


def mat73(path, array):
    """As MATLAB writes it: a header, reversed axes, and cells as references."""
    with h5py.File(path, "w", userblock_size=512) as file:
        if isinstance(array, list):
            cells = [
                file.create_dataset(f"#refs#/{n}", data=compound(x.T)) for n, x in enumerate(array)
            ]
            file["H"] = np.array([[cell.ref] for cell in cells], h5py.ref_dtype)
        else:
            file["H"] = compound(array.T)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "no-suffix"


FORMS = {
    "npy": lambda p: npy(p, H),
    "uplink orientation": lambda p: npy(p, H.swapaxes(1, 2)),
    "samples last": lambda p: npy(p, H.T),
    "big-endian": lambda p: npy(p, H.astype(">c16")),
    "Fortran order": lambda p: npy(p, np.asfortranarray(H, "c8")),
    "long double": lambda p: npy(p, H.astype(np.clongdouble)),
    "axes of length 1": lambda p: npy(p, H[None, :, :, None]),
    "last axis of 2": lambda p: npy(p, np.stack([H.real, H.imag], -1).astype(">f4")),
    "npz with extras": lambda p: npz(p, H=H, snr=np.arange(5.0), note="text"),
    "npz pair": lambda p: npz(p, H_r=H.real, H_i=H.imag),
    "MAT v5": lambda p: scipy.io.savemat(p, {"H": H}, appendmat=False),
    "MAT v7": lambda p: mat(p, H=H.astype("c8")),
    "MAT pair": lambda p: mat(p, H_real=H.real, H_imag=H.imag),
    "MAT struct": lambda p: mat(p, run={"H": H, "fc": 2.5e9}),
    "MAT cells": lambda p: mat(p, H=cells_of(H)),
    "MAT v7.3": lambda p: mat73(p, H),
    "MAT v7.3 cells": lambda p: mat73(p, list(H)),
    "HDF5 group": lambda p: hdf5(p, **{"site/a/H": H}),
    "HDF5 compound": lambda p: hdf5(p, H=compound(H)),
    "HDF5 pair": lambda p: hdf5(p, **{"H/real": H.real, "H/imag": H.imag}),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_channels(path, form):
    FORMS[form](path)
    found = read_channels(path)
    assert_allclose(found.channels, unit_power(H), atol=1e-6)
    assert found.mean_power == pytest.approx(np.mean(np.abs(H) ** 2))


@pytest.mark.parametrize("scale", [1e-30, 1e-6, 1e5, 1e30])
def test_scale_changes_only_the_mean_power(path, scale):
    npy(path, (H * scale).astype("c8"))
    found = read_channels(path)
    assert_allclose(found.channels, unit_power(H), atol=1e-6)
    assert found.mean_power / scale**2 == pytest.approx(np.mean(np.abs(H) ** 2))


def test_one_terminal_antenna(path):
    npy(path, H[:, :1])
    assert read_channels(path).channels.shape == (100, 1, 8)


def test_sample_axes_fold_into_one(path):
    npy(path, H.reshape(4, 25, 2, 8).transpose(0, 3, 1, 2))
    found = read_channels(path, axes="sample,bs,sample,mt")
    assert_allclose(found.channels, unit_power(H), atol=1e-6)


def test_zero_samples_are_dropped_and_counted(path):
    npy(path, np.concatenate([0 * H[:7], H]))
    found = read_channels(path)
    assert found.warnings == ("dropped 7 of 107 samples that are all zero",)
    assert found.mean_power == pytest.approx(np.mean(np.abs(H) ** 2))
    assert len(found.channels) == 100


def test_path_loss_gets_a_warning_and_a_remedy(path):
    npy(path, H * np.logspace(-6, -3, 100)[:, None, None])
    assert "normalize=sample" in read_channels(path).warnings[0]
    found = read_channels(path, normalize="sample")
    assert not found.warnings
    assert_allclose(np.mean(np.abs(found.channels) ** 2, axis=(1, 2)), 1, rtol=1e-5)


def spoiled(value):
    channels = H.copy()
    channels[[41, 60], 1, 3] = value
    return channels


def images(*shape):
    return np.random.default_rng(0).normal(0.5, 0.02, shape)


FAULTS = {
    "every sample is zero, from sample 0": lambda p: npy(p, 0 * H),
    "sample 41 .* NaN": lambda p: npy(p, spoiled(np.nan)),
    "sample 41 .* infinite": lambda p: npy(p, spoiled(np.inf)),
    "centred on 0.5": lambda p: mat(p, HT=images(100, 2048)),
    "not complex channels": lambda p: npy(p, images(100, 8, 4, 2)),
    "is real": lambda p: npy(p, H.real[:, 0]),
    r"\(100, 8, 8\) is the base station.*axes=sample,bs,mt": lambda p: npy(
        p, gaussian(np.random.default_rng(1), 100, 8, 8)
    ),
    "holds the samples": lambda p: npy(p, H[:10]),
    r"'A' \(100, 2, 8\), 'B' \(50, 2, 8\); pass variable": lambda p: npz(p, A=H, B=H[:50]),
    r"1 of \(2, 8\), 1 of \(1, 8\)": lambda p: mat(p, H=cells_of([H[0, :, :], H[1, :1]])),
    "never unpickled": lambda p: npy(p, np.array([{"H": H}])),
    "the file is empty": lambda p: p.touch(),
    "not in a known format": lambda p: p.write_bytes(bytes(range(256)) * 9),
    "there is no file": lambda p: None,
}


@pytest.mark.parametrize("message", FAULTS)
def test_faults_are_named(path, message):
    FAULTS[message](path)
    with pytest.raises(ChannelFileError, match=message):
        read_channels(path)


@pytest.mark.parametrize("form", ["npy", "npz pair", "MAT v5", "MAT v7", "MAT v7.3"])
def test_a_file_cut_short_is_refused(path, form):
    FORMS[form](path)
    path.write_bytes(path.read_bytes()[:-2000])
    with pytest.raises(ChannelFileError, match="damaged or cut short"):
        read_channels(path)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"axes": "sample,bs"}, "names 2 axes"),
        ({"axes": "sample,rx,bs"}, "unknown axis 'rx'"),
        ({"axes": "sample,mt,mt"}, "must name bs"),
        ({"axes": "sample,reim,bs"}, "needs a real array"),
        ({"variable": "G"}, r"no variable 'G'.*'H' \(100, 2, 8\)"),
        ({"normalize": "samples"}, "did you mean 'sample'"),
    ],
)
def test_wrong_options_are_named(path, options, message):
    npz(path, H=H)
    with pytest.raises(ChannelFileError, match=message):
        read_channels(path, **options)


@pytest.mark.parametrize("kind", ["link", "storage", "virtual"])
def test_hdf5_never_reads_another_file(path, tmp_path, kind):
    hdf5(other := tmp_path / "other.h5", H=H)
    with h5py.File(path, "w") as file:
        if kind == "link":
            file["H"] = h5py.ExternalLink(str(other), "H")
        elif kind == "storage":
            file.create_dataset("H", H.shape, H.dtype, external=[(str(other), 0, H.nbytes)])
        else:
            layout = h5py.VirtualLayout(H.shape, H.dtype)
            layout[:] = h5py.VirtualSource(str(other), "H", H.shape)
            file.create_virtual_dataset("H", layout)
    with pytest.raises(ChannelFileError, match="refers to another file"):
        read_channels(path)


def test_a_small_file_that_would_fill_the_memory_is_refused(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("H", (10**10, 2, 8), "c8", chunks=(100, 2, 8))
    with pytest.raises(LimitError, match=r"1,280,000,000,000 bytes.*GMMFB_MAX_DECODED_BYTES"):
        read_channels(path)


@pytest.mark.parametrize("form", FORMS)
def test_limits_hold_for_every_form(path, form):
    FORMS[form](path)
    with pytest.raises(LimitError, match="over the limit of 5,000"):
        read_channels(path, limits=Limits(decoded_bytes=5000))
    with pytest.raises(LimitError, match="8 antennas"):
        read_channels(path, limits=Limits(antennas=4))
