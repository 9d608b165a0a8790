"""The speed of fits, encoders and the scheduler, each beside a yardstick from the same run."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.harness import ARRAY, NR_ARRAY, cell, in_turns, nr_cell, report, timed
from benchmarks.scale import measure
from bs_server import Report, Scheduler, fit, joint_precoders
from bs_server.design.scheduling.beliefs import _beliefs
from common import (
    Chain,
    Doppler,
    ETypeII,
    PortSelection,
    TypeI,
    generate_channels,
    normalized_se,
    observe,
    spectral_efficiency,
    throughput,
    unit_power,
    uplink_pilots,
)
from common.refine.differential import _states
from mt_client import Encoder, RefinedEncoder

SEARCHED = 500  # Terminals in Type I's fast search,
SEARCHED_SLOWLY = 10  # and in the obvious one.
ENCODED = 50
SLOTS = 10


def for_each(work, items):
    """Return a function that calls `work` on every item."""
    return lambda: [work(item) for item in items]


def fits(uplink, downlink):
    """Time a wideband fit beside the paper's, and one on many subcarriers beside one on few."""
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch) / "uplink.npy"
        np.save(path, cell().uplink)
        paper_seconds, _ = measure(
            "the paper's size", path, None, cell().downlink, scheme="tuned", array=ARRAY
        )
        np.save(path, uplink)
        seconds, memory = measure(
            "13 subbands", path, None, downlink, scheme="tuned", array=NR_ARRAY
        )
    report("Wideband tuned fit: times the paper-size one", seconds / paper_seconds, at_most=2)
    report("  peak memory, GB", memory * uplink.nbytes / 1e9, at_most=1.5)

    rng = np.random.default_rng(0)
    many = generate_channels(1000, rng, array=NR_ARRAY, n_rx=4, subbands=1024).uplink
    few = many[:, ::64].copy()
    for scheme in ("gmm", "tuned"):
        few_seconds, _ = timed(partial(fit, few, scheme=scheme, array=NR_ARRAY))
        many_seconds, _ = timed(partial(fit, many, scheme=scheme, array=NR_ARRAY))
        label = f"{scheme} fit, 1,024 subcarriers: times that with 16"
        report(label, many_seconds / few_seconds, f"{many_seconds:.1f} s", at_most=2)


def obvious_type1_search(codebook, bands):
    """Return each band's best rate at 0 dB, by multiplying out every codeword."""
    best = np.zeros(len(bands))
    for rank in range(1, codebook.max_rank + 1):
        codewords = codebook.codewords(rank).astype(np.complex64)
        columns = codewords.transpose(1, 0, 2).reshape(codewords.shape[1], -1)
        for terminal, band in enumerate(bands):
            # (codewords, subbands, n_rx, rank)
            effective = (band @ columns).reshape(*band.shape[:2], -1, rank).transpose(2, 0, 1, 3)
            grams = np.eye(rank, dtype=np.float32) + effective.conj().swapaxes(2, 3) @ effective
            rates = np.linalg.slogdet(grams)[1].mean(axis=1) / np.log(2)
            best[terminal] = max(best[terminal], rates.max())
    return best


def type1(downlink):
    """Time Type I's search beside the obvious one, and check that both find equal rates."""
    codebook = TypeI(NR_ARRAY, downlink.shape[1])
    few = downlink[:SEARCHED_SLOWLY]
    slow, best_rates = timed(lambda: obvious_type1_search(codebook, few), 3)
    fast, reports = timed(lambda: codebook.select(downlink[:SEARCHED], 0), 5)
    slow_ms = 1e3 * slow / SEARCHED_SLOWLY
    fast_ms = 1e3 * fast / SEARCHED
    detail = f"{fast_ms:.2f} against {slow_ms:.0f} ms a terminal"
    report("Type I search: times faster than slogdet", slow_ms / fast_ms, detail, at_least=30)

    rates = [
        spectral_efficiency(band[None], codebook.decode(codebook.pack(chosen))[None], 1)[0]
        for band, chosen in zip(few, reports, strict=False)
    ]
    report("  largest difference, bit/s/Hz", np.abs(rates - best_rates).max(), at_most=1e-3)


