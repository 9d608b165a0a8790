"""Fits for NR's link, and link adaptation in the library and over HTTP."""

import io
import subprocess
import sys

import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose

from bs_server import FeedbackModel, Report, Scheduler, fit, joint_precoders
from bs_server.design.reading import read_report
from bs_server.design.scheduling.outer_loop import OuterLoop
from common import (
    GmmFeedbackWarning,
    InvalidInputError,
    Predictor,
    generate_channels,
    observe,
    throughput,
    unit_power,
)
from common.mimo.estimator import CovarianceMemory
from mt_client import Encoder, RefinedEncoder, Terminal
from tests.servers import WIDE_ARRAY, refusal


@pytest.fixture(scope="module")
def nr_id(server, nr_model, tmp_path_factory):
    nr_model.save(path := tmp_path_factory.mktemp("nr") / "model.npz")
    return server.operator.import_model(path)["id"]


def index_throughput(model, bands, snr_db):
    observations = observe(bands, model.gmm.pilots, snr_db, np.random.default_rng(0))
    indices = Encoder(model.gmm, snr_db).encode_batch(observations)
    return throughput(bands, model.codebook(snr_db)[indices], snr_db).mean()


@pytest.mark.parametrize("scheme", ["gmm", "tuned"])
def test_entries_for_nr_give_more_throughput_and_what_was_expected(wide, scheme):
    settings = {"scheme": scheme, "bits": 4, "pilots": 4, "snr_db": 0, "array": WIDE_ARRAY}
    model = fit(wide[0], link="nr", **settings)
    reached = index_throughput(model, wide[1][:, 0], 0)
    assert reached > 1.02 * index_throughput(fit(wide[0], **settings), wide[1][:, 0], 0)
    [point] = model.description.operating_points
    assert point.expected_throughput == pytest.approx(reached, rel=0.15)

    for index in range(16):
        powers = np.sum(np.abs(model.precoder(index)) ** 2, axis=0)
        assert_allclose(powers, 1 / len(powers), rtol=1e-4)


def test_a_lone_terminal_gets_no_more_layers_than_its_refinement_has(wide):
    settings = {"bits": 2, "snr_db": 25, "array": WIDE_ARRAY, "refine": "multi-user", "layers": 1}
    model = fit(wide[0][:300], link="nr", **settings)
    observation = observe(wide[1][0, 0], model.gmm.pilots, 25, np.random.default_rng(0))
    body = RefinedEncoder(model.gmm, model.refinement, 25).encode(observation, 8)
    assert Scheduler(model).next_slot({"a": Report(body[:1], 25)}).layers == [2]
    assert Scheduler(model).next_slot({"a": Report(body, 25)}).layers == [1]


def test_a_saved_model_keeps_its_link(nr_model, tmp_path):
    nr_model.save(path := tmp_path / "model.npz")
    again = FeedbackModel.load(path)
    assert again.link == "nr"
    assert (again.subband_precoders(b"\x03abc") == nr_model.subband_precoders(b"\x03abc")).all()


@pytest.mark.parametrize("true_offset_db", [-6, 4])
def test_the_outer_loop_settles_at_a_tenth_of_errors(rng, true_offset_db):
    loop = OuterLoop()
    lost = []
    for _ in range(2000):
        loop.note_slot(["a"])
        assumed_db = 10 * np.log10(loop.factor("a", is_alone=True))
        lost.append(assumed_db > true_offset_db + rng.normal())
        loop.acknowledge({"a": not lost[-1]})
    assert np.mean(lost[200:]) == pytest.approx(0.1, abs=0.01)
    assert assumed_db == pytest.approx(true_offset_db - 1.3, abs=1.2)


def test_lost_blocks_lower_the_mcs_and_received_ones_raise_it(nr_model):
    def mcs_after(is_received):
        scheduler = Scheduler(nr_model)
        reports = {"a": Report(3, 10)}
        first = scheduler.next_slot(reports)
        for _ in range(30 if is_received else 2):
            last = scheduler.next_slot(reports, acks={"a": is_received})
        return last.mcs[0] - first.mcs[0]

    assert mcs_after(False) < 0 < mcs_after(True)


def test_a_terminal_out_of_coverage_is_not_served(nr_model):
    slot = Scheduler(nr_model).next_slot({"a": Report(3, 0, gain=0)})
    assert (slot.terminals, slot.mcs) == ([], [])


def test_a_gain_from_far_below_the_noise_counts_little(nr_model):
    def power(snr_db, gain):
        return np.mean(np.abs(read_report(nr_model, 3, snr_db, gain).examples) ** 2)

    assert power(10, 20) / power(10, 16) == pytest.approx(4, rel=0.01)
    with pytest.warns(GmmFeedbackWarning, match="far from the model's"):
        assert power(-25, 20) / power(-25, 16) < 1.01


def test_a_model_for_shannon_has_no_mcs_and_refuses_acks(refined):
    assert Scheduler(refined).next_slot({"a": Report(3, 10)}).mcs is None
    with pytest.raises(InvalidInputError, match="fit one with link=nr"):
        Scheduler(refined).next_slot({"a": Report(3, 10)}, acks={"a": True})


