"""The drift signal on the cell's own downlink channels, and on terminals that crowd together."""

import numpy as np

from benchmarks.harness import ARRAY, cell, report
from bs_server import fit
from bs_server.settings import Settings
from bs_server.station.drift import IndexWindow
from common import generate_channels, observe, unit_power
from mt_client import Encoder

THRESHOLD = Settings.model_fields["drift_threshold"].default
REPORTS_PER_LOOK = 200
WHOLE_SECTOR = (-60, 60)
CROWDS = [(0, 60), (-20, 20), (20, 40)]


def distances(model, channels):
    """Yield the drift's distance as reports come in, each from another terminal."""
    observations = observe(channels, model.gmm.pilots, 0, np.random.default_rng(0))
    window = IndexWindow(model.description)
    for terminal, index in enumerate(
        Encoder(model.gmm, 0).encode_batch(observations).tolist(), start=1
    ):
        window.add(terminal, 0, index)
        if terminal % REPORTS_PER_LOOK == 0:
            yield window.summary(THRESHOLD).drift.distance


def run():
    """Check that the signal is quiet on a cell's own terminals, and fires on crowds."""
    uplink, downlink = cell()
    rng = np.random.default_rng(11)
    generated = generate_channels(20_000, rng).uplink
    for scheme in ("gmm", "tuned"):
        model = fit(uplink, scheme=scheme, pilots=4, array=ARRAY)
        highest = max(distances(model, downlink))
        report(f"{scheme}, the cell's downlink: highest distance", highest, at_most=THRESHOLD)
        # Only generated terminals can be placed, so these need a model of the generated cell.
        model = fit(generated, scheme=scheme, pilots=4, array=ARRAY)
        for sector in (WHOLE_SECTOR, *CROWDS):
            crowd = unit_power(generate_channels(4000, rng, sector=sector).downlink)
            *_, last = distances(model, crowd)
            target = {"at_most" if sector == WHOLE_SECTOR else "at_least": THRESHOLD}
            report(f"{scheme}, generated terminals at {sector} degrees", last, **target)
