"""What a scheme may observe, and how its pilots are counted."""

import runpy

import numpy as np
import pytest

from common import InvalidInputError, unit_power
from gmmfb import Scheme, compare, simulate, simulate_network
from tests.servers import ROOT, WIDE_ARRAY

Paper = runpy.run_path(str(ROOT / "examples/paper_scheme.py"))["Paper"]
CELL = {"array": WIDE_ARRAY, "snr_db": 10}
FOUR_PORTS = np.eye(8, 4)[None]


class BestPilot(Scheme):
    name = "best-pilot"
    observes = "pilots"

    def encode(self, observation):
        return f"{np.linalg.norm(observation, axis=(0, 1)).argmax():03b}"

    def decode(self, body):
        return np.eye(8)[None, :, int(body, 2), None]


def test_the_papers_scheme_as_a_public_one_picks_the_indices_of_gmm(uplink, downlink):
    rows = compare(uplink, downlink, array="4x2", methods=["gmm", Paper()], bits=3, pilots=[2, 4])
    for pilots in (2, 4):
        ours, theirs = (f"{name} pilots={pilots}" for name in ("gmm", "paper"))
        np.testing.assert_allclose(
            rows.per_terminal(theirs, "nse"), rows.per_terminal(ours, "nse"), rtol=1e-5
        )
        assert (rows[theirs]["pilots"], rows[theirs]["mean_bits"]) == (pilots, 3)


def test_a_scheme_sees_its_own_pilots_in_every_slot_that_has_some(wide):
    tracks = unit_power(np.repeat(wide[1][:1, :1], 8, axis=1))
    calls = []

    class Hopping(BestPilot):
        observes = ("pilots", "slot")

        def cell_pilots(self, slot):
            return None if slot == 2 else np.eye(8)[None, :, [slot, slot]] * [1, 0]

        def observe_slot(self, seen, step="observe"):
            observation, slot = seen
            np.testing.assert_allclose(observation[..., 0], tracks[0, slot, ..., slot], atol=0.01)
            calls.append((step, slot))

        def encode(self, seen):
            self.observe_slot(seen, "encode")
            return "0"

    options = CELL | {"snr_db": 60, "report_period": 3, "warm_up": 2}
    [row] = compare(wide[0], tracks, methods=[Hopping()], **options).values()
    assert [slot for _, slot in calls] == [0, 1, 3, 4, 5, 6, 7]
    # The report that is due in slot 2 waits for the next pilots.
    assert [slot for step, slot in calls if step == "encode"] == [3, 5]
    assert (row["pilots"], row["pilots_per_slot"]) == (1, 7 / 8)


class SameForAll(BestPilot):
    name = "same-for-all"

    def pilots(self, uplink):
        return FOUR_PORTS


class OwnForEach(BestPilot):
    name = "own-for-each"

    def pilots(self, uplink):
        return FOUR_PORTS * np.exp(1j * np.angle(uplink[-1, 0, 0, 0]))


class OfTheCell(BestPilot):
    name = "of-the-cell"

    def cell_pilots(self, slot):
        return FOUR_PORTS


def test_pilots_that_all_terminals_hear_count_once(wide):
    methods = [OfTheCell(), SameForAll(), OwnForEach(), "nr-type1-y"]
    tracks = wide[1][:4]
    cell = simulate(wide[0][:20], tracks, eval_uplink=tracks, terminals=4, methods=methods, **CELL)
    channels = {"sites": 1, "array": "4x1x2", "rx": 2, "subbands": 2, "train_samples": 50}
    traffic = {"traffic": "full", "terminals": 4, "seconds": 0.02, "drops": 1, "warm_up": 0}
    network = simulate_network(methods=methods, **channels, **traffic)
    for rows in (cell, network):
        assert [row["pilots_per_slot"] for row in rows.values()] == [4, 4, 16, 8]
    assert [840 * row["pilot_share"] for row in network.values()] == pytest.approx([4, 4, 16, 8])


def test_what_a_constructor_makes_it_observe_counts_too(wide):
    class Late(BestPilot):
        observes = "estimate"

        def __init__(self):
            self.observes = "pilots"

    rows = compare(wide[0], wide[1][:9], methods=[Late], pilots=[2, 4], **CELL)
    assert [row["pilots"] for row in rows.values()] == [2, 4]


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({"observes": "pilot"}, "did you mean 'pilots'"),
        ({"observes": "estimate"}, 'cell_pilots needs observes = "pilots"'),
    ],
)
def test_what_cannot_be_observed_is_refused(wide, members, message):
    with pytest.raises(InvalidInputError, match=message):
        compare(wide[0], wide[1][:4], methods=[type("Faulty", (OfTheCell,), members)], **CELL)
