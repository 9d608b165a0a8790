import numpy as np
import pytest
from numpy.testing import assert_allclose

from bs_server import FeedbackModel, fit
from bs_server.design.tuned.objective import Parameters, objective_and_gradient
from common import InvalidInputError, dft_pilots, normalized_se, observe, pack_gmm, read_channels
from mt_client import Encoder
from tests import marks
from tests.servers import ARRAY
from tests.twins import gaussian

SCHEMES = ["gmm", "tuned"]


def indices(model, channels, snr_db=0):
    seen = observe(channels, model.gmm.pilots, snr_db, np.random.default_rng(0))
    return Encoder(model.gmm, snr_db).encode_batch(seen)


def nse(model, channels, snr_db=0):
    precoders = model.codebook(snr_db)[indices(model, channels, snr_db)]
    return normalized_se(channels, precoders, snr_db).mean()


def assert_sound(model):
    assert_allclose(np.linalg.norm(model.codebooks, axis=(2, 3)), 1, rtol=1e-4)
    assert np.isfinite(model.gmm.mixture.tx_covariances).all()
    assert 0 < model.description.operating_points[0].expected_nse <= 1.0001


def test_the_description_foretells_the_downlink(model, downlink):
    for point in model.description.operating_points:
        reached = nse(model, downlink, point.snr_db)
        blind = normalized_se(downlink, model.precoder(None, point.snr_db), point.snr_db).mean()
        assert reached > blind + 0.08
        assert point.expected_nse == pytest.approx(reached, abs=0.04)
        assert point.no_feedback_nse == pytest.approx(blind, abs=0.04)
        use = np.bincount(indices(model, downlink, point.snr_db), minlength=16) / len(downlink)
        assert_allclose(use, point.index_use, atol=0.04)


@marks.far_snr
def test_the_nearest_snr_picks_the_codebook(model):
    assert not np.allclose(*model.codebooks)
    for snr_db, level in ((-20, 0), (4.9, 0), (5.1, 1), (40, 1)):
        assert (model.codebook(snr_db) == model.codebooks[level]).all()


@marks.no_array
def test_tuned_beats_the_paper_and_comes_near_it_with_half_the_pilots(model, uplink, downlink):
    tuned = fit(uplink, scheme="tuned", bits=4, pilots=2, array=ARRAY)
    assert nse(tuned, downlink) > nse(model, downlink) - 0.02
    assert (
        nse(fit(uplink, scheme="tuned", bits=4, pilots=4), downlink) > nse(model, downlink) + 0.02
    )
    assert tuned.gmm.domain == "pilot"
    assert_allclose(np.linalg.norm(tuned.gmm.pilots, axis=0), 1, rtol=1e-6)


@marks.no_array
@marks.poor_model
def test_tuned_keeps_fixed_pilots(uplink, rng):
    own = gaussian(rng, 8, 3)
    kept = fit(uplink[:300], scheme="tuned", bits=2, pilots=own).gmm.pilots
    assert_allclose(kept, own / np.linalg.norm(own, axis=0), atol=1e-6)
    kept = fit(uplink[:300], scheme="tuned", bits=2, pilots=3, array=ARRAY, fixed_pilots=True)
    assert_allclose(kept.gmm.pilots, dft_pilots(ARRAY, 3), atol=1e-6)


def random_parameters(rng):
    return Parameters(
        gaussian(rng, 5, 3), gaussian(rng, 4, 3, 3), rng.normal(size=4), np.array([0.2])
    )


@pytest.mark.parametrize("name", Parameters._fields)
def test_tuned_gradients_match_finite_differences(rng, name):
    parameters = random_parameters(rng)
    batch = gaussian(rng, 30, 2, 5), gaussian(rng, 30, 2, 3), 0.7, rng.uniform(size=(30, 4)), 0.05
    gradient = getattr(objective_and_gradient(parameters, *batch)[1], name)
    for position in np.ndindex(gradient.shape):
        for unit in (1, 1j) if np.iscomplexobj(gradient) else (1,):
            step = np.zeros_like(gradient)
            step[position] = 1e-6 * unit
            moved = (getattr(parameters, name) + sign * step for sign in (1, -1))
            up, down = (
                objective_and_gradient(parameters._replace(**{name: x}), *batch)[0] for x in moved
            )
            assert (up - down) / 2e-6 == pytest.approx((gradient[position] / unit).real, abs=1e-7)


def test_the_terminals_rule_picks_the_best_tuned_score(rng):
    parameters, seen = random_parameters(rng), 2 * gaussian(rng, 300, 2, 3)
    covariances = parameters.factors @ parameters.factors.conj().swapaxes(1, 2) + np.eye(3)
    traces = np.einsum("kab,nrb,nra->nk", np.linalg.inv(covariances), seen.conj(), seen).real / 2
    scores = parameters.biases - np.exp(0.2) * (traces + np.linalg.slogdet(covariances)[1])
    assert (Encoder(parameters.as_gmm(2), 0).encode_batch(seen) == scores.argmax(axis=1)).all()


