import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bs_server import joint_precoders
from bs_server.design.multi_user import _evaluate, _minimiser, precoders_for
from common import InvalidInputError, observe, spectral_efficiency, sum_rate
from common.mimo.fast_rates import MeanRate
from mt_client import Encoder
from tests import marks
from tests.twins import gaussian


@settings(max_examples=40)
@given(st.lists(st.tuples(st.integers(0, 15), st.floats(-10, 30)), min_size=1, max_size=6))
@marks.far_snr
def test_the_objective_never_falls_and_the_power_is_one(model, terminals):
    indices, levels = zip(*terminals, strict=True)
    start, result = (joint_precoders(model, indices, levels, how) for how in ("rci", "wmmse"))
    assert result.sum_rates[0] == start.expected_sum_rate
    assert list(result.sum_rates) == sorted(result.sum_rates)
    for one in (start, result):
        assert one.precoders.shape == (len(terminals), 8, 2)
        assert np.linalg.norm(one.precoders) == pytest.approx(1)


def test_plain_steps_never_fall_without_any_safeguard(model, rng):
    terminals = [MeanRate(model.channels_behind(index), 0.1) for index in (0, 5, 9)]
    precoders, rates = gaussian(rng, 3, 8, 2) / 10, []
    for _ in range(30):
        rate, *problem = _evaluate(terminals, precoders)
        precoders, rates = _minimiser(*problem), [*rates, rate]
    assert np.diff(rates).min() > -1e-4
    assert rates[-1] > 2 * rates[0]


def test_the_expected_rate_is_the_mean_over_the_likely_channels(rng):
    likely = gaussian(rng, 3, 20, 2, 6)
    result = precoders_for(list(likely), [0, 1, 2], [0, 10, 20])
    rates = sum_rate(likely.swapaxes(0, 1), result.precoders, np.array([1, 0.1, 0.01]))
    assert result.expected_sum_rate == pytest.approx(rates.mean(), rel=1e-4)


@pytest.fixture
def reports(model, downlink, rng):
    return Encoder(model.gmm, 10).encode_batch(observe(downlink, model.gmm.pilots, 10, rng))


def test_a_terminal_alone_gets_its_single_user_rate(model, downlink, reports):
    alone = np.array([joint_precoders(model, [index], 10).precoders[0] for index in range(16)])
    rates = [
        spectral_efficiency(downlink, book[reports], 0.1).mean()
        for book in (alone, model.codebook(10))
    ]
    assert rates[0] == pytest.approx(rates[1], rel=0.03)


def test_sharing_an_index_costs_no_more_than_taking_turns(model):
    alone = joint_precoders(model, [4], 10).expected_sum_rate
    assert joint_precoders(model, [4, 4], 10).expected_sum_rate > 0.9 * alone


@pytest.mark.parametrize(
    ("arguments", "message"),
    [(([], 0), "at least one"), (([1, 2], [0] * 3), "3 SNRs"), (([16], 0), "out of range")],
)
def test_wrong_arguments_are_named(model, arguments, message):
    with pytest.raises(InvalidInputError, match=message):
        joint_precoders(model, *arguments)
