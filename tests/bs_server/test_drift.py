import numpy as np
import pytest

from bs_server.settings import Settings
from bs_server.station.drift import IndexWindow
from common import generate_channels, observe, unit_power
from mt_client import Encoder
from tests.servers import ARRAY


def drift(model, channels, repeats=1, window=None):
    seen = observe(channels, model.gmm.pilots, 0, np.random.default_rng(0))
    window, indices = (
        window or IndexWindow(model.description),
        Encoder(model.gmm, 0).encode_batch(seen),
    )
    for terminal, index in list(enumerate(indices.tolist())) * repeats:
        window.add(terminal, 0, index)
    return window.summary(Settings().drift_threshold)[2].state


def test_it_is_quiet_on_the_cells_downlink(model, downlink):
    assert drift(model, downlink[:50]) == "collecting"
    assert drift(model, downlink) == "steady"


def test_terminals_that_stand_still_are_no_drift_and_a_few_are_no_evidence(model, downlink):
    assert drift(model, downlink[:60], repeats=50) == "steady"
    for count in (1, 10):
        assert drift(model, downlink[:count], repeats=300) == "collecting"


def test_it_fires_on_a_crowd_and_calms_down_afterwards(model, downlink, rng):
    crowd = generate_channels(1000, rng, array=ARRAY, n_rx=2, sector=(20, 40)).downlink
    window = IndexWindow(model.description)
    assert drift(model, unit_power(crowd), 5, window) == "drifting"
    assert drift(model, downlink, 5, window) == "steady"


@pytest.mark.parametrize("indices_each", [1, 3, 8])
def test_twenty_terminals_of_the_models_own_cell_are_no_drift(model, rng, indices_each):
    expected = np.array(model.description.operating_points[0].index_use)
    states = []
    for _ in range(200):
        window = IndexWindow(model.description)
        for terminal in range(20):
            # It mostly sends one index, and now and then others.
            own = rng.choice(len(expected), indices_each, p=expected / expected.sum())
            for index in [own[0]] * 40 + own.tolist():
                window.add(terminal, 0, int(index))
        states.append(window.summary(Settings().drift_threshold).drift.state)
    assert "drifting" not in states
    assert "steady" in states
