import json

import numpy as np
import pytest
from hypothesis import given, strategies
from numpy.testing import assert_allclose

from bs_server import Report, Scheduler, joint_precoders
from bs_server.design.scheduling.beliefs import belief_from_report
from common import (
    Chain,
    InvalidInputError,
    PayloadError,
    generate_channels,
    normalized_se,
    pack_refinement,
    unit_power,
    unpack_refinement,
)
from common.protocol.chain import LONGEST_CHAIN
from common.refine import differential
from mt_client import RefinedEncoder
from tests import refinement_twin
from tests.servers import ROOT, WIDE_ARRAY

FRESH, GAPS = 0, {1: 48, 2: 240, 3: 253}  # A report's first coded byte.


def tracks(speed, terminals=12, slots=8):
    layout = {"array": WIDE_ARRAY, "n_rx": 2, "subbands": 5, "slots": slots, "speeds": speed}
    return unit_power(generate_channels(terminals, np.random.default_rng(7), **layout).downlink)


def chains_along(model, track, size):
    encoder, chain = RefinedEncoder(model.gmm, model.refinement, 10), Chain(model.gmm.bits)
    for band in track:
        body = encoder.encode_channel(band, size, chain=chain)
        assert len(body) == size
        chain = chain.after(body)
        yield chain


def test_the_published_vectors_decode():
    download = (ROOT / "docs/vectors/refinement-2.msgpack").read_bytes()
    vectors = json.loads((ROOT / "docs/vectors/differential-1.json").read_text())
    bodies = [bytes.fromhex(vector["body"]) for vector in vectors]
    refinement, chain = unpack_refinement(download), Chain(2)
    by_the_docs = refinement_twin.decode_chain(download, bodies)
    for vector, body, (values, variances, stack) in zip(vectors, bodies, by_the_docs, strict=True):
        chain = chain.after(body)
        state = differential.decode_chain(refinement, chain)
        assert (chain.length, chain.check) == (vector["length"], vector["check"])
        assert state.values.tolist() == values == vector["values"]
        assert state.variances.tolist() == variances == vector["variances"]
        for decoded in (stack, differential.stack_of(refinement, state)):
            assert_allclose(decoded.ravel().view(float), vector["stack"], atol=1e-4)
    assert max(vector["length"] for vector in vectors) > 4


@pytest.mark.parametrize("name", ["refined", "nr_model"])
def test_a_long_chain_decodes_as_the_docs_say_with_or_without_the_cache(name, request):
    model = request.getfixturevalue(name)
    chains = list(chains_along(model, tracks(0, 1, 2 * LONGEST_CHAIN)[0], 8))
    assert max(chain.length for chain in chains) <= LONGEST_CHAIN
    longest = max(chains, key=lambda chain: chain.length)
    assert longest.length > 10
    cached = differential.decode_chain(model.refinement, longest)
    differential._states.clear()
    *_, (values, _, _) = refinement_twin.decode_chain(
        pack_refinement(model.refinement), longest.bodies()
    )
    assert (
        cached.values.tolist()
        == values
        == differential.decode_chain(model.refinement, longest).values.tolist()
    )


@pytest.mark.parametrize(("speed", "least_gain"), [(3, 0.01), (120, -0.015)])
def test_walkers_gain_and_cars_lose_little(nr_model, speed, least_gain):
    grid = tracks(speed, terminals=30)
    encoder = RefinedEncoder(nr_model.gmm, nr_model.refinement, 10)
    gains = []
    for track in grid:
        *_, chain = chains_along(nr_model, track, 8)
        with_memory, without = (
            normalized_se(track[-1:], nr_model.subband_precoders(report)[None], 10)
            for report in (chain, encoder.encode_channel(track[-1], 8))
        )
        gains.append(with_memory - without)
    assert np.mean(gains) > least_gain


def test_the_scheduler_trusts_a_chain_as_it_improves(nr_model):
    chains = list(chains_along(nr_model, tracks(0)[0], 10))
    first, last = (belief_from_report(nr_model, chains[at], 10.0, None) for at in (0, -1))
    assert last.unknown < 0.7 * first.unknown
    mixed = [chains[-1], 3, b"\x05refined"]
    slot = Scheduler(nr_model).next_slot(
        {name: Report(body, 10) for name, body in enumerate(mixed)}
    )
    assert np.sum(np.abs(slot.precoders) ** 2) == pytest.approx(5)
    assert joint_precoders(nr_model, mixed, 10, subbands=True).precoders.shape[:2] == (3, 5)


@given(
    strategies.lists(
        strategies.tuples(
            strategies.booleans(),
            strategies.booleans(),
            strategies.none() | strategies.integers(0, 200),
        ),
        max_size=200,
    )
)
def test_a_report_only_ever_extends_the_chain_that_it_was_built_on(events):
    terminal = station = Chain(6)
    built_on = {}

    def deliver(body):
        nonlocal station
        before, station = station, station.after(body)
        if station.record != before.record and station.length > 1:
            assert before.record == built_on[body]

    for count, (arrives, is_answered, late) in enumerate(events):
        body = bytes([0, terminal.next_number, GAPS.get(terminal.next_gap, FRESH), count])
        built_on[body] = terminal.record
        if arrives:
            deliver(body)
        if not (arrives and is_answered):
            terminal = terminal.after_loss()
        elif station.is_open:
            terminal = terminal.after(body)
            assert terminal.record == station.record
        else:
            terminal = terminal.after_loss().closed()
        if late is not None:
            deliver(list(built_on)[late % len(built_on)])


def test_a_chain_is_bounded_and_stays_closed_when_the_numbers_wrap():
    chain = Chain(6).after(bytes([0, 0, FRESH]))
    for number in range(1, 600):
        chain = chain.after(bytes([0, number % 256, GAPS[1]]))
        assert (chain.length, chain.is_open) == (
            min(number + 1, LONGEST_CHAIN),
            number < LONGEST_CHAIN,
        )
    assert Chain.restored(6, chain.record) == chain


def test_mistakes_are_named(nr_model):
    encoder, band = RefinedEncoder(nr_model.gmm, nr_model.refinement, 10), tracks(3)[0, 0]
    body = encoder.encode_channel(band, 8, chain=Chain(4))
    slips = {
        "cannot be read alone": lambda: nr_model.precoder(body),
        "no report yet": lambda: nr_model.subband_precoders(Chain(4)),
        "give 3 to 128": lambda: encoder.encode_channel(band, 2, chain=Chain(4)),
        r"Chain\(model.gmm.bits\)": lambda: encoder.encode_channel(band, 8, chain=Chain(9)),
    }
    for message, slip in slips.items():
        with pytest.raises(InvalidInputError, match=message):
            slip()
    with pytest.raises(PayloadError, match="at least 2 bytes after"):
        Chain(4).after(b"\x01\x00")
