"""Each fast path beside the authors' code or the obvious code, at the paper's size."""

import subprocess
import sys
from dataclasses import replace

import numpy as np
import scipy.linalg

from benchmarks.harness import ARRAY, cell, mean_nse, report, timed
from bs_server import fit
from bs_server.design.codebook import clusters_from_scores, design_codebook
from common import Gmm, KroneckerMixture, estimate_gmm, observe
from common.gmm.em import FLOOR, Mixture, em_step, fit_mixture
from common.gmm.full import vec
from common.gmm.kronecker import softmax
from common.gmm.scoring import Scorer
from common.mimo.fast_rates import rate_table
from mt_client import Encoder
from tests.twins import dense_covariances, peer_estimator, peer_iteration, peer_mixture


def em_iteration(uplink):
    """Returns the peer's seconds, which are the unit for whole fits."""
    start = fit_mixture(uplink[:2000], 16, np.random.default_rng(0)).mixture
    rows = uplink.reshape(-1, uplink.shape[2]).astype(complex)
    peer_seconds, peer = timed(lambda: peer_iteration(peer_mixture(start, 1e-6), rows), 3)
    seconds, (ours, _) = timed(lambda: em_step(uplink, start, 1e-6), 9)
    detail = f"{seconds:.3f} s against {peer_seconds:.2f} s"
    report("EM iteration: times faster than cplx-gmm", peer_seconds / seconds, detail, at_least=12)
    gap = np.linalg.norm(ours.covariances - peer.covariances_) / np.linalg.norm(peer.covariances_)
    report("  relative difference of the covariances", gap, at_most=1e-3)

    square = np.ones((3000, 3000), np.float32)
    peak = 2 * len(square) ** 3 / timed(lambda: square @ square, 5)[0]
    # Per row: 3 operations for each of d^2 features, and 2 per feature and component in each step.
    rate = rows.size * rows.shape[1] * (3 + 4 * len(start.weights)) / seconds
    detail = f"{rate / 1e9:.0f} of {peak / 1e9:.0f} GFLOP/s"
    report("  share of the single-precision matrix-product rate", rate / peak, detail)
    return peer_seconds


def exhaustive_model(uplink, model):
    """The same fit with no shortcut: EM on all rows for 45 iterations, PGD for 100 steps."""
    rng, sides = np.random.default_rng(0), []
    for groups, count in ((uplink, 16), (uplink.swapaxes(1, 2), 4)):
        picks = np.array_split(rng.permutation(len(groups))[: 4 * count], count)
        seeds = (groups[own].reshape(-1, groups.shape[2]).astype(complex) for own in picks)
        covariances = [x.T @ x.conj() / len(x) + 0.1 * np.eye(x.shape[1]) for x in seeds]
        mixture = Mixture(np.full(count, 1 / count), np.array(covariances))
        for _ in range(45):
            mixture, _ = em_step(groups, mixture, FLOOR)
        sides.append(mixture)
    tx, rx = sides
    whole = KroneckerMixture(
        np.log(np.outer(tx.weights, rx.weights)), tx.covariances, rx.covariances
    )
    weights = softmax(Scorer(whole, 0).scores(uplink)).mean(axis=0)
    whole = replace(whole, log_weights=np.log(weights).reshape(16, 4))
    clusters = clusters_from_scores(Scorer(whole, 0).scores(uplink))
    codebook = design_codebook(uplink, clusters, 1.0, steps=100)
    return replace(model, gmm=Gmm(whole, model.gmm.pilots, "channel"), codebooks=codebook[None])


def whole_fits(uplink, downlink, unit):
    models = {}
    for scheme, most in (("gmm", 3), ("tuned", 5)):
        fit(uplink[:1000], scheme=scheme, bits=3, array=ARRAY)  # Compile the kernels first.
        seconds, models[scheme] = timed(lambda s=scheme: fit(uplink, scheme=s, array=ARRAY))
        detail = f"{seconds:.1f} s, nSE {mean_nse(models[scheme], downlink):.3f}"
        report(f"Whole {scheme} fit: peer iterations", seconds / unit, detail, at_most=most)
    slow = mean_nse(exhaustive_model(uplink, models["gmm"]), downlink)
    loss = slow - mean_nse(models["gmm"], downlink)
    report("  gmm: nSE lost against a fit with no shortcut", loss, f"{slow:.3f}", at_most=0.005)
    return models


