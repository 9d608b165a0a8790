"""Studies on sets as they are published: one file, ordered, of eigenvectors, or near and far."""

import json
from pathlib import Path

import numpy as np
import pytest

from bs_server import fit
from common import ETypeII, GmmFeedbackWarning, InvalidInputError, generate_channels, unit_power
from common.channels.grids import as_grid, folded, shared_samples
from common.channels.structure import doubt_about_layout
from common.mimo.antennas import Panel
from gmmfb import compare, run_study
from gmmfb.channels.dataset import Needs, load_data
from gmmfb.config.sweep import Channels
from gmmfb.generated import layout_for, save_generated
from tests.servers import WIDE_ARRAY, gmmfb


def load(**table):
    return load_data(Channels.model_validate(table), Path(), Needs())


def test_one_file_is_split_by_whole_terminals(wide, tmp_path):
    np.save(tmp_path / "folded.npy", folded(wide[0][:200]))
    data = load(train=str(tmp_path / "folded.npy"), array=WIDE_ARRAY)
    assert (data.train.shape[:2], data.eval.shape[:2]) == ((160, 5), (40, 5))
    assert shared_samples(data.train, data.eval) == 0
    assert "split by whole terminals" in data.notes[-1]


def test_a_generated_file_alone_is_evaluated_on_the_downlink_of_others(tmp_path):
    path = tmp_path / "cell.npz"
    save_generated(path, 200, 0, layout_for(array="4x2", rx=2))
    data = load(train=str(path), array="4x2")
    assert shared_samples(as_grid(np.load(path)["H_dl"]), data.eval) == 40
    with pytest.warns(GmmFeedbackWarning, match="overlap"):
        load(train=str(path), eval=str(path), array="4x2")


def test_shared_samples_are_warned_of_at_any_scale(uplink):
    with pytest.warns(GmmFeedbackWarning, match="overlap in 100 of 300"):
        compare(uplink[:500], 3 * uplink[400:700], array="4x2", methods=["uniform"])


def test_a_few_samples_come_from_across_an_ordered_file(tmp_path):
    rng = np.random.default_rng(0)
    azimuths = np.linspace(-2.5, 2.5, 1000)
    channels = np.exp(1j * (np.outer(azimuths, np.arange(8)) + rng.uniform(0, 7, (1000, 1))))
    np.save(tmp_path / "ordered.npy", channels + rng.normal(size=(1000, 8)))
    data = load(train=str(tmp_path / "ordered.npy"), train_samples=200)
    rows = folded(data.train)[:, 0]
    steps = np.angle(np.vecdot(rows[:, :-1], rows[:, 1:]))
    assert data.train.shape[0] == 200
    assert abs(np.mean(steps > 0) - 0.5) < 0.15


def test_one_terminals_trace_is_too_few_terminals(rng):
    trace = generate_channels(1, rng, array="4x2", n_rx=2, slots=400, speeds=2).uplink[0, :, 0]
    with pytest.warns(GmmFeedbackWarning) as caught:
        fit(trace, bits=2, array="4x2")
    assert any("one terminal's trace" in str(warning.message) for warning in caught)


def test_eigenvectors_have_only_an_sgcs(wide, tmp_path):
    bands = wide[0][:250]
    vectors = np.linalg.svd(bands)[2][:, :, :1].conj()
    settings = {"array": WIDE_ARRAY, "methods": ["nr-type1-h"], "max_rank": 1, "bits": 2}
    results = compare(vectors[:200], vectors[200:], eigenvectors=True, **settings)
    row = results["nr-type1-h"]
    assert {"mean_nse", "throughput", "p_above"}.isdisjoint(row)
    whole = compare(bands[:200], bands[200:], **settings)["nr-type1-h"]
    assert row["sgcs"] == pytest.approx(whole["sgcs"], abs=0.03)
    assert "SGCS" in str(results)
    assert results.figure().axes[0].get_ylabel() == "SGCS"

    np.save(tmp_path / "v.npy", vectors[:, :, 0])
    train = {"file": str(tmp_path / "v.npy"), "layout": "eigenvectors"}
    study = {"channels": {"train": train, "array": WIDE_ARRAY}, "methods": "nr-type1-h", "bits": 2}
    assert [row["metric"] for row in run_study(study, tmp_path / "out")] == ["sgcs"]
    with pytest.raises(InvalidInputError, match="no gains"):
        run_study(study | {"metric": "throughput"}, tmp_path / "out")


