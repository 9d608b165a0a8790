"""Codebooks, (entries, n_tx, rank), from clusters of channels: the GMM's or Lloyd's."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from bs_server.design.entry import lau_entry, pgd_entry
from bs_server.design.settings import check_sample_count
from common.errors import InvalidInputError, unknown_name
from common.mimo.fast_rates import MeanRate, rate_table
from common.mimo.rates import capacity
from common.parallel import parallel_map, single_threaded_blas
from common.types import Complex, Integers, Real

Update: TypeAlias = Literal["pgd", "lau"]


@dataclass(frozen=True, eq=False)
class Cluster:
    """Which channels an entry is for, and how much each counts (equally by default)."""

    members: Integers
    weights: Real | None = None


@dataclass(frozen=True, eq=False)
class LloydResult:
    """A codebook, the mean training rate after each round, and why the rounds stopped."""

    codebook: Complex
    rates: tuple[float, ...]
    stopped: Literal["converged", "rounds"]


def clusters_from_scores(scores: Real, smallest: int | None = None) -> list[Cluster]:
    """Give each channel to its best column of `scores`, (samples, entries).

    An entry made for two channels serves no other, and one made for none is undefined. So a
    cluster below `smallest` also borrows the channels that came nearest to choosing it.
    """
    samples, entries = scores.shape
    if smallest is None:
        smallest = int(np.clip(samples // (4 * entries), 1, 32))
    labels, peaks = scores.argmax(axis=1), scores.max(axis=1)
    clusters = []
    for entry in range(entries):
        members = np.flatnonzero(labels == entry)
        if len(members) < smallest:
            members = np.sort(np.argsort(peaks - scores[:, entry], kind="stable")[:smallest])
        clusters.append(Cluster(members))
    return clusters


def design_codebook(
    channels: Complex,
    clusters: Sequence[Cluster],
    noise_variance: float,
    update: Update = "pgd",
    start: Complex | None = None,
    steps: int = 20,
) -> Complex:
    """One entry per cluster. PGD runs for at most `steps`, from `start` or from Lau's entries."""
    if update not in ("pgd", "lau"):
        raise InvalidInputError(unknown_name("update", update, ["pgd", "lau"]))

    def of(entry: int) -> Complex:
        cluster = clusters[entry]
        objective = MeanRate(channels, noise_variance, cluster.members, cluster.weights)
        if update == "lau":
            return lau_entry(objective)
        return pgd_entry(objective, None if start is None else start[entry], steps).precoder

    return np.array(parallel_map(of, range(len(clusters))), np.complex64)


def single_entry(
    channels: Complex, noise_variance: float, members: Integers | None = None
) -> Complex:
    """(n_tx, rank): the best precoder for a cell without feedback."""
    # One entry needs no more than a few thousand channels; take them evenly.
    members = np.arange(len(channels)) if members is None else members
    spaced = members[np.unique(np.linspace(0, len(members) - 1, 8192).astype(int))]
    return design_codebook(channels, [Cluster(spaced)], noise_variance)[0]


@single_threaded_blas()
def lloyd_codebook(
    channels: Complex,
    entries: int,
    noise_variance: float,
    rng: np.random.Generator,
    update: Update = "pgd",
    rounds: int = 30,
    tolerance: float = 2e-4,
) -> LloydResult:
    """Lloyd's algorithm from a random partition.

    It stops when a round raises the mean rate by less than the share `tolerance`. An entry that no
    channel chooses starts again from a channel that is served worst.
    """
    check_sample_count(len(channels), entries)
    bounds = capacity(channels, noise_variance)
    labels = rng.permutation(len(channels)) % entries
    clusters = [Cluster(np.flatnonzero(labels == entry)) for entry in range(entries)]
    codebook, best = None, np.empty(0)
    rates: list[float] = []
    for _ in range(rounds):
        steps = 20 if codebook is None else 6
        codebook = design_codebook(channels, clusters, noise_variance, update, codebook, steps)
        table = rate_table(channels, codebook, noise_variance)
        labels, served = table.argmax(axis=1), table.max(axis=1)
        rates.append(float(served.mean(dtype=float)))
        # Lau's update need not raise the rate, so the last codebook need not be the best.
        if rates[-1] >= max(rates):
            best = codebook
        if len(rates) > 1 and rates[-1] - rates[-2] < tolerance * rates[-1]:
            return LloydResult(best, tuple(rates), "converged")
        worst = iter(np.argsort(served - bounds))
        members = (np.flatnonzero(labels == entry) for entry in range(entries))
        clusters = [Cluster(own if len(own) else np.array([next(worst)])) for own in members]
    return LloydResult(best, tuple(rates), "rounds")
