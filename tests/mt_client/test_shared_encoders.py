import pytest
from numpy.testing import assert_allclose

from bs_server import fit
from common import generate_channels, observe, unit_power
from mt_client import RefinedEncoder
from mt_client.cache import shared_refiner


@pytest.mark.parametrize("pilots", [2, 8])
def test_encoders_of_two_snrs_share_their_tables_and_act_as_separate_ones(rng, pilots):
    cell = generate_channels(400, rng, array="4x1x2", n_rx=2, subbands=3)
    model = fit(cell.uplink, bits=3, pilots=pilots, snr_db=5, array="4x1x2", refine="multi-user")
    observation = observe(unit_power(cell.downlink)[0], model.gmm.pilots, 5, rng)
    tables = []
    for snr_db in (0, 10):
        shared = shared_refiner(model.gmm, model.refinement, snr_db)
        alone = RefinedEncoder(model.gmm, model.refinement, snr_db)
        assert_allclose(shared.estimate(observation), alone.estimate(observation))
        assert shared.encode(observation, 9) == alone.encode(observation, 9)
        tables.append(shared._search)
    assert tables[0] is tables[1]
