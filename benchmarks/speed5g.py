"""The speed of everything wideband, each beside a yardstick from the same run."""

import tempfile
from pathlib import Path

import numpy as np

from benchmarks.harness import ARRAY, NR_ARRAY, cell, nr_cell, report, timed
from benchmarks.scale import measure
from bs_server import Report, Scheduler, fit, joint_precoders
from bs_server.design.scheduling.beliefs import belief_from_report
from common import ETypeII, TypeI, generate_channels, observe, spectral_efficiency
from mt_client import Encoder, RefinedEncoder


def in_turns(*works, rounds=7):
    """Each work's median seconds, taken in turns, since a shared machine's speed drifts."""
    return np.median([[timed(work)[0] for work in works] for _ in range(rounds)], axis=0)


def fits(uplink, downlink):
    with tempfile.TemporaryDirectory() as scratch:
        np.save(path := Path(scratch) / "uplink.npy", cell()[0])
        paper = measure("the paper's size", path, None, cell()[1], scheme="tuned", array=ARRAY)[0]
        np.save(path, uplink)
        seconds, memory = measure(
            "13 subbands", path, None, downlink, scheme="tuned", array=NR_ARRAY
        )
    report("Wideband tuned fit: times the paper-size one", seconds / paper, at_most=2)
    report("  peak memory, GB", memory * uplink.nbytes / 1e9, at_most=1.5)
    many = generate_channels(
        1000, np.random.default_rng(0), array=NR_ARRAY, n_rx=4, subbands=1024
    ).uplink
    for scheme in ("gmm", "tuned"):
        few, all_ = (
            timed(lambda x=x, s=scheme: fit(x, scheme=s, array=NR_ARRAY))[0]
            for x in (many[:, ::64].copy(), many)
        )
        report(
            f"{scheme} fit, 1,024 subcarriers: times that with 16",
            all_ / few,
            f"{all_:.1f} s",
            at_most=2,
        )


def codebooks(downlink):
    codebook, few = TypeI(NR_ARRAY, downlink.shape[1]), downlink[:10]

    def obvious():
        best = np.zeros(len(few))
        for rank in range(1, 5):
            words = codebook.codewords(rank).astype(np.complex64)
            columns = words.transpose(1, 0, 2).reshape(words.shape[1], -1)
            for at, band in enumerate(few):
                seen = (band @ columns).reshape(*band.shape[:2], -1, rank).transpose(2, 0, 1, 3)
                grams = np.eye(rank, dtype=np.float32) + seen.conj().swapaxes(2, 3) @ seen
                best[at] = max(best[at], np.linalg.slogdet(grams)[1].mean(axis=1).max() / np.log(2))
        return best

    slow, best = timed(obvious, 3)
    fast, reports = timed(lambda: codebook.select(downlink[:500], 0), 5)
    detail = f"{fast / 500 * 1e3:.2f} against {slow / len(few) * 1e3:.0f} ms a terminal"
    report(
        "Type I search: times faster than slogdet",
        slow / len(few) / (fast / 500),
        detail,
        at_least=30,
    )
    chosen = (codebook.decode(codebook.pack(one)) for one in reports)
    rates = [
        spectral_efficiency(band[None], own[None], 1)[0]
        for band, own in zip(few, chosen, strict=False)
    ]
    report("  largest difference, bit/s/Hz", np.abs(rates - best).max(), at_most=1e-3)
    codebook = ETypeII(NR_ARRAY, downlink.shape[1], 6)
    ours, svd = in_turns(
        lambda: codebook.select(downlink[:1000], 0),
        lambda: np.linalg.svd(downlink[:1000], full_matrices=False),
    )
    report("eType II, 1,000 terminals: times their SVDs", ours / svd, f"{ours:.2f} s", at_most=5)


def reports(uplink, downlink, rng):
    fit(uplink[:300], bits=2, array=NR_ARRAY, refine="multi-user")  # Compile the kernels first.
    for scheme in ("gmm", "tuned"):
        model = fit(uplink, scheme=scheme, snr_db=10, array=NR_ARRAY, refine="single-user")
        whole, own = model.description.fit_seconds, model.description.refinement
        report(
            f"{scheme} fit with refinement: times that without",
            whole / (whole - own.fit_seconds),
            f"{own.fit_seconds} s more",
            at_most=2,
        )
    report("  its download, kB", own.download_bytes / 1e3, at_most=300)
    encoder, seen = Encoder(model.gmm, 10), observe(downlink, model.gmm.pilots, 10, rng)
    band, one = in_turns(
        *(lambda x=x: [*map(encoder.encode, x)] for x in (seen, seen[:, 0].copy()))
    )
    report(
        "Encoding 13 subbands: times one", band / one, f"{band / len(seen) * 1e6:.0f} us", at_most=3
    )
    refiner, few = RefinedEncoder(model.gmm, model.refinement, 10), downlink[:50]
    for size, combination in ((14, 1), (68, 6)):
        codebook, bodies = (
            ETypeII(NR_ARRAY, few.shape[1], combination),
            [refiner.encode_channel(x, size) for x in few],
        )
        encoding, selection, decoding = in_turns(
            lambda s=size: [refiner.encode_channel(x, s) for x in few],
            lambda c=codebook: [c.select(x[None], 10) for x in few],
            lambda b=bodies: [*map(model.subband_precoders, b)],
        )
        report(
            f"Encoding {size} bytes: times eType II's selection",
            encoding / selection,
            f"{encoding * 20:.1f} ms",
            at_most=3,
        )
        report(
            "  decoding: share of that", decoding / encoding, f"{decoding * 20:.2f} ms", at_most=0.2
        )


def scheduling(uplink, downlink, rng):
    narrow = fit(cell()[0][:, :2], snr_db=10, array=ARRAY)
    groups = Encoder(narrow.gmm, 10).encode_batch(
        observe(cell()[1][:40, :2], narrow.gmm.pilots, 10, rng)
    )
    model = fit(uplink, snr_db=10, array=NR_ARRAY, refine="multi-user")
    encoder = RefinedEncoder(model.gmm, model.refinement, 10)
    sent = [Report(encoder.encode_channel(band, 26), 10) for band in downlink[:200]]

    def slots(count):
        """Ten slots in which every report is new, and so has to be decoded."""
        for start in range(0, 100, 10):
            belief_from_report.cache_clear()
            Scheduler(model).next_slot(dict(enumerate(sent[start : start + count])))

    wmmse, ten, hundred = in_turns(
        lambda: [joint_precoders(narrow, group, 10) for group in groups.reshape(10, 4).tolist()],
        lambda: slots(10),
        lambda: slots(100),
    )
    report(
        "Scheduling 10 terminals: times WMMSE for 4",
        ten / wmmse,
        f"{ten * 100:.1f} against {wmmse * 100:.1f} ms",
        at_most=1,
    )
    report("  100 terminals: times that", hundred / ten, f"{hundred * 100:.0f} ms", at_most=10)


def run():
    (uplink, downlink), rng = nr_cell(), np.random.default_rng(0)
    fits(uplink, downlink)
    codebooks(downlink)
    reports(uplink, downlink, rng)
    scheduling(uplink, downlink, rng)
