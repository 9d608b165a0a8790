"""NR's codebooks as methods: what they send on wide bands, and what the newest ones gain."""

import numpy as np
import pytest

from common import InvalidInputError, generate_channels
from gmmfb import compare, simulate

ARRAY = "4x2x2"
CELL = {"array": ARRAY, "bits": 2, "snr_db": 20, "max_rank": 1}


def links(terminals, seed, subbands=8, **layout):
    rng = np.random.default_rng(seed)
    return generate_channels(terminals, rng, array=ARRAY, n_rx=2, subbands=subbands, **layout)


@pytest.fixture(scope="module")
def uplink():
    return links(300, 0).uplink


@pytest.mark.parametrize(("subbands", "taps"), [(19, 10), (32, 8), (52, 7)])
def test_a_wide_band_gets_only_the_taps_that_nr_can_send(subbands, taps):
    cell = links(320, 1, subbands)
    options = CELL | {"methods": ["nr-etype2-h"], "combination": 6}
    row = compare(cell.uplink[:300], cell.downlink[300:], **options)["nr-etype2-h"]
    # Each tap has 8 bits of the bitmap, and 4 coefficients of 7 bits.
    assert 30 * taps < row["mean_bits"] < 36 * taps + 40
    assert row["sgcs"] > 0.8


def test_doppler_follows_a_moving_channel_better_with_more_intervals(uplink):
    tracks = links(20, 2, slots=28, speeds=20).downlink
    methods = ["nr-doppler-y", "nr-etype2-y"]
    timing = {"report_period": 4, "warm_up": 20, "predict": True}
    rows = compare(
        uplink, tracks, methods=methods, combination=6, intervals=[1, 4], **CELL, **timing
    )
    assert rows["nr-doppler-y intervals=4"]["sgcs"] > rows["nr-etype2-y"]["sgcs"] + 0.03
    assert rows["nr-doppler-y intervals=1"]["sgcs"] < rows["nr-etype2-y"]["sgcs"] + 0.01


def test_doppler_joins_nr_y_only_where_all_predict():
    up, down = links(200, 3, slots=20, speeds=20).uplink, links(4, 2, slots=20, speeds=20).downlink
    options = CELL | {"methods": ["nr-y"], "combination": 6, "report_period": 4, "warm_up": 16}
    chosen = compare(up, down, predict=True, **options)["nr-y"]
    assert (chosen["codebook"], chosen["intervals"]) == ("nr-doppler-y", 4)
    assert compare(up, down, **options)["nr-y"]["codebook"] == "nr-etype2-y"


def test_port_selection_needs_and_uses_each_terminals_own_uplink(uplink):
    tracks = links(12, 4, slots=10, speeds=30)
    options = CELL | {"methods": ["nr-portsel-y"], "combination": 2, "warm_up": 8}
    with pytest.raises(InvalidInputError, match="eval_uplink"):
        compare(uplink, tracks.downlink, **options)
    own = compare(uplink, tracks.downlink, eval_uplink=tracks.uplink, **options)["nr-portsel-y"]
    others = np.roll(tracks.uplink, 1, axis=0)
    mixed_up = compare(uplink, tracks.downlink, eval_uplink=others, **options)["nr-portsel-y"]
    assert own["sgcs"] > mixed_up["sgcs"] + 0.1
    assert own["pilots"] == 16


@pytest.mark.slow
def test_both_serve_a_scheduled_cell_better_than_type_1(uplink):
    tracks = links(8, 5, slots=21, speeds=3)
    methods = ["nr-doppler-y", "nr-portsel-y", "nr-type1-y"]
    timing = {"report_period": 4, "warm_up": 12, "predict": True, "delay": 1}
    options = CELL | timing | {"terminals": 4, "link": "nr", "combination": 4}
    rows = simulate(uplink, tracks.downlink, eval_uplink=tracks.uplink, methods=methods, **options)
    *newest, type1 = (row["cell_throughput"] for row in rows.values())
    assert min(newest) > type1
