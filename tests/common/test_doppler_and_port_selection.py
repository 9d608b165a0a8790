"""The Doppler and the port selection codebook, against the standard's tables and test data."""

import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from common import (
    Doppler,
    DopplerReport,
    ETypeII,
    InvalidInputError,
    PayloadError,
    PortSelection,
    PortSelectionReport,
    generate_channels,
    sgcs,
    unit_power,
    uplink_pilots,
)
from common.mimo.antennas import Panel
from common.nr.bits import subset_number, width
from tests.twins import gaussian


def cases(shared, name):
    """Yield each case with a highest rank, its four tables, and the bits of its whole report."""
    found = json.loads((shared / f"nr/{name}_cases.json").read_text())["cases"]
    assert len(found) == 8
    for case in found:
        tables = [np.array(case[key]) for key in ("k1", "bitmap", "k2", "c")]
        for max_rank in {case["rank"], 2}:
            count_bits = case["k_field_bits"][max_rank > 1]
            yield case, max_rank, tables, width(max_rank) + count_bits + case["pmi_bits"]


def precoder(expected):
    return np.array(expected["re"]) + 1j * np.array(expected["im"])


def test_doppler_decodes_the_test_data(shared):
    for case, max_rank, tables, size in cases(shared, "doppler"):
        array = case["N1"], case["N2"], 2
        codebook = Doppler(array, case["N3"], case["combination"], case["N4"], max_rank=max_rank)
        strongest = [2 * case["L"] * shift + row for shift, _, row in case["strongest"]]
        by_layer = map(np.array, (case["taps"], case["shifts"], strongest))
        report = DopplerReport(tuple(case["q"]), tuple(case["beams"]), 0, *by_layer, *tables)
        bits = codebook.pack(report)
        assert (len(bits), codebook.unpack(bits)) == (size, report)
        for one in case["expected"]:
            decoded = codebook.decode(bits)[one["interval"], one["subband"]]
            assert_allclose(decoded, precoder(one), atol=1e-8)


