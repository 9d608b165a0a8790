"""One terminal under the `nr` link: refined reports and one byte beside NR, from noisy pilots."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.harness import NR_ARRAY, nr_cell, nr_channels, report, study
from bs_server import fit
from common import observe, throughput
from gmmfb.local_server import local_server
from mt_client import Operator, Terminal

SNRS_DB = [0, 10]
SIZES = {"report_bytes": [2, 4, 8, 10, 14, 26, 68], "combination": [1, 2, 3, 4, 6]}
METHODS = ["refined-y", "nr-etype2-y", "nr-type1-y", "nr-type1-subband-y", "tuned", "no-feedback"]
LINK = {"link": "nr", "metric": "throughput", "plot": "bits"}
HTTP_BYTES = 14


def against_bits():
    """Measure every family and size. Return the study's look-up."""
    sweeps = [
        LINK | SIZES | {"methods": METHODS, "snr_db": snr_db, "title": f"At {snr_db} dB"}
        for snr_db in SNRS_DB
    ]
    value = partial(study("throughput", sweeps, nr_channels()), metric="throughput")
    for snr_db in SNRS_DB:
        for size, combination, least in ((14, 1, 1.05), (14, 3, 0.98), (10, 3, None)):
            ours = value(method="refined-y", report_bytes=size, snr_db=snr_db)
            theirs = value(method="nr-etype2-y", combination=combination, snr_db=snr_db)
            label = f"{size} bytes over combination {combination}, {snr_db} dB"
            report(label, ours / theirs, at_least=least)
        ours = value(method="tuned", snr_db=snr_db)
        theirs = value(method="nr-type1-y", snr_db=snr_db)
        report(f"One byte over Type I, {snr_db} dB", ours / theirs, at_least=0.88)
    return value


def headline():
    """Draw the README's plot."""
    sweep = LINK | SIZES | {"snr_db": 10, "title": "A 5G cell, from noisy pilots at 10 dB"}
    methods = [name for name in METHODS if "subband" not in name]
    study("headline", [sweep | {"methods": methods}], nr_channels())


def over_http(value):
    """Serve a fitted model, and score the precoders that a `Terminal`'s reports get."""
    uplink, downlink = nr_cell()
    ports = uplink.shape[3]
    model = fit(
        uplink, pilots=ports, snr_db=SNRS_DB, array=NR_ARRAY, link="nr", refine="single-user"
    )
    rng = np.random.default_rng(0)
    with (
        tempfile.TemporaryDirectory() as scratch,
        local_server(Path(scratch)) as url,
        Operator(url) as operator,
    ):
        model.save(path := Path(scratch) / "model.npz")
        operator.activate("cell", operator.import_model(path)["id"])
        for snr_db in SNRS_DB:
            served = []
            with Terminal(url, "cell", snr_db, report_bytes=HTTP_BYTES) as terminal:
                for band in downlink:
                    terminal.report(observe(band, terminal.pilots, snr_db, rng))
                    precoders = operator.precoder(terminal.id, subbands=True)
                    served.append(throughput(band[None], precoders[None], snr_db))
            studied = value(method="refined-y", report_bytes=HTTP_BYTES, snr_db=snr_db)
            label = f"Over HTTP, {snr_db} dB: off the study's figure by"
            detail = f"{np.mean(served):.3f} against {studied:.3f}"
            report(label, abs(np.mean(served) / studied - 1), detail, at_most=0.01)


def run():
    """Run all parts."""
    value = against_bits()
    headline()
    over_http(value)
