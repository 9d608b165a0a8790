"""The scheduler and joint precoders on refined reports, in the library."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

from bs_server import Report, Scheduler, joint_precoders
from bs_server.design.scheduling.greedy import choose_streams
from common import observe, sum_rate
from mt_client import Encoder, RefinedEncoder
from tests.twins import gaussian


@pytest.fixture(scope="module")
def bodies(refined, wide):
    encoder = RefinedEncoder(refined.gmm, refined.refinement, 10)
    return [encoder.encode_channel(band, 26) for band in wide[1][:24, 0]]


def true_rate(bands, precoders):
    return sum_rate(bands.swapaxes(0, 1), precoders.swapaxes(0, 1), np.full(len(bands), 0.1)).mean()


def test_the_expected_rates_are_those_of_explicit_inversion(rng):
    directions = gaussian(rng, 1, 6, 8)
    directions /= np.linalg.norm(directions, axis=2, keepdims=True)
    (gains, loadings), leaks, owners = (
        rng.uniform(0.1, 1, (2, 1, 6)) * [[[90]], [[1]]],
        rng.uniform(0, 1, 6),
        np.arange(6) // 2,
    )
    ones = np.ones(6)
    streams, rates = choose_streams(
        directions, gains, loadings, leaks, owners, ones, ones, np.inf, 0.0
    )
    rows, others = directions[0, streams], np.not_equal.outer(owners[streams], owners[streams])
    beams = rows.conj().T @ np.linalg.inv(rows @ rows.conj().T + np.diag(loadings[0, streams]))
    heard = (
        gains[0, streams, None]
        * np.abs(rows @ beams / np.linalg.norm(beams, axis=0)) ** 2
        / len(streams)
    )
    noise = 1 + (heard * others).sum(axis=1) + leaks[streams] * others.mean(axis=1)
    assert len(streams) > 2
    assert_allclose(rates, np.log2(1 + np.diag(heard) / noise))


def test_slots_are_shared_fairly_and_give_about_what_is_expected(refined, bodies, wide, rng):
    bands, scheduler = wide[1][:8, 0], Scheduler(refined)
    gains = [*map(Encoder(refined.gmm, 10).gain, observe(bands, refined.gmm.pilots, 10, rng))]
    reports = {at: Report(bodies[at], 10, gains[at]) for at in range(8)}
    slots = [scheduler.next_slot(reports) for _ in range(30)]
    assert np.bincount([one for slot in slots for one in slot.terminals], minlength=8).min() >= 4
    for slot in slots:
        assert_allclose((np.abs(slot.precoders) ** 2).sum(axis=(0, 2, 3)), 1, rtol=1e-5)
    true = np.mean([true_rate(bands[slot.terminals], slot.precoders) for slot in slots])
    assert np.mean([slot.expected_sum_rate for slot in slots]) == pytest.approx(true, rel=0.15)
    alone = [
        true_rate(bands[at, None], refined.subband_precoders(bodies[at])[None]) for at in range(8)
    ]
    assert true > 1.15 * np.mean(alone)


def test_age_and_caution_lead_back_to_one_terminal(refined, bodies):
    def served(age=0, caution=1):
        reports = {at: Report(body, 10, age=age) for at, body in enumerate(bodies[:8])}
        return Scheduler(refined, caution).next_slot(reports)

    assert served(age=5).expected_sum_rate < 0.95 * served().expected_sum_rate
    assert (len(served(caution=1000).terminals), len(served().terminals) > 1) == (1, True)
    assert Scheduler(refined).next_slot({}).precoders.shape[0] == 0


def test_joint_precoders_gain_from_each_refined_report(refined, bodies, wide):
    def rate(refined_ones):
        total = 0
        for group in np.arange(24).reshape(8, 3):
            mixed = [bodies[one][: 26 if at < refined_ones else 1] for at, one in enumerate(group)]
            precoders = joint_precoders(refined, mixed, 10, subbands=True).precoders
            assert_allclose((np.abs(precoders) ** 2).sum(axis=(0, 2, 3)), np.ones(5), rtol=1e-5)
            total += true_rate(wide[1][group, 0], precoders)
        return total

    assert rate(0) * 1.1 < rate(2) < rate(3)


def test_fairness_counts_what_arrived_and_each_block_once(nr_model):
    def after(*answers):
        scheduler = Scheduler(nr_model)
        reports = {"a": Report(3, 10)}
        scheduler.next_slot(reports)
        for is_received in answers:  # Nothing waits, so no further block is sent.
            scheduler.next_slot(reports, {"a": is_received}, backlog={})
        for _ in range(3 - len(answers)):
            scheduler.next_slot(reports, backlog={})
        return scheduler.averages["a"], scheduler.outer_loop.factor("a", is_alone=True)

    assert after(False)[0] < after()[0] < after(True)[0]
    assert after(False, False, False) == after(False)


def test_terminals_that_left_are_forgotten(nr_model):
    scheduler = Scheduler(nr_model)
    for slot in range(900):
        scheduler.next_slot({slot: Report(3, 10)}, {slot - 1: True})
        if slot == 300:
            size = len(pickle.dumps(scheduler.state))
    assert list(scheduler.averages) == [899]
    assert len(pickle.dumps(scheduler.state)) < 1.1 * size


def test_only_terminals_with_waiting_bits_are_served(refined, bodies):
    reports = {at: Report(body, 10) for at, body in enumerate(bodies[:8])}
    scheduler = Scheduler(refined)
    slots = [scheduler.next_slot(reports, backlog={1: 0, 2: 500, 5: 9}) for _ in range(10)]
    assert {name for slot in slots for name in slot.terminals} == {2, 5}


def test_a_crowd_out_of_coverage_does_not_stop_the_cell(nr_model):
    reports = {f"weak {at}": Report(3, 0, gain=0) for at in range(300)}
    reports |= {at: Report(at, 10) for at in range(10)}
    scheduler = Scheduler(nr_model)
    slots = [scheduler.next_slot(reports) for _ in range(30)]
    assert all(slot.terminals for slot in slots[1:])
    reports["weak 7"] = Report(3, 10)
    assert any("weak 7" in scheduler.next_slot(reports).terminals for _ in range(25))