def test_port_selection_decodes_the_test_data(shared):
    for case, max_rank, tables, size in cases(shared, "portsel"):
        codebook = PortSelection(
            case["P"], case["N3"], case["combination"], max_rank=max_rank, tap_window=case["N"] or 2
        )
        ports = tuple(case["ports"])
        report = PortSelectionReport(ports, tuple(case["taps"]), np.array(case["i18"]), *tables)
        bits = codebook.pack(report)
        assert (len(bits), codebook.unpack(bits)) == (size, report)
        assert subset_number(ports, case["P"] // 2) == (case["i12"] or 0)
        for one in case["expected"]:
            assert_allclose(codebook.decode(bits)[one["subband"]], precoder(one), atol=1e-8)


# For each combination: the bits of the count of coefficients, and the largest PMI of each rank.
DOPPLER_BITS = {
    1: (3, 60, 111, 97, 107),
    2: (5, 166, 319, 301, 323),
    3: (5, 202, 389, 356, 395),
    4: (5, 202, 389, 464, 539),
    5: (6, 315, 613, 688, 763),
    6: (7, 428, 837, 912, 987),
    7: (7, 534, 1049, 1024, 1099),
    8: (7, 462, 905),
    9: (8, 631, 1241),
}
PORT_SELECTION_BITS = {
    1: (5, 121, 231, 257, 283),
    2: (5, 146, 292, 326, 360),
    3: (6, 202, 404, 438, 472),
    4: (6, 226, 452, 550, 584),
    5: (5, 160, 306, 340, 374),
    6: (6, 230, 449, 500, 551),
}


def assert_largest(codebook, rich, count_bits, *by_rank):
    for rank, bits in enumerate(by_rank, 1):
        sizes = [len(codebook.pack(report)) for report in codebook.select(rich, 0, rank)]
        assert max(sizes) == width(len(by_rank)) + count_bits + bits


@pytest.mark.parametrize("combination", DOPPLER_BITS)
def test_doppler_bit_counts(rng, combination):
    codebook = Doppler("8x2x2", 13, combination, intervals=4)
    assert_largest(codebook, gaussian(rng, 5, 4, 13, 4, 32), *DOPPLER_BITS[combination])


@pytest.mark.parametrize("combination", PORT_SELECTION_BITS)
def test_port_selection_bit_counts(rng, combination):
    codebook = PortSelection(32, 13, combination)
    assert_largest(codebook, gaussian(rng, 20, 13, 4, 32), *PORT_SELECTION_BITS[combination])


def test_one_interval_is_release_16(rng):
    rich = gaussian(rng, 3, 13, 4, 32)
    newer, older = Doppler("8x2x2", 13, 5, intervals=1), ETypeII("8x2x2", 13, 4, max_rank=2)
    for report in older.select(rich, 0):
        bits = older.pack(report)
        # The newer one also allows ranks 3 and 4, which takes a bit more.
        assert_allclose(newer.decode(f"0{bits}")[0], older.decode(bits))


def assert_survives(codebook, channels, rank, data):
    [report] = codebook.select(channels, 20, min(rank, codebook.max_rank))
    bits = codebook.pack(report)
    assert codebook.unpack(bits) == report
    # A changed bit gives another report, which the selection might never make, or is refused.
    for at in data.draw(st.lists(st.integers(0, len(bits) - 1), min_size=4, max_size=4)):
        other = bits[:at] + "10"[int(bits[at])] + bits[at + 1 :]
        try:
            assert codebook.pack(codebook.unpack(other)) == other
        except PayloadError:
            continue
        assert_allclose(np.linalg.norm(codebook.decode(other), axis=(-2, -1)), 1)
    for wrong in (bits[:-1], bits + "0"):
        with pytest.raises(PayloadError):
            codebook.unpack(wrong)


@settings(max_examples=60)
@given(
    st.sampled_from([("2x1x2", 2), ("4x2x2", 7), ("8x2x2", 9)]),
    st.integers(1, 38),
    st.sampled_from([1, 2, 4, 8]),
    st.integers(1, 4),
    st.data(),
)
def test_doppler_reports_survive_packing(allowed, subbands, intervals, rank, data):
    array, highest = allowed
    combination = data.draw(st.integers(1, highest if subbands < 20 else min(highest, 7)))
    codebook = Doppler(array, subbands, combination, intervals)
    shape = 1, intervals, subbands, 4, codebook.panel.n_tx
    rank = min(rank, 2) if combination == 1 else rank  # It may have too few coefficients for more.
    assert_survives(codebook, gaussian(np.random.default_rng(subbands), *shape), rank, data)


@settings(max_examples=60)
@given(
    st.sampled_from([(4, "234578"), (12, "234578"), (16, "12345678"), (32, "123456")]),
    st.integers(2, 38),
    st.sampled_from([2, 4]),
    st.integers(1, 4),
    st.data(),
)
def test_port_selection_reports_survive_packing(allowed, subbands, window, rank, data):
    ports, combinations = allowed
    combination = int(data.draw(st.sampled_from(combinations)))
    codebook = PortSelection(ports, subbands, combination, tap_window=window)
    channels = gaussian(np.random.default_rng(subbands), 1, subbands, 4, ports)
    assert_survives(codebook, channels, rank, data)


def test_doppler_finds_two_paths_with_their_shifts():
    ports = np.exp(2j * np.pi * np.outer([0, 1], np.arange(4)) / 4)
    time, band = np.meshgrid(np.arange(8) / 8, np.arange(8) / 8, indexing="ij")
    turns = np.stack([1 * time + 2 * band, 4 * time + 3 * band], axis=-1)
    one_polarisation = (np.exp(-2j * np.pi * turns) * [1, 0.5]) @ ports
    channels = np.tile(one_polarisation, 2)[:, :, None]
    codebook = Doppler("4x1x2", 8, 2, intervals=8)
    [report] = codebook.select(channels[None], 20)
    assert (report.shifts.tolist(), report.taps.tolist()) == ([[0, 3]], [[0, 1]])
    assert sgcs(channels, codebook.precoders(report)).min() > 0.999


@pytest.mark.parametrize("order", ["phv", "hvp"])
def test_pilots_from_its_own_uplink_let_port_selection_beat_release_16(order):
    layout = {"array": "8x2x2", "n_rx": 4, "subbands": 13, "slots": 24, "speeds": 3}
    cell = generate_channels(20, np.random.default_rng(0), **layout)
    ports = Panel.of("8x2x2", order).ports
    channels = unit_power(cell.downlink)[:, -1][..., ports]
    pilots = np.array([uplink_pilots(one[..., ports], "8x2x2", 32, order) for one in cell.uplink])
    assert_allclose((np.abs(pilots) ** 2).sum(axis=2).mean(axis=1), 1, rtol=1e-4)

    def closeness(codebook, pilots):
        weights = [codebook.precoders(report) for report in codebook.select(channels @ pilots, 10)]
        return sgcs(channels, pilots @ np.array(weights)).mean()

    older = closeness(ETypeII("8x2x2", 13, 3, max_rank=1, element_order=order), np.eye(32))
    newer = PortSelection(32, 13, 2, max_rank=1)
    assert closeness(newer, pilots) > older > closeness(newer, np.roll(pilots, 1, axis=0))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Doppler("8x2x2", 13, 1, intervals=3), "allows 1, 2, 4 or 8"),
        (lambda: Doppler("2x1x2", 13, 3), "with 4 ports; use 1 to 2"),
        (lambda: Doppler("4x2x2", 13, 8), "with 16 ports; use 1 to 7"),
        (lambda: Doppler("8x2x2", 26, 9), "R = 2, .*use 1 to 7"),
        (lambda: Doppler("8x2x2", 39), "keep at most 38 subbands"),
        (lambda: Doppler("8x2x2", 13).select(np.ones((2, 13, 4, 32)), 0), "for each interval"),
        (lambda: Doppler("8x2x2", 13, 8).select(np.ones((1, 4, 13, 4, 32)), 0, 3), "1 to 2"),
        (lambda: PortSelection(128, 13), "allows 4, 8, 12, 16, 24, 32, 48 or 64"),
        (lambda: PortSelection(32, 13, 7), "with 32 ports; use one of 1, 2, 3, 4, 5, 6"),
        (lambda: PortSelection(12, 13, 1), "with 12 ports"),
        (lambda: PortSelection(16, 1, 5), "with one subband"),
        (lambda: PortSelection(4, 13, 5).select(np.ones((1, 13, 4, 4)), 0, 3), "1 to 2"),
        (lambda: PortSelection(16, 13, 5, tap_window=3), "allows 2 or 4"),
        (lambda: uplink_pilots(np.ones((13, 4, 32)), "8x2x2", 32), "slots, subbands, n_rx, 32"),
    ],
)
def test_what_nr_does_not_define_is_refused(make, message):
    with pytest.raises(InvalidInputError, match=message):
        make()