def test_joint_precoders_give_a_weak_terminal_less_power(refined, wide):
    encoder = RefinedEncoder(refined.gmm, refined.refinement, 0)
    bodies = [encoder.encode_channel(band, 14) for band in wide[1][:2, 0]]

    def power_of_first(gains):
        return np.sum(np.abs(joint_precoders(refined, bodies, 0, gains=gains).precoders[0]) ** 2)

    assert power_of_first([2, 16]) < 0.1 < 0.9 < power_of_first([16, 2])


def test_the_route_adapts_as_the_library_does(server, nr_id, nr_model, wide, rng):
    key = server.operator.activate("adapting", nr_id)["attach_key"]
    reports = {}
    for band in wide[1][:4, 0]:
        terminal = Terminal(server.url, "adapting", 10, key, report_bytes=8, report_gain=True)
        terminal.report(observe(band, terminal.pilots, 10, rng))
        served = server.operator.precoder(terminal.id, subbands=True)
        assert_allclose(served, nr_model.subband_precoders(terminal.last_body), atol=1e-6)
        reports[terminal.id] = (terminal.last_body, 10, terminal.state()["gain"])
        terminal.close(detach=False)

    local = Scheduler(nr_model)
    acks = {}
    for age in range(6):
        # Looking at the next slot, as the page does, must teach the outer loop nothing.
        server.operator.schedule("adapting", max_age=600, acks=acks, preview=True)
        slot = server.operator.schedule("adapting", max_age=600, acks=acks)
        aged = {name: Report(*report, age) for name, report in reports.items()}
        expected = local.next_slot(aged, acks)
        assert (slot["terminals"], slot["mcs"]) == (expected.terminals, expected.mcs)
        acks = dict.fromkeys(slot["terminals"], age % 2 == 1)

    refusal(server.http.post("/v1/cells/adapting/schedule", json={"acks": {"a": "yes"}}), 422)
    server.operator.delete("cells", "adapting", force=True)


def test_numbers_give_a_reports_age_whenever_it_arrives(server, nr_id, nr_model, wide, rng):
    key = server.operator.activate("numbered", nr_id)["attach_key"]
    reports = {}
    for made_in, band in enumerate(wide[1][:4, 0]):
        terminal = Terminal(server.url, "numbered", 10, key, report_bytes=20)
        terminal.report(observe(band, terminal.pilots, 10, rng), slot=made_in)
        reports[terminal.id] = Report(terminal.last_body, 10, age=3 - made_in)
        terminal.close(detach=False)
    slot = server.operator.schedule("numbered", slot=3, delay=9)
    expected = Scheduler(nr_model).next_slot(reports)
    assert len(expected.terminals) > 1
    assert_allclose(slot["precoders"], expected.precoders, atol=1e-6)

    only = server.operator.schedule("numbered", backlog={terminal.id: 1e6, "gone": 5})
    assert (only["terminals"], list(only["left_out"])) == ([terminal.id], ["gone"])
    path = f"/v1/terminals/{terminal.id}/feedback?index=1&slot=-1"
    assert "?slot= takes" in refusal(server.http.post(path), 422)
    server.operator.delete("cells", "numbered", force=True)


def test_a_terminal_with_a_period_watches_every_slot_and_sends_in_its_turn(
    server, nr_id, nr_model, rng
):
    key = server.operator.activate("periodic", nr_id)["attach_key"]
    layout = {"array": WIDE_ARRAY, "n_rx": 2, "subbands": 5, "slots": 16, "speeds": 10}
    track = unit_power(generate_channels(1, rng, **layout).downlink)[0]
    options = {"report_bytes": 9, "predict": 1, "report_period": 5, "report_turn": 2}
    encoder, predictor = RefinedEncoder(nr_model.gmm, nr_model.refinement, 10), Predictor(3)
    memory = CovarianceMemory()
    with Terminal(server.url, "periodic", 10, key, **options) as terminal:
        for slot, observation in enumerate(observe(track, terminal.pilots, 10, rng)):
            index = terminal.report(observation)
            predicted = predictor.predict(
                encoder.estimate(observation, memory), 0.1, observation @ terminal.pilots.conj().T
            )
            assert (index is not None) == (slot in (2, 7, 12))
            if index is not None:
                assert terminal.last_body == encoder.encode_channel(predicted, 9, index)
        assert terminal.state()["reports"] == 3
    with pytest.raises(InvalidInputError, match="report_period is 0"):
        Terminal(server.url, "periodic", 10, key, report_period=0)
    server.operator.delete("cells", "periodic")


def test_matlab_gets_each_entrys_rank(server, nr_id, nr_model):
    exported = server.http.get(f"/v1/models/{nr_id}/codebook?format=mat").content
    arrays = scipy.io.loadmat(io.BytesIO(exported), squeeze_me=True)
    assert arrays["link"] == "nr"
    ranks = [[nr_model.precoder(at, snr_db).shape[1] for at in range(16)] for snr_db in (0, 10)]
    assert arrays["ranks"].tolist() == ranks


def test_the_api_process_loads_no_compiler():
    code = "import sys, bs_server.api.app; print('numba' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "False\n"
