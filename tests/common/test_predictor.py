import numpy as np
import pytest

from common import InvalidInputError, Predictor, generate_channels, observe, unit_power
from common.mimo.shrinkage import estimate_by_shrinkage


def with_offsets(tracks, rng):
    """Give each slot a phase and a timing offset of its own, as a real receiver does."""
    phases = rng.uniform(0, 2 * np.pi, (*tracks.shape[:2], 1))
    slopes = rng.normal(0, 0.3, phases.shape)
    return tracks * np.exp(1j * (phases + slopes * np.arange(tracks.shape[2])))[..., None, None]


def last_sgcs(tracks, ahead):
    """The strongest layer's SGCS in the last slot, if the one before is predicted so far ahead."""
    guesses = []
    for track in tracks:
        predictor = Predictor(ahead)
        guesses.append([predictor.predict(band, 0.01) for band in track[:-1]][-1])
    guessed, true = (np.linalg.svd(bands)[2][..., 0, :] for bands in (guesses, tracks[:, -1]))
    return np.mean(np.abs(np.vecdot(guessed, true)) ** 2)


@pytest.mark.parametrize("speed", [3, 10, 30])
def test_a_receivers_offsets_cost_little_and_clean_tracks_lose_nothing(speed, monkeypatch):
    rng = np.random.default_rng(0)
    layout = {"array": "4x1x2", "n_rx": 2, "subbands": 8, "slots": 17, "speeds": speed}
    clean = unit_power(generate_channels(30, rng, **layout).downlink)
    measured = with_offsets(clean, rng)
    held = last_sgcs(clean, ahead=0)
    aligned = last_sgcs(measured, ahead=1)
    as_clean = last_sgcs(clean, ahead=1)
    assert aligned - held > 0.6 * (as_clean - held) > 0

    monkeypatch.setattr("common.mimo.predictor.aligning_factors", lambda track: None)
    assert as_clean > last_sgcs(clean, ahead=1) - 0.002
    assert last_sgcs(measured, ahead=1) < held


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
