"""The `nr` link beside Sionna's LDPC chain. These tests need the `sionna` extra."""

import pytest

from common import TypeI
from common.link.coding import curves
from tests.servers import WIDE_ARRAY

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def sionna():
    pytest.importorskip("sionna.phy", reason="the sionna extra is not installed")


@pytest.mark.parametrize("mcs", [0, 12])
def test_the_shipped_curves_are_the_decoders(mcs):
    from benchmarks.error_curves import white_noise_curve

    half_db, _ = white_noise_curve(mcs, batches=20)
    assert half_db == pytest.approx(curves().half_db[mcs], abs=0.25)


@pytest.mark.parametrize(("terminal", "snr_db"), [(0, -5), (1, 10)])
def test_the_link_foretells_the_decoder_in_fading(wide, rng, terminal, snr_db):
    from benchmarks.abstraction import decoded_snr_db, precoded, predicted_snr_db

    band = wide[1][terminal].reshape(15, 2, 8)[:13]  # A block fills 13 subbands evenly.
    effective, mcs = precoded(band, TypeI(WIDE_ARRAY, 13), snr_db)
    predicted_db = predicted_snr_db(effective, mcs)
    decoded_db = decoded_snr_db(effective, mcs, predicted_db, rng, batches=6)
    assert decoded_db == pytest.approx(predicted_db, abs=0.7)
