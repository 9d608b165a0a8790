"""Ordinary slips are named with their remedy, and right use stays quiet."""

import json
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose

from bs_server import fit
from common import (
    GmmFeedbackWarning,
    InvalidInputError,
    generate_channels,
    normalized_se,
    observe,
    read_channels,
    scale_observation,
    sum_rate,
    unit_power,
)
from common.channels.grids import as_grid, folded
from common.channels.structure import doubt_about_layout, doubt_about_links
from common.mimo.antennas import Panel
from gmmfb import compare
from mt_client import Encoder, Terminal
from tests import marks
from tests.bs_server.test_fitting import nse
from tests.servers import ARRAY, TOKEN, WIDE_ARRAY, gmmfb
from tests.twins import gaussian


def warns(words):
    return pytest.warns(GmmFeedbackWarning, match=words)


@pytest.mark.parametrize(
    ("array", "order", "remedy"),
    [
        ((2, 4), "hv", "array=4x2"),
        (None, "hv", "fits array=4x2"),
        ((4, 2), "vh", "fits array=4x2 with element_order=vh"),
    ],
)
def test_a_wrong_layout_is_told_with_the_true_one(uplink, array, order, remedy):
    with warns(remedy):
        model = fit(uplink[..., Panel.of(ARRAY, order).ports], bits=2, array=array)
    assert remedy in model.description.warnings[0]


def test_naming_the_element_order_restores_the_result(model, uplink, downlink):
    ports = Panel.of(ARRAY, "vh").ports
    other = fit(uplink[..., ports], bits=4, pilots=4, array="4x2", element_order="vh")
    assert not other.description.warnings
    assert nse(other, downlink[..., ports]) == pytest.approx(nse(model, downlink), abs=0.01)


def test_a_conjugated_uplink(uplink, downlink):
    with warns("only when conjugated"):
        compare(uplink.conj(), downlink, array=ARRAY, methods=["uniform"])


@pytest.mark.parametrize(
    ("change", "words"),
    [(lambda y: 0.1 * y, "too weak"), (lambda y: 30 * y, "too strong"), (np.real, "is real")],
)
def test_observations_at_the_wrong_scale_or_real(model, downlink, rng, change, words):
    encoder, seen = Encoder(model.gmm, 0), change(observe(downlink, model.gmm.pilots, 0, rng))
    with warns(words):
        encoder.encode_batch(seen)
    with warns(words):
        [encoder.encode(one) for one in seen[:5]]


def test_a_receivers_samples_are_scaled_by_its_noise(model, downlink, rng):
    seen = observe(downlink, model.gmm.pilots, 10, rng)
    assert_allclose(scale_observation(3e-6 * seen, noise_power=9e-13, snr_db=10), seen, rtol=1e-5)


@marks.poor_model
def test_swapped_ends(uplink):
    with warns(r"swapaxes"):
        fit(uplink[:200].swapaxes(1, 2), bits=1)
    with pytest.raises(InvalidInputError, match="two ends are swapped"):
        fit(uplink.swapaxes(1, 2), array=ARRAY)


def test_an_snr_far_from_the_models(model, server, stock):
    for slip in (lambda: Encoder(model.gmm, 25), lambda: model.precoder(0, 25)):
        with warns("fit again with 25"):
            slip()
    key = server.operator.activate("far", stock.gmm)["attach_key"]
    with warns("fit again with -20"), Terminal(server.url, "far", -20, key):
        assert "1 terminal(s)" in server.operator.get("cells", "far")["warnings"][0]


def test_a_model_that_barely_beats_no_feedback(rng):
    with warns("(barely beats|is worse than) no feedback.*tuned"):
        fit(gaussian(rng, 2000, 4, 4), bits=1, pilots=1, snr_db=10)


def test_covariances_or_too_much_power_for_precoders(model, downlink):
    entry = model.precoder(3, 10)
    with warns("pass their factors V"):
        normalized_se(downlink, entry @ entry.conj().T, 10)
    with warns("4 times the transmit power"):
        normalized_se(downlink, 2 * entry, 10)
    with warns("2 times the transmit power"):
        sum_rate(downlink[:2], np.array([entry, entry]), np.ones(2))