def etype2(downlink):
    """Time eType II's selection beside the SVDs that any selection needs."""
    codebook = ETypeII(NR_ARRAY, downlink.shape[1], 6)
    selection, svd = in_turns(
        lambda: codebook.select(downlink[:1000], 0),
        lambda: np.linalg.svd(downlink[:1000], full_matrices=False),
    )
    report(
        "eType II, 1,000 terminals: times their SVDs",
        selection / svd,
        f"{selection:.2f} s",
        at_most=5,
    )


def newest_codebooks():
    """Time Doppler's and port selection's choice beside eType II's of as many coefficients."""
    layout = {"array": NR_ARRAY, "n_rx": 4, "subbands": 13, "slots": 4}
    cell = generate_channels(200, np.random.default_rng(0), **layout)
    tracks = unit_power(cell.downlink)
    through_pilots = tracks[:, -1] @ [uplink_pilots(one, NR_ARRAY, 32) for one in cell.uplink]
    older, doppler, port_selection = in_turns(
        partial(ETypeII(NR_ARRAY, 13, 4).select, tracks[:, 0], 10),
        partial(Doppler(NR_ARRAY, 13, 5, intervals=4).select, tracks, 10),
        partial(PortSelection(32, 13, 2).select, through_pilots, 10),
    )
    report("Doppler's selection, 4 intervals: times eType II's", doppler / older, at_most=5)
    report("Port selection's: times eType II's", port_selection / older, at_most=5)


def refined_fits(uplink):
    """Time fits with a refinement beside the same without. Return the tuned model."""
    fit(uplink[:300], bits=2, array=NR_ARRAY, refine="multi-user")  # Compile the kernels first.
    for scheme in ("gmm", "tuned"):
        model = fit(uplink, scheme=scheme, snr_db=10, array=NR_ARRAY, refine="single-user")
        seconds = model.description.fit_seconds
        refinement = model.description.refinement
        ratio = seconds / (seconds - refinement.fit_seconds)
        label = f"{scheme} fit with refinement: times that without"
        report(label, ratio, f"{refinement.fit_seconds} s more", at_most=2)
    report("  its download, kB", refinement.download_bytes / 1e3, at_most=300)
    return model


def index_encoding(model, downlink, rng):
    """Time the index of a whole band beside that of one subband."""
    encoder = Encoder(model.gmm, 10)
    observations = observe(downlink, model.gmm.pilots, 10, rng)
    wideband, narrowband = in_turns(
        for_each(encoder.encode, observations), for_each(encoder.encode, observations[:, 0].copy())
    )
    detail = f"{1e6 * wideband / len(observations):.0f} us"
    report("Encoding 13 subbands: times one", wideband / narrowband, detail, at_most=3)


def refined_encoding(model, downlink):
    """Time a refined report beside eType II's of about that size, one terminal at a time."""
    encoder = RefinedEncoder(model.gmm, model.refinement, 10)
    bands = downlink[:ENCODED]
    for size, combination in ((14, 1), (68, 6)):
        codebook = ETypeII(NR_ARRAY, bands.shape[1], combination)
        encode_all = for_each(partial(encoder.encode_channel, report_bytes=size), bands)
        encoding, selection, decoding = in_turns(
            encode_all,
            for_each(partial(codebook.select, snr_db=10), bands[:, None]),
            for_each(model.subband_precoders, encode_all()),
        )
        label = f"Encoding {size} bytes: times eType II's selection"
        report(label, encoding / selection, f"{1e3 * encoding / ENCODED:.1f} ms", at_most=3)
        detail = f"{1e3 * decoding / ENCODED:.2f} ms"
        report("  decoding: share of that", decoding / encoding, detail, at_most=0.2)


