"""What the `nr` link costs in time, each figure beside a yardstick from the same run."""

from functools import partial

from benchmarks.harness import NR_ARRAY, in_turns, nr_cell, report
from benchmarks.speed5g import ENCODED, for_each
from bs_server import fit
from common import ETypeII, normalized_se, throughput
from mt_client import Encoder, RefinedEncoder


def fits(uplink):
    """Time fits for both links. Return the last model for `nr`."""
    fit(uplink[:300], scheme="tuned", bits=2, array=NR_ARRAY, link="nr", refine="single-user")
    for scheme, refine in (("gmm", None), ("tuned", None), ("tuned", "single-user")):
        models = [
            fit(uplink, scheme=scheme, snr_db=10, array=NR_ARRAY, link=link, refine=refine)
            for link in ("shannon", "nr")
        ]
        shannon, nr = (model.description.fit_seconds for model in models)
        label = f"{scheme}{' and refined' if refine else ''} fit for nr: times shannon's"
        report(label, nr / shannon, f"{nr} against {shannon} s", at_most=2)
    report("  its refinement, kB", models[1].description.refinement.download_bytes / 1e3)
    return models[1]


def encoding(model, downlink):
    """Time a report that chooses its rank beside eType II's, one terminal at a time."""
    encoder = RefinedEncoder(model.gmm, model.refinement, 10)
    bands = downlink[:ENCODED]
    for size, combination in ((14, 1), (26, 3), (68, 6)):
        codebook = ETypeII(NR_ARRAY, bands.shape[1], combination, orthonormal=True)
        select = partial(codebook.select, snr_db=10, link="nr")
        ours, plain, thorough = in_turns(
            for_each(partial(encoder.encode_channel, report_bytes=size), bands),
            for_each(select, bands[:, None]),
            for_each(partial(select, thorough=True), bands[:, None]),
        )
        label = f"Encoding {size} bytes: times eType II's plain selection"
        detail = f"{1e3 * ours / ENCODED:.1f} ms; {ours / thorough:.2f} times the thorough one"
        report(label, ours / plain, detail, at_most=3)


def metric(model, downlink):
    """Time the throughput beside the nSE, on the same precoders."""
    indices = Encoder(model.gmm, 10).encode_batch(downlink @ model.gmm.pilots)
    arguments = (downlink, model.codebook(10)[indices], 10)
    ours, nse = in_turns(partial(throughput, *arguments), partial(normalized_se, *arguments))
    report("Throughput: times the nSE", ours / nse, f"{1e3 * ours:.0f} ms", at_most=2)


def run():
    """Run all parts."""
    uplink, downlink = nr_cell()
    model = fits(uplink)
    encoding(model, downlink)
    metric(model, downlink)