def test_near_and_far_terminals_show_their_snrs_and_count_alike_in_the_nmse(wide):
    uplink = wide[0][:400]
    bands = wide[0][400:500] / np.linalg.norm(wide[0][400:500], axis=(2, 3), keepdims=True)
    far_and_near = bands * np.logspace(-3, 0, 100)[:, None, None, None]
    settings = {"array": WIDE_ARRAY, "methods": ["nr-type1-y"], "bits": 2, "snr_db": 10}
    results = compare(uplink, far_and_near, **settings)
    row = results["nr-type1-y"]
    assert row["snr_db_p95"] - row["snr_db_p5"] == pytest.approx(54, abs=0.5)
    assert "the median terminal has an SNR of -9 dB" in results.legend()
    assert 5 * compare(uplink, bands, **settings)["nr-type1-y"]["nmse"] < row["nmse"] < 1


@pytest.mark.parametrize(
    ("array", "order", "remedy"),
    [
        ("32x1", None, "two halves.*array=16x1x2"),
        ("8x4", "vh", "two halves.*array=8x2x2"),
        ("32x1x2", None, "with 64 ports it defines 16x2x2 and 8x4x2$"),
        ("5x2x2", None, "none of 20 ports"),
    ],
)
def test_nr_suggests_only_arrays_of_as_many_ports(array, order, remedy):
    with pytest.raises(InvalidInputError, match=remedy):
        ETypeII(array, 4, 1, element_order=order)


def test_a_lines_halves_serve_as_polarisations(rng):
    cell = generate_channels(400, rng, array="16x1", n_rx=1)
    results = compare(
        cell.uplink[:300], cell.downlink[300:], array="8x1x2", methods=["nr-etype2-h"], bits=2
    )
    assert results["nr-etype2-h"]["sgcs"] > 0.35  # A random precoder has 1 / 16.


def test_two_panels_are_not_called_one(rng):
    one = unit_power(generate_channels(600, rng, array="8x2x2", n_rx=2).uplink)
    two = one.reshape(600, 2, 2, 2, 8).swapaxes(2, 3).reshape(one.shape)
    assert "no single panel, but 2 of 4x2x2" in doubt_about_layout(as_grid(two), Panel.of("8x2x2"))


def test_an_upload_takes_the_array_and_its_fits_default_to_it(server, uplink, tmp_path):
    stored = np.fft.fft2(uplink[:400].reshape(400, -1, 4, 2)).reshape(400, -1, 8)
    stored[7] = np.nan
    np.save(tmp_path / "angles.npy", stored)
    options = {"axes": "sample,mt,angle", "array": (4, 2), "drop_nan": True}
    dataset = server.operator.upload(tmp_path / "angles.npy", **options)
    assert (dataset["terminals"], dataset["array"]) == (399, [4, 2])
    description = server.operator.fit(dataset["id"], bits=2, pilots=4)["description"]
    assert (description["array"], description["warnings"]) == ([4, 2], [])


@pytest.mark.slow
def test_suggestions_come_in_the_flags_of_the_command(wide, tmp_path):
    np.save(tmp_path / "up.npy", wide[0][:300])
    np.save(tmp_path / "real.npy", np.hstack([wide[0][:, 0, 0].real, wide[0][:, 0, 0].imag]))
    assert "--axes 'sample,reim*bs'" in gmmfb("inspect", "real.npy", cwd=tmp_path, status=1).stderr
    flags = ["compare", "--train", "up.npy", "--methods", "uniform", "--json"]
    suggestion = "--train-axes sample,subcarrier,mt,bs"
    assert suggestion in gmmfb(*flags, cwd=tmp_path, status=1).stderr
    assert "uniform" in json.loads(gmmfb(*flags, *suggestion.split(), cwd=tmp_path).stdout)


@pytest.mark.slow
def test_users_ordered_and_shuffled_sets_agree(shared):
    results = []
    for name in ("ordered", "shuffled"):
        files = {
            role: str(shared / f"user-files/domains/{name}_{role}.npy")
            for role in ("train", "eval")
        }
        data = load(**files, array="8x1x2", train_samples=300)
        settings = {"array": "8x1x2", "bits": 4, "snr_db": 10, "methods": ["tuned"]}
        results.append(compare(data.train, data.eval, **settings)["tuned"]["mean_nse"])
    assert results == pytest.approx([0.779, 0.779], abs=0.015)