def scheduling(uplink, downlink, rng):
    """Time a slot of 10 and of 100 terminals, beside WMMSE for 4 narrowband ones."""
    narrowband = fit(cell().uplink[:, :2], snr_db=10, array=ARRAY)
    observations = observe(cell().downlink[: 4 * SLOTS, :2], narrowband.gmm.pilots, 10, rng)
    groups = Encoder(narrowband.gmm, 10).encode_batch(observations).reshape(SLOTS, 4).tolist()
    model = fit(uplink, snr_db=10, array=NR_ARRAY, refine="multi-user")
    encoder = RefinedEncoder(model.gmm, model.refinement, 10)
    reports = [Report(encoder.encode_channel(band, 26), 10) for band in downlink[:200]]

    def slots(terminals):
        """Serve slots in which every report is new, and so has to be decoded."""
        for start in range(0, 10 * SLOTS, 10):
            _beliefs.clear()
            Scheduler(model).next_slot(dict(enumerate(reports[start : start + terminals])))

    seconds = in_turns(
        for_each(partial(joint_precoders, narrowband, snr_db=10), groups),
        partial(slots, 10),
        partial(slots, 100),
    )
    wmmse_ms, ten_ms, hundred_ms = 1e3 * seconds / SLOTS
    detail = f"{ten_ms:.1f} against {wmmse_ms:.1f} ms"
    report("Scheduling 10 terminals: times WMMSE for 4", ten_ms / wmmse_ms, detail, at_most=1)
    report("  100 terminals: times that", hundred_ms / ten_ms, f"{hundred_ms:.0f} ms", at_most=10)


def link_fits(uplink):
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


def rank_encoding(model, downlink):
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


def differential_encoding(model):
    """Time differential reports beside refined ones, along tracks of walkers."""
    layout = {"array": NR_ARRAY, "n_rx": 4, "subbands": 13, "slots": 12, "speeds": 3}
    tracks = unit_power(generate_channels(5, np.random.default_rng(0), **layout).downlink)
    encoder = RefinedEncoder(model.gmm, model.refinement, 10)
    for size in (8, 14, 68):

        def differential(track, size=size):
            _states.clear()  # Or later rounds would find the chain already decoded.
            chain = Chain(model.gmm.bits)
            for band in track:
                chain = chain.after(encoder.encode_channel(band, size, chain=chain))

        def refined(track, size=size):
            for band in track:
                encoder.encode_channel(band, size)

        ours, fresh = in_turns(for_each(differential, tracks), for_each(refined, tracks))
        detail = f"{1e3 * ours / tracks[..., 0, 0, 0].size:.1f} ms"
        report(
            f"Encoding {size} differential bytes: times a fresh report",
            ours / fresh,
            detail,
            at_most=2,
        )


def joint_design():
    """Time one design, for 100 groups of 4 terminals."""
    model = fit(cell().uplink[:, :2], snr_db=10, array=ARRAY)
    downlink = unit_power(cell().downlink[:, :2])
    rng = np.random.default_rng(0)
    observations = observe(rng.choice(downlink, 400), model.gmm.pilots, 10, rng)
    groups = Encoder(model.gmm, 10).encode_batch(observations).reshape(-1, 4).tolist()
    for method in ("wmmse", "rci"):
        seconds = [timed(partial(joint_precoders, model, group, 10, method))[0] for group in groups]
        median, high = 1e3 * np.percentile(seconds, [50, 95])
        report(f"One {method} call: ms", median, f"95th percentile {high:.0f} ms", at_most=50)


def run():
    """Run all parts."""
    uplink, downlink = nr_cell()
    rng = np.random.default_rng(0)
    fits(uplink, downlink)
    type1(downlink)
    etype2(downlink)
    newest_codebooks()
    model = refined_fits(uplink)
    index_encoding(model, downlink, rng)
    refined_encoding(model, downlink)
    scheduling(uplink, downlink, rng)
    joint_design()
    model = link_fits(uplink)
    rank_encoding(model, downlink)
    metric(model, downlink)
    differential_encoding(fit(uplink, snr_db=10, array=NR_ARRAY, link="nr", refine="multi-user"))
