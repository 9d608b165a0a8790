import contextlib

import msgpack
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from bs_server import fit
from common import (
    Gmm,
    PayloadError,
    dft_pilots,
    generate_channels,
    observe,
    pack_gmm,
    throughput,
    unit_power,
    unpack_gmm,
)
from common.protocol.index import pack_index, split_report
from mt_client import Encoder
from tests.twins import random_mixture

PAYLOAD = pack_gmm(Gmm(random_mixture(np.random.default_rng(0)), dft_pilots((3, 2), 2), "channel"))
POWER, SIZE = st.sampled_from([1, 2, 4]), st.integers(1, 5)
ANYTHING = st.recursive(
    st.none() | st.booleans() | st.integers(-9, 2**40) | st.floats() | st.text() | st.binary(),
    lambda inner: (
        st.lists(inner) | st.dictionaries(st.sampled_from(["dtype", "shape", "data"]), inner)
    ),
)


def edited(**changes):
    return msgpack.packb(msgpack.unpackb(PAYLOAD) | changes)


def wire_array(values):
    return {"dtype": "<f4", "shape": list(values.shape), "data": values.astype("<f4").tobytes()}


@given(st.integers(0, 999), POWER, POWER, SIZE, SIZE, st.booleans(), st.booleans(), st.text())
def test_a_gmm_survives_the_wire(seed, k_tx, k_rx, count, n_rx, means, projected, name):
    mixture = random_mixture(np.random.default_rng(seed), 2 * k_tx, k_rx, 6, n_rx, means)
    gmm = Gmm(mixture, dft_pilots((3, 2), count), "channel", name)
    if projected:
        gmm = Gmm(gmm.observed(), gmm.pilots, "pilot", name)
    again = unpack_gmm(pack_gmm(gmm))
    assert (again.model, again.domain, again.bits) == (name, gmm.domain, gmm.bits)
    assert_allclose(again.pilots, gmm.pilots, atol=1e-6)
    for field, values in vars(gmm.mixture).items():
        if values is None:
            assert getattr(again.mixture, field) is None
        else:
            assert_allclose(getattr(again.mixture, field), values, atol=1e-6)
    assert pack_gmm(again) == pack_gmm(gmm)


def test_hermitian_matrices_travel_as_documented():
    sent = msgpack.unpackb(PAYLOAD)["rx_covariances"]
    packed = np.frombuffer(sent["data"], sent["dtype"]).reshape(sent["shape"])[1]
    matrix = random_mixture(np.random.default_rng(0)).rx_covariances[1]
    assert_allclose(packed, np.triu(matrix.real) + np.tril(matrix.imag, -1), atol=1e-6)


@given(st.integers(0, len(PAYLOAD) - 1))
def test_a_cut_payload_is_refused(length):
    with pytest.raises(PayloadError, match="malformed"):
        unpack_gmm(PAYLOAD[:length])


@given(st.sampled_from(sorted(msgpack.unpackb(PAYLOAD))), ANYTHING)
def test_any_value_in_any_field_is_refused_or_harmless(key, value):
    with contextlib.suppress(PayloadError):
        assert unpack_gmm(edited(**{key: value})).observed().components == 8


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"format": 3}, "newer than format 2.*upgrade"),
        ({"bits": 4}, "8 components do not match 4 bits"),
        ({"n_rx": 2}, "rx_covariances has shape"),
        ({"log_weights": wire_array(np.full((4, 2), np.nan))}, "NaN"),
        ({"rx_covariances": wire_array(-np.array([np.eye(3)] * 2))}, "semidefinite"),
    ],
)
def test_faults_are_named(changes, message):
    with pytest.raises(PayloadError, match=message):
        unpack_gmm(edited(**changes))


def test_unknown_keys_are_ignored():
    assert pack_gmm(unpack_gmm(edited(later="addition"))) == PAYLOAD


@given(st.integers(1, 16), st.integers(0, 2**16))
def test_an_index_takes_whole_bytes_big_endian(bits, number):
    index = number % 2**bits
    body = pack_index(index, bits)
    assert list(body) == ([index] if bits <= 8 else [index // 256, index % 256])
    assert split_report(body, bits, refinable=False) == (index, b"")
    with pytest.raises(PayloadError, match="out of range"):
        pack_index(2**bits, bits)


def test_a_gmm_behind_pilots_on_all_ports_travels_in_its_subspace(rng):
    layout = {"array": "8x1x2", "n_rx": 2, "subbands": 3}
    pairs = generate_channels(900, rng, **layout)
    settings = {
        "bits": 4,
        "snr_db": 10,
        "array": "8x1x2",
        "scheme": "tuned",
        "refine": "multi-user",
    }
    full, few = (fit(pairs.uplink[:600], link="nr", pilots=count, **settings) for count in (16, 8))
    payload = pack_gmm(full.gmm)
    assert [msgpack.unpackb(pack_gmm(model.gmm))["format"] for model in (full, few)] == [2, 1]
    assert len(payload) < 16 * 16**2 * 4 / 2
    assert pack_gmm(unpack_gmm(payload)) == payload

    bands = unit_power(pairs.downlink[600:])
    with_all, with_few = (
        throughput(
            bands,
            model.codebook()[
                Encoder(model.gmm, 10).encode_batch(observe(bands, model.gmm.pilots, 10, rng))
            ],
            10,
        ).mean()
        for model in (full, few)
    )
    assert with_all == pytest.approx(with_few, rel=0.03)


@pytest.mark.slow
def test_a_model_for_32_beams_of_128_ports_is_a_download_of_under_300_kb(rng):
    uplink = generate_channels(600, rng, array="16x4x2", n_rx=4, subbands=13).uplink
    settings = {"scheme": "tuned", "link": "nr", "refine": "multi-user", "array": "16x4x2"}
    model = fit(uplink, pilots=32, pilot_set="cell", snr_db=10, **settings)
    assert len(pack_gmm(model.gmm)) + model.description.refinement.download_bytes < 300_000