def test_a_model_in_place_of_its_gmm(model):
    with pytest.raises(InvalidInputError, match=r"pass model\.gmm"):
        Encoder(model, 0)


@marks.poor_model
def test_folded_terminals_are_held_out_whole(wide):
    with warns("20 held-out terminals are too few"):
        told = fit(folded(wide[0][:100]), bits=4, array=WIDE_ARRAY).description
    assert (told.training_terminals, told.held_out_samples) == (100, 100)
    with warns("30 terminals are too few to fit 16 entries"):
        fit(wide[0][:30], bits=4, array=WIDE_ARRAY)


@pytest.mark.slow
def test_a_folded_file_promises_what_it_delivers(shared):
    folder = shared / "user-files/faults"
    users = read_channels(folder / "02_wideband_100_users.npy", axes="sample,mt,bs,sample")
    with warns("too few to tell"):
        model = fit(users.grid, scheme="tuned", bits=4, pilots=8, array="8x4")
    [point], fresh = (
        model.description.operating_points,
        read_channels(folder / "02_fresh_users.npy"),
    )
    assert point.expected_nse == pytest.approx(nse(model, fresh.channels), abs=point.margin)


@pytest.mark.slow
def test_commands_warn_on_standard_error(server, stock, uplink, downlink, tmp_path):
    np.save(tmp_path / "up.npy", uplink.conj())
    np.save(tmp_path / "down.npy", downlink)
    files = ["--train", "up.npy", "--eval", "down.npy", "--methods", "uniform", "--json"]
    done = gmmfb("compare", *files, cwd=tmp_path)
    assert "warning: the channels' covariance does not fit --array 8x1" in done.stderr
    assert "only when conjugated" in done.stderr
    assert "uniform" in json.loads(done.stdout)
    flags = ["--url", server.url, "--cell", "main", "--terminals", 1, "--duration", 0.1]
    assert (
        "warning: the cell's model was fitted on a file"
        in gmmfb("fleet", *flags, GMMFB_TOKEN=TOKEN).stderr
    )


@pytest.mark.parametrize(
    ("array", "n_rx", "subbands"),
    [("2x2", 1, None), ("8x1", 2, None), ("8x4", 4, None), ("2x1x2", 2, 4), ("4x2x2", 4, 2)],
)
def test_right_use_is_quiet(rng, array, n_rx, subbands):
    cell = generate_channels(900, rng, array=array, n_rx=n_rx, subbands=subbands)
    uplink, downlink = cell.uplink[:600], unit_power(cell.downlink[600:])
    with warnings.catch_warnings(action="error", category=GmmFeedbackWarning):
        model = fit(uplink, bits=3, array=array, snr_db=[0, 10])
        compare(uplink, downlink, array=array, methods=["uniform", "eigenspace"])
        for snr_db in (-5, 5, 15):
            encoder, seen = (
                Encoder(model.gmm, snr_db),
                observe(downlink, model.gmm.pilots, snr_db, rng),
            )
            assert encoder.encode_batch(seen).tolist() == [*map(encoder.encode, seen)]
            assert (
                nse(model, downlink, snr_db)
                > normalized_se(
                    downlink, np.eye(model.gmm.n_tx) / model.gmm.n_tx**0.5, snr_db
                ).mean()
            )


def test_the_reference_files_are_quiet_and_a_turned_panel_is_not(shared):
    up, down = (
        read_channels(shared / "reference" / name)
        for name in ("uma_ul_train.mat", "uma_dl_eval.npz")
    )
    assert up.warnings == down.warnings == ()
    assert (
        doubt_about_layout(up.grid, Panel.of("8x4"))
        is doubt_about_links(up.grid, down.grid)
        is None
    )
    turned = np.load(shared / "user-files/faults/04_train_horizontal_fastest.npy")
    assert "array=8x4 with element_order=vh" in doubt_about_layout(as_grid(turned), Panel.of("8x4"))
