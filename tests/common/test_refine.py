"""Refined reports in the library: the format, its safety, and what it buys."""

import json
import os
import subprocess
import sys

import msgpack
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from bs_server import FeedbackModel, fit
from common import (
    InvalidInputError,
    PayloadError,
    normalized_se,
    observe,
    pack_refinement,
    unpack_refinement,
)
from common.refine.rotations import rotated
from mt_client import Encoder, RefinedEncoder
from tests import encoder_twin, marks
from tests.refinement_twin import decode
from tests.servers import ARRAY, ROOT
from tests.twins import gaussian

VECTORS = ROOT / "docs/vectors"


def reached(model, bands, size, snr_db=10):
    encoder = RefinedEncoder(model.gmm, model.refinement, snr_db)
    seen = observe(bands, model.gmm.pilots, snr_db, np.random.default_rng(0))
    bodies = [encoder.encode(one, size) for one in seen]
    assert {len(body) for body in bodies} == {size}
    assert [body[0] for body in bodies] == Encoder(model.gmm, snr_db).encode_batch(seen).tolist()
    each = (model.subband_precoders(body, snr_db) for body in bodies)
    return np.mean(
        [
            normalized_se(band[None], own[None], snr_db)
            for band, own in zip(bands, each, strict=True)
        ]
    )


def test_every_further_byte_buys_rate(refined, wide):
    values = [reached(refined, wide[1][:60, 0], size) for size in (1, 4, 14, 128)]
    assert np.diff(values).min() > 0.02


def test_narrowband_single_polarised_and_fewer_pilots_than_ports(uplink, downlink):
    model = fit(uplink, bits=4, pilots=6, snr_db=10, array=ARRAY, refine="single-user")
    assert reached(model, downlink[:100, None], 6) > reached(model, downlink[:100, None], 1) + 0.05


@pytest.fixture(scope="module", params=["refined", "nr_model"])
def of_each_format(request):
    return request.getfixturevalue(request.param)


@given(st.integers(0, 15), st.binary(min_size=1, max_size=127))
def test_any_bytes_decode_to_a_precoder_as_the_docs_say(of_each_format, index, further):
    refined = of_each_format
    body = bytes([index]) + further
    assert_allclose(np.linalg.norm(refined.subband_precoders(body), axis=(1, 2)), 1)
    assert np.linalg.norm(refined.precoder(body)) == pytest.approx(1)
    stack = decode(pack_refinement(refined.refinement), index, further)[2]
    assert_allclose(
        refined.refinement.stack(index, further), stack, atol=1e-4 * np.abs(stack).max()
    )


def test_the_docs_are_enough_to_write_a_good_encoder(of_each_format, wide):
    model = of_each_format
    download = pack_refinement(model.refinement)
    encoder = RefinedEncoder(model.gmm, model.refinement, 10)
    exponent = 1 if model.refinement.use == "multi-user" else 0.5
    reached = []
    for band in wide[1][:40, 0]:
        ours = encoder.encode_channel(band, 14)
        rank = model.decode(ours).stack.shape[1]
        theirs = ours[:1] + encoder_twin.encode(download, ours[0], 13, band, exponent, rank)
        precoders = np.array([model.subband_precoders(body, 10) for body in (ours, theirs)])
        reached.append(normalized_se(np.array([band, band]), precoders, 10))
    ours, theirs = np.mean(reached, axis=0)
    assert theirs == pytest.approx(ours, abs=0.01)


@pytest.mark.parametrize("version", [1, 2])
def test_the_published_vectors_decode(version):
    download = (VECTORS / f"refinement-{version}.msgpack").read_bytes()
    refinement = unpack_refinement(download)
    vectors = json.loads((VECTORS / f"reports-{version}.json").read_text())
    assert len(vectors) >= 8
    for vector in vectors:
        index, *further = bytes.fromhex(vector["body"])
        component, plan, levels = refinement.read(index, bytes(further))
        sent = [
            [at, level]
            for at, level in zip(plan.sent.tolist(), levels.tolist(), strict=True)
            if level
        ]
        assert (component, sent) == (vector["component"], vector["levels"])
        assert decode(download, index, further)[:2] == (component, dict(sent))
        expected = np.array(vector["stack"]).view(complex)
        assert_allclose(
            refinement.stack(index, bytes(further)).ravel(),
            expected,
            atol=2e-4 * np.abs(expected).max(),
        )


