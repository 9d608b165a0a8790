import numpy as np
import pytest

from common import InvalidInputError, Predictor, generate_channels, observe, unit_power
from common.mimo.shrinkage import estimate_by_shrinkage


def error_ratios(speed, subbands, n_rx, ahead=1, snr_db=10):
    """In each slot: the prediction's mean squared error over that of the last estimate."""
    rng = np.random.default_rng(0)
    layout = {"array": (8, 1), "n_rx": n_rx, "subbands": subbands, "slots": 20, "speeds": speed}
    tracks = unit_power(generate_channels(60, rng, **layout).downlink)
    noise = 10 ** (-snr_db / 10)
    errors = np.zeros((2, 20 - ahead))
    for track in tracks:
        predictor = Predictor(ahead)
        for slot, observed in enumerate(observe(track[:-ahead], np.eye(8), snr_db, rng)):
            estimate = estimate_by_shrinkage(observed, np.eye(8), noise)
            guesses = np.array([predictor.predict(estimate, noise, observed), estimate])
            errors[:, slot] += (np.abs(guesses - track[slot + ahead]) ** 2).sum(axis=(1, 2, 3))
    return errors[0] / errors[1]


@pytest.mark.parametrize("speed", [0, 3, 30, 120, 500])
@pytest.mark.parametrize(
    ("subbands", "n_rx", "ahead", "snr_db"),
    [(13, 2, 1, 10), (13, 2, 3, -5), (1, 2, 1, 10), (1, 1, 2, 20)],
)
def test_prediction_is_never_worse_on_the_mean(speed, subbands, n_rx, ahead, snr_db):
    assert error_ratios(speed, subbands, n_rx, ahead, snr_db).max() <= 1


def test_a_car_is_predicted_well():
    assert error_ratios(30, 13, 2)[8:].max() < 0.15


def test_a_channel_of_zeros_and_no_noise_stay_finite():
    predictor = Predictor(1)
    assert not any(predictor.predict(np.zeros((13, 2, 4)), 0).any() for _ in range(6))


def test_mistakes_are_named():
    predictor = Predictor(1)
    predictor.predict(np.ones((3, 2, 4)), 0.1)
    slips = {
        "from 0 to 64": lambda: Predictor(-1),
        "alike in every slot": lambda: predictor.predict(np.ones((2, 4)), 0.1),
        "NaN": lambda: predictor.predict(np.full((3, 2, 4), np.nan), 0.1),
    }
    for message, slip in slips.items():
        with pytest.raises(InvalidInputError, match=message):
            slip()
