"""What NR's terminals send and are charged, and when any terminal learns of a loss."""

import numpy as np
import pytest

from common import GmmFeedbackWarning, generate_channels
from common.link.cqi import cqi_of
from gmmfb import Scheme, compare, simulate_network

NETWORK = {"sites": 1, "array": "4x2x2", "rx": 4, "subbands": 4, "train_samples": 100, "bits": 1}


def test_the_cqi_hears_the_interference_between_layers():
    apart = 10 * np.eye(2, dtype=complex)[None]
    alike = 10 * np.array([[[1, 0.99], [0, 0.14]]], complex)
    assert cqi_of(alike) < cqi_of(apart) - 3 <= 15


def test_a_terminal_learns_of_a_loss_only_after_the_delay(wide, rng):
    waits = []

    class Counting(Scheme):
        name = "counting"

        def copy_for_terminal(self, snr_db):
            return Counting()

        def encode(self, channel):
            return "1"

        def decode(self, body):
            return np.eye(8)[None, :, :1]

        def lost_earlier(self, reports_since):
            waits.append(reports_since)

    tracks = generate_channels(4, rng, array="4x1x2", n_rx=2, subbands=5, slots=20).downlink
    compare(wide[0][:20], tracks, array="4x1x2", methods=[Counting], delay=3, report_loss=0.3)
    assert set(waits) == {2}


def test_a_rank_that_a_combination_lacks_is_warned_of(rng):
    cell = generate_channels(30, rng, array="8x2x2", n_rx=4, subbands=4)
    settings = {"array": "8x2x2", "methods": ["nr-etype2-h"], "combination": 7, "max_rank": 4}
    with pytest.warns(GmmFeedbackWarning, match="combination 7 .* at most 2 layers"):
        compare(cell.uplink[:20], cell.downlink[20:], **settings)


def test_one_drop_has_no_interval():
    traffic = {"traffic": "full", "terminals": 1, "seconds": 0.05, "drops": 1}
    [row] = simulate_network(methods=["nr-type1-y"], **NETWORK, **traffic).records()
    assert row["user_throughput"] > 0
    assert row["user_throughput_low"] is row["user_throughput_high"] is None


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::common.GmmFeedbackWarning")
def test_few_first_attempts_fail_at_any_rank():
    methods = ["nr-etype2-y", "differential-y"]
    traffic = {"files_per_second": 2, "seconds": 3, "drops": 2, "report_period": 4}
    rows = simulate_network(methods=methods, max_rank=[1, 4], combination=3, **NETWORK, **traffic)
    assert max(row["block_errors"] for row in rows.values()) <= 0.15