@pytest.mark.slow
def test_fuzzing_under_bounds_checks(of_each_format, tmp_path):
    (path := tmp_path / "download").write_bytes(pack_refinement(of_each_format.refinement))
    checked = os.environ | {"NUMBA_BOUNDSCHECK": "1", "NUMBA_CACHE_DIR": str(tmp_path)}
    command = [sys.executable, "-m", "tests.common.fuzz_refinement", path, "2000"]
    assert int(subprocess.check_output(command, cwd=ROOT, env=checked, timeout=600)) > 300


@pytest.mark.parametrize("layers", [1, 2, 4])
def test_a_rotation_is_unitary_and_comes_near_procrustes(rng, layers):
    stack, target = gaussian(rng, 2, 30, layers, 8)
    turned = rotated(stack, target)
    assert_allclose(*(x.conj().swapaxes(1, 2) @ x for x in (turned, stack)), atol=1e-4)
    best = np.linalg.svd(stack @ target.conj().swapaxes(1, 2), compute_uv=False).sum()
    assert 0.97 * best < np.vdot(target, turned).real < 1.0001 * best


def test_only_the_nr_link_needs_format_2(refined, nr_model):
    downloads = [pack_refinement(model.refinement) for model in (refined, nr_model)]
    assert [msgpack.unpackb(download)["format"] for download in downloads] == [1, 2]
    assert [unpack_refinement(download).ranks for download in downloads] == [(2,), (1, 2)]


@marks.far_snr
def test_a_terminal_sends_more_layers_at_a_higher_snr(nr_model, wide):
    def mean_rank(snr_db):
        encoder = RefinedEncoder(nr_model.gmm, nr_model.refinement, snr_db)
        bodies = [encoder.encode_channel(band, 8) for band in wide[1][:40, 0]]
        precoders = [nr_model.subband_precoders(body) for body in bodies]
        for band in precoders:  # Orthogonal layers of equal power.
            rank = band.shape[2]
            assert_allclose(band.conj().mT @ band * rank, [np.eye(rank)] * len(band), atol=1e-5)
        return np.mean([band.shape[2] for band in precoders])

    assert mean_rank(-20) < 1.2
    assert mean_rank(15) > 1.8


def test_a_saved_model_keeps_its_refinement(refined, refined_file):
    again = FeedbackModel.load(refined_file)
    assert (
        again.subband_precoders(b"\x03abcdef") == refined.subband_precoders(b"\x03abcdef")
    ).all()


def test_mistakes_are_named(refined, model, wide):
    encoder = RefinedEncoder(refined.gmm, refined.refinement, 10)
    slips = {
        "give 1 to 128": lambda: encoder.encode_channel(wide[0][0], 129),
        r"refinement is for .* \(5, 2, 8\)": lambda: encoder.encode_channel(wide[0][0, :3], 8),
        "fit with refine": lambda: RefinedEncoder(model.gmm, model.refinement, 0),
        "give 1 to 2": lambda: fit(wide[0], refine="multi-user", layers=3),
        "give refine=single-user too": lambda: fit(wide[0], layers=1),
        "subbands=13": lambda: fit(np.repeat(wide[0][:70], 13, axis=1), refine="multi-user"),
        "fitted with refine": lambda: model.precoder(b"\x01\x02"),
    }
    for message, slip in slips.items():
        with pytest.raises(InvalidInputError, match=message):
            slip()
    with pytest.raises(PayloadError, match="at most 128"):
        refined.precoder(bytes(129))