def estimator(gmm, downlink):
    observations = observe(downlink[:1000], gmm.pilots, 0, np.random.default_rng(0)).astype(complex)
    peer, sensing = peer_estimator(gmm.mixture), np.kron(gmm.pilots.T, np.eye(gmm.n_rx))
    # The peer's own set-up is an unoptimised einsum of 2.7e11 terms at this size. It is given the
    # same matrices beforehand instead, which favours it.
    cross = peer.covariances_ @ sensing.conj().T
    prepared = peer.means_ @ sensing.T, sensing @ cross + np.eye(len(sensing)), cross
    peer._observation_parameters = lambda *_: prepared
    slow, theirs = timed(lambda: peer.estimate(vec(observations), np.eye(len(sensing)), sensing))
    fast, ours = timed(lambda: estimate_gmm(gmm.mixture, observations, gmm.pilots, 1.0), 5)
    detail = f"{fast * 1e3:.0f} ms against {slow:.1f} s"
    report("GMM estimate: times faster than gmm-estimator", slow / fast, detail, at_least=30)
    report("  largest difference", np.abs(vec(ours) - theirs).max(), at_most=1e-6)


def encoding(scheme, gmm, downlink, least):
    observations = observe(downlink[:500], gmm.pilots, 0, np.random.default_rng(0)).astype(complex)
    covariances = dense_covariances(gmm.observed()) + np.eye(observations[0].size)
    lowers = np.linalg.cholesky(covariances)
    whiteners = np.concatenate([scipy.linalg.inv(lower) for lower in lowers])
    offsets = gmm.mixture.log_weights.ravel() - np.linalg.slogdet(covariances)[1]

    def dense(observation):
        white = (whiteners @ observation.ravel("F")).reshape(len(offsets), -1)
        return int((offsets - np.vecdot(white, white).real).argmax())

    encoder = Encoder(gmm, 0)
    spells = []
    for _ in range(15):  # In turns, since a shared machine's speed drifts.
        slow, theirs = timed(lambda: [dense(one) for one in observations])
        fast, ours = timed(lambda: [encoder.encode(one) for one in observations])
        spells.append((slow, fast))
    slow, fast = np.median(spells, axis=0)
    detail = f"{fast / 500e-6:.1f} us against {slow / 500e-6:.0f} us"
    report(f"Encoding, {scheme}: times faster than dense", slow / fast, detail, at_least=least)
    report("  indices that differ", np.not_equal(ours, theirs).sum(), at_most=0)


def rates(uplink, codebook):
    def obvious():
        columns = []
        for entry in codebook:
            seen = (uplink.reshape(-1, len(entry)) @ entry).reshape(len(uplink), -1, entry.shape[1])
            grams = np.eye(seen.shape[1], dtype=np.float32) + seen @ seen.conj().swapaxes(1, 2)
            columns.append(np.linalg.slogdet(grams)[1] / np.log(2))
        return np.array(columns).T

    slow, theirs = timed(obvious)
    fast, ours = timed(lambda: rate_table(uplink, codebook, 1.0), 5)
    detail = f"{fast:.2f} s against {slow:.1f} s"
    report("Rate table: times faster than slogdet", slow / fast, detail, at_least=5)
    report("  largest difference, bit/s/Hz", np.abs(ours - theirs).max(), at_most=1e-3)
    # The baseline's time does not depend on the entries' rank, and ours does.
    full = timed(lambda: rate_table(uplink, codebook + 1e-3, 1.0), 3)[0]
    report("  the same with 16 streams in every entry", slow / full, f"{full:.2f} s", at_least=5)


def start_up():
    commands = {
        "gmmfb --help": ["-m", "gmmfb", "--help"],
        "import mt_client": ["-c", "import mt_client"],
        "from mt_client import Terminal": ["-c", "from mt_client import Terminal"],
    }
    for name, arguments in commands.items():
        command = [sys.executable, *arguments]
        seconds, _ = timed(lambda c=command: subprocess.run(c, check=True, capture_output=True), 7)
        report(f"{name}: seconds", seconds, at_most=0.5)


def run():
    uplink, downlink = cell()
    models = whole_fits(uplink, downlink, em_iteration(uplink))
    estimator(models["gmm"].gmm, downlink)
    encoding("gmm", models["gmm"].gmm, downlink, 4)
    encoding("tuned", models["tuned"].gmm, downlink, 20)
    rates(uplink, models["gmm"].codebook())
    start_up()
