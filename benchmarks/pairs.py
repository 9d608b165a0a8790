"""Each fast path beside the authors' code or the obvious code, at the paper's size."""

import subprocess
import sys
from dataclasses import replace
from functools import partial

import numpy as np
import scipy.linalg

from benchmarks.harness import ARRAY, cell, in_turns, mean_nse, report, timed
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

ENCODED = 500


def em_iteration(uplink):
    """Time one EM iteration beside the authors'. Return theirs, the unit for whole fits."""
    start = fit_mixture(uplink[:2000], 16, np.random.default_rng(0)).mixture
    rows = uplink.reshape(-1, uplink.shape[2]).astype(complex)
    peer_seconds, peer = timed(lambda: peer_iteration(peer_mixture(start, 1e-6), rows), 3)
    seconds, (ours, _) = timed(lambda: em_step(uplink, start, 1e-6), 9)
    detail = f"{seconds:.3f} s against {peer_seconds:.2f} s"
    report("EM iteration: times faster than cplx-gmm", peer_seconds / seconds, detail, at_least=12)
    gap = np.linalg.norm(ours.covariances - peer.covariances_) / np.linalg.norm(peer.covariances_)
    report("  relative difference of the covariances", gap, at_most=1e-3)

    square = np.ones((3000, 3000), np.float32)
    peak_flops = 2 * len(square) ** 3 / timed(lambda: square @ square, 5)[0]
    # Per row: 3 operations for each of d^2 features, and 2 per feature and component in each step.
    flops = rows.size * rows.shape[1] * (3 + 4 * len(start.weights)) / seconds
    detail = f"{flops / 1e9:.0f} of {peak_flops / 1e9:.0f} GFLOP/s"
    report("  share of the single-precision matrix-product rate", flops / peak_flops, detail)
    return peer_seconds


def exhaustive_model(uplink, model):
    """Fit as `model` was, but with no shortcut: 45 EM iterations on all rows, 100 PGD steps."""
    rng = np.random.default_rng(0)
    sides = []
    for groups, count in ((uplink, 16), (uplink.swapaxes(1, 2), 4)):
        picks = np.array_split(rng.permutation(len(groups))[: 4 * count], count)
        seeds = (groups[pick].reshape(-1, groups.shape[2]).astype(complex) for pick in picks)
        covariances = [
            rows.T @ rows.conj() / len(rows) + 0.1 * np.eye(rows.shape[1]) for rows in seeds
        ]
        mixture = Mixture(np.full(count, 1 / count), np.array(covariances))
        for _ in range(45):
            mixture, _ = em_step(groups, mixture, FLOOR)
        sides.append(mixture)
    tx, rx = sides
    joint = KroneckerMixture(
        np.log(np.outer(tx.weights, rx.weights)), tx.covariances, rx.covariances
    )
    weights = softmax(Scorer(joint, 0).scores(uplink)).mean(axis=0)
    joint = replace(joint, log_weights=np.log(weights).reshape(16, 4))
    clusters = clusters_from_scores(Scorer(joint, 0).scores(uplink))
    codebook = design_codebook(uplink, clusters, 1.0, steps=100)
    return replace(model, gmm=Gmm(joint, model.gmm.pilots, "channel"), codebooks=codebook[None])


def whole_fits(uplink, downlink, unit):
    """Time both schemes' fits, in units of `unit` seconds, and return their models."""
    models = {}
    for scheme, most in (("gmm", 3), ("tuned", 5)):
        fit(uplink[:1000], scheme=scheme, bits=3, array=ARRAY)  # Compile the kernels first.
        seconds, models[scheme] = timed(partial(fit, uplink, scheme=scheme, array=ARRAY))
        detail = f"{seconds:.1f} s, nSE {mean_nse(models[scheme], downlink):.3f}"
        report(f"Whole {scheme} fit: peer iterations", seconds / unit, detail, at_most=most)
    slow = mean_nse(exhaustive_model(uplink, models["gmm"]), downlink)
    loss = slow - mean_nse(models["gmm"], downlink)
    report("  gmm: nSE lost against a fit with no shortcut", loss, f"{slow:.3f}", at_most=0.005)
    return models


def estimator(gmm, downlink):
    """Time the GMM estimator beside the authors'."""
    observations = observe(downlink[:1000], gmm.pilots, 0, np.random.default_rng(0)).astype(complex)
    peer = peer_estimator(gmm.mixture)
    sensing = np.kron(gmm.pilots.T, np.eye(gmm.n_rx))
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
    """Time the encoder beside scoring with whole covariance matrices."""
    observations = observe(downlink[:ENCODED], gmm.pilots, 0, np.random.default_rng(0)).astype(
        complex
    )
    covariances = dense_covariances(gmm.observed()) + np.eye(observations[0].size)
    lowers = np.linalg.cholesky(covariances)
    whiteners = np.concatenate([scipy.linalg.inv(lower) for lower in lowers])
    offsets = gmm.mixture.log_weights.ravel() - np.linalg.slogdet(covariances)[1]

    def dense(observation):
        white = (whiteners @ observation.ravel("F")).reshape(len(offsets), -1)
        return int((offsets - np.vecdot(white, white).real).argmax())

    encoder = Encoder(gmm, 0)

    def encode_all(encode):
        return [encode(observation) for observation in observations]

    slow, fast = in_turns(
        partial(encode_all, dense), partial(encode_all, encoder.encode), rounds=15
    )
    detail = f"{1e6 * fast / ENCODED:.1f} us against {1e6 * slow / ENCODED:.0f} us"
    report(f"Encoding, {scheme}: times faster than dense", slow / fast, detail, at_least=least)
    differing = np.not_equal(encode_all(encoder.encode), encode_all(dense)).sum()
    report("  indices that differ", differing, at_most=0)


def rates(uplink, codebook):
    """Time the table of rates beside NumPy's `slogdet`."""

    def obvious():
        columns = []
        for entry in codebook:
            effective = (uplink.reshape(-1, len(entry)) @ entry).reshape(
                len(uplink), -1, entry.shape[1]
            )
            grams = np.eye(
                effective.shape[1], dtype=np.float32
            ) + effective @ effective.conj().swapaxes(1, 2)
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
    """Time what a user waits for before anything happens."""
    commands = {
        "gmmfb --help": ["-m", "gmmfb", "--help"],
        "import mt_client": ["-c", "import mt_client"],
        "from mt_client import Terminal": ["-c", "from mt_client import Terminal"],
    }
    for name, arguments in commands.items():
        command = [sys.executable, *arguments]
        seconds, _ = timed(partial(subprocess.run, command, check=True, capture_output=True), 7)
        report(f"{name}: seconds", seconds, at_most=0.5)


def run():
    """Run all pairs."""
    uplink, downlink = cell()
    models = whole_fits(uplink, downlink, em_iteration(uplink))
    estimator(models["gmm"].gmm, downlink)
    encoding("gmm", models["gmm"].gmm, downlink, 4)
    encoding("tuned", models["tuned"].gmm, downlink, 20)
    rates(uplink, models["gmm"].codebook())
    start_up()
