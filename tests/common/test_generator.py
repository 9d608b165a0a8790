import numpy as np
import pytest
from numpy.testing import assert_allclose

from common import InvalidInputError, capacity, generate_channels, read_channels, unit_power
from common.channels.scaling import sample_powers
from common.mimo.antennas import azimuth_pattern
from common.mimo.rates import channel_gains

# How far the standard's procedure may lie from QuaDRiGa's; docs/channels.md gives the reasons.
SHARE_TOLERANCE, POWER_TOLERANCE, CAPACITY_TOLERANCE = 0.09, 0.08, 1.5


@pytest.fixture(scope="module")
def cell():
    return generate_channels(4000, np.random.default_rng(0))


def test_statistics_are_near_quadrigas(cell, shared):
    ours = unit_power(cell.downlink)
    theirs = read_channels(shared / "reference/uma_dl_eval.npz").channels

    def shares(channels):
        gains = channel_gains(channels)
        return (gains / gains.sum(axis=1, keepdims=True)).mean(axis=0)

    assert_allclose(shares(ours), shares(theirs), atol=SHARE_TOLERANCE)
    powers = (np.percentile(sample_powers(one), [10, 50, 90]) for one in (ours, theirs))
    assert_allclose(*powers, atol=POWER_TOLERANCE)
    assert_allclose(capacity(ours, 1).mean(), capacity(theirs, 1).mean(), atol=CAPACITY_TOLERANCE)


def test_terminals_are_dropped_as_the_scenario_says(cell):
    x, y, height = cell.position.T
    assert 35 <= np.hypot(x, y).min() < np.hypot(x, y).max() <= 500
    assert 59 < np.abs(np.degrees(np.arctan2(y, x))).max() <= 60
    assert cell.indoor.mean() == pytest.approx(0.8, abs=0.03)
    assert_allclose(height[~cell.indoor], 1.5)
    assert set(height[cell.indoor]) == set(1.5 + 3 * np.arange(8))
    assert cell.los[np.hypot(x, y) < 100].mean() > 3 * cell.los[np.hypot(x, y) > 300].mean()


def test_the_links_share_their_geometry_but_not_their_fading(cell):
    def likeness(left, right):
        left, right = (x.reshape(len(x), -1) for x in (left, right))
        norms = np.linalg.norm(left, axis=1) * np.linalg.norm(right, axis=1)
        return np.median(np.abs(np.vecdot(left, right)) / norms)

    up, down = (link.conj().swapaxes(1, 2) @ link for link in (cell.uplink, cell.downlink))
    assert likeness(cell.uplink, cell.downlink) < 0.3
    assert likeness(up, down) > 0.7
    assert likeness(up, down[::-1]) < 0.3


def test_power_leaves_towards_the_terminals(rng):
    channels = generate_channels(300, rng, array=(16, 2), n_rx=1, sector=(29, 31)).downlink
    angles = np.arange(-90, 91)
    pattern = azimuth_pattern(channels[:, 0].conj().T, (16, 2), angles)
    assert angles[pattern.argmax()] == pytest.approx(30, abs=3)


def test_a_seed_decides_everything():
    first, again, other = (
        generate_channels(450, np.random.default_rng(seed), array=(3, 1), n_rx=5).uplink
        for seed in (1, 1, 2)
    )
    assert first.shape == (450, 5, 3)
    assert (first == again).all()
    assert (first != other).all()


def test_impossible_sizes_are_refused(rng):
    with pytest.raises(InvalidInputError, match="at least 1"):
        generate_channels(0, rng)