@pytest.mark.parametrize("scale", [1e-6, 1e5])
def test_scale_changes_neither_model_nor_indices(model, uplink, downlink, scale):
    scaled = fit(uplink.astype(complex) * scale, bits=4, pilots=4, snr_db=[0, 10], array=ARRAY)
    assert (indices(scaled, downlink) == indices(model, downlink)).all()
    assert_allclose(scaled.gmm.mixture.tx_covariances, model.gmm.mixture.tx_covariances, atol=1e-3)


DEGENERATE = {
    "huge mean": lambda rng: (1e4 + 1e-2 * gaussian(rng, 200, 2, 8)).astype("c8"),
    "one sample repeated": lambda rng: np.repeat(gaussian(rng, 1, 2, 8), 200, axis=0),
    "rank 1": lambda rng: gaussian(rng, 200, 2, 1) @ gaussian(rng, 1, 8),
    "dead antennas": lambda rng: gaussian(rng, 200, 2, 8) * [1, 1, 0, 0, 0, 1, 0, 1],
    "120 dB of path loss": lambda rng: (
        gaussian(rng, 200, 2, 8) * np.logspace(0, -6, 200)[:, None, None]
    ),
    "as many samples as entries": lambda rng: gaussian(rng, 8, 2, 8),
    "more terminal antennas": lambda rng: gaussian(rng, 200, 5, 2),
    "one antenna each": lambda rng: gaussian(rng, 200, 1, 1),
}


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("kind", DEGENERATE)
@marks.no_array
@marks.poor_model
@marks.odd_values
def test_degenerate_sets_give_a_finite_model(rng, kind, scheme):
    assert_sound(fit(DEGENERATE[kind](rng), scheme=scheme, bits=3))


@pytest.mark.parametrize("scheme", SCHEMES)
@marks.no_array
@marks.poor_model
def test_one_link_of_low_rank_fits_cleanly(shared, scheme):
    path, axes = (
        shared / "user-files/sionna_cir_ofdm.npz",
        "sample,sample,bs,sample,mt,sample,sample",
    )
    assert_sound(fit(read_channels(path, "h_freq", axes).channels, scheme=scheme, bits=4))


@pytest.mark.parametrize("scheme", SCHEMES)
def test_stating_the_estimation_noise_helps(rng, uplink, downlink, scheme):
    noisy, settings = uplink + 10**0.25 * gaussian(rng, *uplink.shape), {"bits": 4, "pilots": 4}
    plain = fit(noisy, scheme=scheme, array=ARRAY, **settings)
    aware = fit(noisy, scheme=scheme, array=ARRAY, estimation_snr_db=-5, **settings)
    assert nse(aware, downlink) > nse(plain, downlink) + 0.005


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"array": (3, 2)}, "3x2 has 6 elements but the channels have 8"),
        ({"pilots": 9}, "use 1 to 8 pilots"),
        ({"pilots": np.ones((7, 2))}, r"give \(8, pilots\)"),
        ({"bits": 11}, "2000 samples are too few for 2048 components"),
        ({"scheme": "tune"}, "did you mean 'tuned'"),
        ({"snr_db": float("nan")}, "snr_db is nan"),
    ],
)
def test_wrong_settings_are_named(uplink, settings, message):
    with pytest.raises(InvalidInputError, match=message):
        fit(uplink, **settings)


def test_a_saved_model_opens_whole(model, tmp_path):
    model.save(path := tmp_path / "model.npz")
    again = FeedbackModel.load(path)
    assert pack_gmm(again.gmm) == pack_gmm(model.gmm)
    assert again.description == model.description
    assert (again.precoder(3, 10) == model.precoder(3, 10)).all()
    assert (again.channels_behind(3) == model.channels_behind(3)).all()
    path.write_bytes(path.read_bytes()[:999])
    with pytest.raises(InvalidInputError, match="damaged"):
        FeedbackModel.load(path)


@pytest.mark.parametrize("scheme", SCHEMES)
@marks.poor_model
def test_grids_with_several_snrs_and_noisy_estimates(wide, rng, scheme):
    uplink, bands = wide[0][:700], wide[0][700:]
    settings = {"scheme": scheme, "bits": 3, "pilots": 4, "snr_db": [0, 10], "array": (4, 1, 2)}
    noisy = uplink + 10**0.25 * gaussian(rng, *uplink.shape)
    clean, aware = fit(uplink, **settings), fit(noisy, estimation_snr_db=-5, **settings)
    for point in clean.description.operating_points:
        reached = nse(clean, bands, point.snr_db)
        assert reached > point.no_feedback_nse + 0.05
        assert point.expected_nse == pytest.approx(reached, abs=1.5 * point.margin)
    assert nse(aware, bands) > nse(fit(noisy, **settings), bands) + 0.005
