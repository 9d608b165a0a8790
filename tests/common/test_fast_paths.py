"""Each compiled or batched path gives what its plain twin does."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from common import generate_channels
from common.channels.generator import SPEEDS_KMH, generate_bands, generate_paths
from common.link.merit import expected_rates
from common.link.receiver import behind_interference
from common.mimo.hermitian import adjoint, gram
from common.mimo.rates import terminal_rates
from common.mimo.small_matrices import strongest_rows, whitening
from common.nr.etype2_compression import common_direction, compress
from common.nr.etype2_report import Sizing
from common.refine.stacks import singular_layers, stack_precoders
from tests import etype2_twin
from tests.twins import gaussian

LAYOUT = {"array": "4x2x2", "n_rx": 2, "subbands": 5}


@pytest.mark.parametrize("size", [1, 2, 3, 4, 6, 8])
def test_the_strongest_rows_are_those_of_an_svd(rng, size):
    matrices = gaussian(rng, 50, size, 9)
    matrices[0] = 0
    matrices[1, -1] = matrices[1, 0]
    matrices[2] = np.eye(size, 9) * np.arange(size)[:, None]
    gains, rows = strongest_rows(matrices, size)
    assert_allclose(gains, np.linalg.svdvals(matrices) ** 2, atol=1e-7)
    assert_allclose(rows @ adjoint(rows), gains[..., None] * np.eye(size), atol=1e-6)
    assert_allclose(adjoint(rows) @ rows, adjoint(matrices) @ matrices, atol=1e-7)


def test_whitening_is_the_inverse_of_the_cholesky_factor(rng):
    rows = gaussian(rng, 3, 7, 5, 9)
    covariances = rows @ adjoint(rows)
    assert_allclose(
        whitening(covariances), np.linalg.inv(np.linalg.cholesky(covariances)), atol=1e-9
    )
    assert np.isfinite(whitening(np.ones((2, 2)))).all()


def test_a_gram_matrix(rng):
    rows = gaussian(rng, 20, 4)
    assert_allclose(gram(rows), adjoint(rows) @ rows)


def test_shannons_rate_behind_the_whitening_is_that_of_the_sum_rate(rng):
    channels = gaussian(rng, 3, 5, 2, 8)
    precoders = gaussian(rng, 3, 5, 8, 2)
    plain = terminal_rates(channels.swapaxes(0, 1), precoders.swapaxes(0, 1), np.ones(3))
    rates = expected_rates(behind_interference(channels, precoders), "shannon")
    assert_allclose(rates, plain.mean(axis=0))


def test_fast_precoders_differ_from_the_decoders_only_in_phase(rng):
    stacks = gaussian(rng, 5, 3, 8)
    overlaps = np.vecdot(singular_layers(stacks, "nr")[2].mT, stack_precoders(stacks, "nr").mT)
    assert_allclose(np.abs(overlaps), 1 / 3)


@pytest.mark.parametrize(
    "sizing", [Sizing(1, 2, 4, 4, 13, 1), Sizing(4, 4, 2, 8, 13, 1), Sizing(3, 2, 3, 9, 22, 4)]
)
def test_etype2_compresses_as_its_twin_does(rng, sizing):
    shape = 6, sizing.rank, sizing.intervals * sizing.subbands, 2 * sizing.beams
    weights = (gaussian(rng, *shape) * rng.random(shape[-1]) ** 2).astype(np.complex64)
    target = common_direction(weights)
    (*fields, levels), decoded = compress(weights, target, sizing)
    (*plain_fields, plain_levels), plain = etype2_twin.compress(weights, target, sizing)
    for fast, slow in zip((*fields, *levels), (*plain_fields, *plain_levels), strict=True):
        assert_array_equal(fast, slow)
    assert_allclose(decoded, plain, atol=1e-5)


@pytest.mark.parametrize("subbands", [1, 5])
def test_taps_give_the_sum_of_the_rays_in_any_order_of_the_slots(subbands):
    layout = LAYOUT | {"subbands": subbands}
    plain = generate_channels(30, np.random.default_rng(1), slots=19, **layout).downlink
    links = generate_paths(30, np.random.default_rng(1), speeds=SPEEDS_KMH, **layout)
    for slot in (18, 0, 7, 8):
        assert_allclose([downlink(slot) for _, downlink in links], plain[:, slot], atol=1e-4)


def test_one_link_of_some_terminals_is_that_of_the_whole_draw():
    whole = generate_channels(600, np.random.default_rng(1), **LAYOUT)
    for is_uplink, plain in ((True, whole.uplink), (False, whole.downlink)):
        some = generate_bands(600, np.random.default_rng(1), range(400, 430), is_uplink, **LAYOUT)
        assert_array_equal(some, plain[400:430])


@pytest.mark.parametrize("n_rx", [4, 12])
def test_a_gain_that_rounding_hides_still_fits_its_row(rng, n_rx):
    one_path = gaussian(rng, 200, n_rx, 1) * gaussian(rng, 200, 1, 32)
    channels = (one_path + 1e-4 * gaussian(rng, 200, n_rx, 32)).astype(np.complex64)
    gains, rows = strongest_rows(channels, n_rx)
    assert_allclose(np.linalg.norm(rows, axis=-1) ** 2, gains, rtol=0.5)
