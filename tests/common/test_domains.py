"""The field's own data sets: angles, delays, eigenvectors, ray tracers, and guesses at axes."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose

from bs_server.design.diagnostics import doubts_about_cell
from common import (
    ChannelFileError,
    GmmFeedbackWarning,
    generate_channels,
    read_channels,
    sgcs,
    unit_power,
)
from common.mimo.antennas import Panel
from tests.common.test_reader import mat, npy
from tests.twins import gaussian

RNG = np.random.default_rng(0)
BANDS = unit_power(generate_channels(120, RNG, array="4x2x2", n_rx=2, subbands=12).downlink)
LINE = unit_power(generate_channels(30, RNG, array="32x1", n_rx=1, subbands=32).downlink)[:, :, 0]


@pytest.fixture
def read(tmp_path):
    def read(stored, **options):
        npy(tmp_path / "file", stored)
        with warnings.catch_warnings(action="ignore", category=GmmFeedbackWarning):
            return read_channels(tmp_path / "file", **options)

    return read


def parts(values, axis=-1):
    return np.stack([values.real, values.imag], axis)


def angles(transform, order="phv"):
    by_port = transform(BANDS.reshape(120, 12, 2, 2, 4, 2), axes=(4, 5)).reshape(BANDS.shape)
    return by_port[..., Panel.of("4x2x2", order).ports]


@pytest.mark.parametrize("order", ["phv", "hvp", "pvh"])
@pytest.mark.parametrize("transform", [np.fft.fftn, np.fft.ifftn])
def test_angles_become_antennas_whichever_way_the_dft_ran(read, transform, order):
    options = {"axes": "sample,subcarrier,mt,angle", "array": "4x2x2", "element_order": order}
    found = read(angles(transform, order), **options)
    assert_allclose(found.grid[:, 0], BANDS[..., Panel.of("4x2x2", order).ports], atol=1e-4)
    assert not found.doubts
    assert bool(found.warnings) == (transform is np.fft.ifftn)


def test_an_angle_axis_needs_the_array_or_its_sizes(read):
    with pytest.raises(ChannelFileError, match="needs the array"):
        read(angles(np.fft.fftn), axes="sample,subcarrier,mt,angle")
    found = read(angles(np.fft.fftn), axes="sample,subcarrier,mt,pol*angle:4*angle")
    assert_allclose(found.grid[:, 0], BANDS, atol=1e-4)


@pytest.mark.parametrize("transform", [np.fft.ifft, np.fft.fft])
def test_delays_become_subcarriers_before_they_are_thinned(read, transform):
    found = read(transform(BANDS, axis=1), axes="sample,delay,mt,bs", subbands=4)
    assert_allclose(found.grid[:, 0], unit_power(BANDS[:, 1::3]), atol=1e-4)
    assert not found.doubts


@pytest.mark.parametrize(
    ("stored", "axes", "remedy"),
    [
        (angles(np.fft.fftn), "sample,subcarrier,mt,bs", "axes=sample,subcarrier,mt,angle and the"),
        (np.fft.ifft(BANDS, axis=1), "sample,subcarrier,mt,bs", "axes=sample,delay,mt,bs"),
        (BANDS, "sample,delay,mt,bs", "try axes=sample,subcarrier,mt,bs"),
    ],
)
def test_an_axis_in_another_domain_is_named(read, stored, axes, remedy):
    [doubt] = read(stored, axes=axes).doubts
    assert "domain" in doubt
    assert remedy in doubt


@pytest.mark.parametrize("axes", ["sample,mt,bs,subcarrier", "sample,mt,bs,time"])
def test_path_gains_do_not_pass_as_subcarriers_or_slots(read, axes):
    steering = np.exp(1j * np.arange(8)[:, None] * RNG.uniform(-3, 3, (50, 1, 1, 10)))
    paths = gaussian(RNG, 50, 2, 1, 10) * steering * 0.6 ** np.arange(10)
    assert "freq_domain=0" in read(paths, axes=axes).doubts[-1]


@pytest.mark.parametrize("shape", [(30, 2048), (30, 2, 32, 32), (30, 32, 32, 2)])
def test_csinets_images(read, shape):
    image = np.fft.ifft(np.fft.fft(LINE, axis=2), axis=1).swapaxes(1, 2)
    stored = 0.5 + 0.01 * parts(image, -1 if shape[-1] == 2 else 1).reshape(shape)
    with pytest.raises(ChannelFileError, match="layout=csinet"):
        read(stored)
    found = read(stored, layout="csinet")
    assert_allclose(found.grid[:, 0, :, 0], LINE, atol=1e-3)
    assert not found.doubts


def test_eigenvectors_give_their_own_directions(read):
    vectors = np.linalg.svd(BANDS)[2][:, :, :2].conj()
    assert "layout=eigenvectors" in read(parts(vectors[:, :, 0])).doubts[-1]
    found = read(parts(vectors[:, :, 0]), layout="eigenvectors")
    assert (found.grid.shape, found.eigenvectors, found.doubts) == ((120, 1, 12, 1, 16), True, ())
    assert_allclose(sgcs(found.grid[:, 0], vectors[:, :, 0, :, None]), 1, atol=1e-5)
    layers = read(vectors, layout="eigenvectors", axes="sample,subcarrier,mt,bs")
    assert_allclose(sgcs(layers.grid[:, 0], vectors[:, :, 0, :, None]), 1, atol=1e-5)


@pytest.mark.parametrize("count", [3, 13, 24])
def test_an_odd_or_large_count_of_terminal_antennas_is_doubted(read, count):
    assert "axes=sample,subcarrier,bs" in read(gaussian(RNG, 200, count, 32)).doubts[0]


def test_subcarriers_that_were_named_antennas_are_doubted(read):
    assert "axes=sample,subcarrier,bs" in read(BANDS[:, :, 0], axes="sample,mt,bs").doubts[0]


def test_a_single_sample_is_not_silently_many(read):
    assert "axes=sample,bs," in read(gaussian(RNG, 1, 8, 4, 2)).doubts[0]


@pytest.mark.parametrize(("axis", "axes"), [(1, "sample,reim*bs"), (2, "sample,bs*reim")])
def test_parts_within_one_axis_are_suggested_and_read(read, axis, axes):
    channels = LINE.reshape(-1, 32)[::3]
    stored = parts(channels, axis).reshape(-1, 64)
    with pytest.raises(ChannelFileError) as refusal:
        read(stored)
    assert f"axes={axes}" in str(refusal.value)
    assert_allclose(
        read(stored, axes=axes).channels[:, 0], unit_power(channels[:, None])[:, 0], atol=1e-5
    )


@pytest.mark.parametrize(
    "axes", ["sample,subcarrier*bs", "sample,mt:5*bs", "sample,bs:0", "sample,bs:8"]
)
def test_products_that_do_not_fit_are_refused(read, axes):
    with pytest.raises(ChannelFileError, match="cannot split an axis of length 16"):
        read(BANDS[:, 0, 0], axes=axes)


@pytest.mark.parametrize(
    "order", [(0, 1, 2, 3), (0, 1, 3, 2), (0, 2, 3, 1), (2, 3, 1, 0), (3, 1, 2, 0)]
)
def test_a_refusal_suggests_the_true_axes(read, order):
    names = ",".join(np.array(["sample", "subcarrier", "mt", "bs"])[list(order)])
    with pytest.raises(ChannelFileError, match=f"a guess.*axes={names}"):
        read(BANDS.transpose(order))


@pytest.mark.parametrize(
    ("layout", "stored", "order"),
    [
        ("sionna-rt", BANDS.transpose(0, 2, 3, 1)[:, :, None, :, None], "phv"),
        ("neoradium", BANDS[:, None], "pvh"),
    ],
)
def test_ray_tracer_and_neoradium(read, layout, stored, order):
    found = read(stored, layout=layout)
    assert_allclose(found.grid[:, 0], BANDS, atol=1e-5)
    assert (found.element_order, found.doubts) == (order, ())
    with pytest.raises(ChannelFileError) as refusal:
        read(stored)
    assert (f"layout={layout}" in str(refusal.value)) == (order == "phv")


def test_terminals_padded_with_nan_can_be_dropped(read):
    stored = BANDS.copy()
    stored[5] = stored[9, 3, 1] = np.nan
    with pytest.raises(ChannelFileError, match="drop_nan=true"):
        read(stored, axes="sample,subcarrier,mt,bs")
    found = read(stored, axes="sample,subcarrier,mt,bs", drop_nan=True)
    assert_allclose(found.grid[:, 0], unit_power(np.delete(BANDS, [5, 9], 0)), atol=1e-5)
    assert found.warnings == ("dropped 2 of 120 samples that hold NaN",)
    with pytest.raises(ChannelFileError, match="every terminal holds NaN"):
        read(stored * np.nan, axes="sample,subcarrier,mt,bs", drop_nan=True)


def test_a_numbered_header_gives_the_order_of_a_csv(tmp_path):
    channels = BANDS[:40, 0, 0, :12]
    columns = {f"re{n}": channels[:, n].real for n in range(12)}
    columns |= {f"im{n}": channels[:, n].imag for n in range(12)}

    def read(names):
        table = np.column_stack([columns[name] for name in names])
        np.savetxt(tmp_path / "file", table, delimiter=",", header=",".join(names))
        return read_channels(tmp_path / "file").channels

    for names in (sorted(columns), list(RNG.permutation(list(columns)))):
        assert_allclose(read(names), unit_power(channels[:, None]), atol=1e-5)
    with pytest.raises(ChannelFileError, match="'re3' has no partner"):
        read([name for name in columns if name != "im3"])


def test_side_by_side_in_matlabs_memory_order(tmp_path):
    mat(tmp_path / "file", H=np.hstack([LINE[:, 0].real, LINE[:, 0].imag]))
    found = read_channels(tmp_path / "file", axes="sample,reim*bs")
    assert_allclose(found.channels, unit_power(LINE[:, :1]), atol=1e-5)


@pytest.mark.parametrize(
    ("name", "options", "shape", "suggested"),
    [
        ("csinet.mat", {"layout": "csinet"}, (30, 1, 32, 1, 32), "layout=csinet"),
        ("side_by_side.mat", {"axes": "sample,reim*bs"}, (300, 1, 1, 1, 64), "sample,reim*bs"),
        ("rt_cfr.npy", {"layout": "sionna-rt"}, (40, 1, 13, 2, 32), "layout=sionna-rt"),
        ("delay_eval.npy", {"axes": "sample,bs,delay,reim"}, (270, 1, 16, 1, 16), "bs,delay,reim"),
    ],
)
def test_users_sets_are_refused_with_their_recipe(shared, name, options, shape, suggested):
    with pytest.raises(ChannelFileError) as refusal:
        read_channels(shared / "user-files/domains" / name)
    assert suggested in str(refusal.value)
    found = read_channels(shared / "user-files/domains" / name, **options)
    assert (found.grid.shape, found.warnings) == (shape, ())


def test_users_angles_and_delays_equal_their_antennas(shared):
    folder = shared / "user-files/domains"
    antenna = read_channels(folder / "antenna_eval.npy", axes="sample,bs,subcarrier,reim")
    for name, axes in (
        ("angle", "sample,angle,subcarrier,reim"),
        ("delay", "sample,bs,delay,reim"),
    ):
        found = read_channels(folder / f"{name}_eval.npy", axes=axes, array="8x1x2")
        assert_allclose(found.grid, antenna.grid, atol=0.01)
        assert found.warnings == antenna.warnings == ()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "axes"),
    [
        ("nr_ul_train", "sample,subcarrier,bs,mt,reim"),
        ("nr_dl_eval", "sample,subcarrier,mt,bs,reim"),
        ("nr_dl_tracks", "sample,time,subcarrier,mt,bs,reim"),
        ("sionna_ul_train", "sample,subcarrier,bs,mt,reim"),
        ("sionna_dl_tracks", "sample,time,subcarrier,mt,bs,reim"),
        ("city_ul_train", "sample,subcarrier,bs,mt"),
        ("city_dl_eval", "sample,subcarrier,mt,bs"),
    ],
)
def test_reference_sets_get_their_axes_suggested_and_stay_quiet(shared, name, axes):
    path = shared / f"reference/{name}.npz"
    with pytest.raises(ChannelFileError, match=f"axes={axes}"):
        read_channels(path)
    found = read_channels(path, axes=axes, array="8x2x2")
    assert all("path loss" in warning for warning in found.warnings)
    assert doubts_about_cell(found.grid, Panel.of("8x2x2")) == []
