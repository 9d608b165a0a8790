"""Codebooks, (entries, n_tx, rank), from clusters of channels: the GMM's or Lloyd's."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from bs_server.design.entry import lau_entry, pgd_entry
from bs_server.design.linear_entry import linear_entry
from bs_server.design.settings import check_sample_count
from common.errors import InvalidInputError, unknown_name
from common.link.merit import expected_table
from common.link.names import Link
from common.mimo.fast_rates import MeanRate
from common.mimo.rates import capacity
from common.parallel import parallel_map, single_threaded_blas
from common.types import Complex, Integers, Real

Update: TypeAlias = Literal["pgd", "lau"]
"""How an entry is designed: by projected gradient ascent (PGD), or by Lau's heuristic."""
PGD_STEPS = 20
"""Enough for PGD to converge from Lau's entry."""
_LATER_PGD_STEPS = 6  # After Lloyd's first round an entry starts near its best.
# A cluster has at least a quarter of the mean size, but need not have more than 32 channels.
_SMALLEST_CLUSTER_DIVISOR = 4
_ENOUGH_FOR_AN_ENTRY = 32
_SINGLE_ENTRY_SAMPLES = 8192  # More change one entry no further.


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

    See equation (14) of Turan et al.

    An entry made for two channels serves no other, and one made for none is undefined. So a
    cluster below `smallest` also borrows the channels that came nearest to choosing it.
    """
    samples, entries = scores.shape
    if smallest is None:
        smallest = int(
            np.clip(samples // (_SMALLEST_CLUSTER_DIVISOR * entries), 1, _ENOUGH_FOR_AN_ENTRY)
        )
    labels = scores.argmax(axis=1)
    peaks = scores.max(axis=1)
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
    steps: int = PGD_STEPS,
    link: Link = "shannon",
) -> Complex:
    """Design one entry for each cluster.

    Args:
        channels: (samples, n_rx, n_tx), or bands.
        clusters: the samples that each entry is for.
        noise_variance: for a transmit power of 1.
        update: `pgd` or `lau`.
        start: the codebook that PGD starts from; by default Lau's entries.
        steps: the most that PGD takes.
        link: what to design for. Under `nr`, PGD climbs the throughput, Lau's entries are
            eigenvectors with equal power, and all channels of a cluster count equally.

    Returns:
        (entries, n_tx, rank), each entry of power 1.
    """
    if update not in ("pgd", "lau"):
        raise InvalidInputError(unknown_name("update", update, ["pgd", "lau"]))

    def design_entry(entry: int) -> Complex:
        cluster = clusters[entry]
        first = None if start is None else start[entry]
        if link == "nr" and update == "lau":
            return linear_entry(channels, cluster.members, noise_variance, start=None, steps=0)
        if link == "nr":
            return linear_entry(channels, cluster.members, noise_variance, first, steps)
        objective = MeanRate(channels, noise_variance, cluster.members, cluster.weights)
        if update == "lau":
            return lau_entry(objective)
        return pgd_entry(objective, first, steps).precoder

    return np.array(parallel_map(design_entry, range(len(clusters))), np.complex64)


def single_entry(
    channels: Complex,
    noise_variance: float,
    members: Integers | None = None,
    link: Link = "shannon",
) -> Complex:
    """Design the best precoder (n_tx, rank) for a cell without feedback, on `members` or on all."""
    members = np.arange(len(channels)) if members is None else members
    spaced = np.unique(np.linspace(0, len(members) - 1, _SINGLE_ENTRY_SAMPLES).astype(int))
    return design_codebook(channels, [Cluster(members[spaced])], noise_variance, link=link)[0]


@single_threaded_blas()
def lloyd_codebook(
    channels: Complex,
    entries: int,
    noise_variance: float,
    rng: np.random.Generator,
    update: Update = "pgd",
    rounds: int = 30,
    tolerance: float = 2e-4,
    link: Link = "shannon",
) -> LloydResult:
    """Design a codebook by Lloyd's algorithm, from a random partition.

    See equations (2), (17) of Turan et al.

    Args:
        channels: (samples, n_rx, n_tx), or bands.
        entries: the codebook's size.
        noise_variance: for a transmit power of 1.
        rng: for the first partition.
        update: `pgd` or `lau`.
        rounds: the most to take.
        tolerance: stop when a round raises the mean rate by less than this share.
        link: what to design for.
    """
    check_sample_count(len(channels), entries)
    capacities = capacity(channels, noise_variance)
    labels = rng.permutation(len(channels)) % entries
    clusters = [Cluster(np.flatnonzero(labels == entry)) for entry in range(entries)]
    codebook = None
    best_codebook = np.empty(0)
    mean_rates: list[float] = []
    for _ in range(rounds):
        # Design each entry for its cluster, then give each channel to its best entry.
        steps = PGD_STEPS if codebook is None else _LATER_PGD_STEPS
        codebook = design_codebook(
            channels, clusters, noise_variance, update, codebook, steps, link
        )
        table = expected_table(channels, codebook, noise_variance, link)
        labels = table.argmax(axis=1)
        rates = table.max(axis=1)
        mean_rates.append(float(rates.mean(dtype=float)))

        # Lau's update need not raise the rate, so the last codebook need not be the best.
        if mean_rates[-1] >= max(mean_rates):
            best_codebook = codebook
        if len(mean_rates) > 1 and mean_rates[-1] - mean_rates[-2] < tolerance * mean_rates[-1]:
            return LloydResult(best_codebook, tuple(mean_rates), "converged")

        # An entry that no channel chose starts again from a channel that is served worst.
        worst_served = iter(np.argsort(rates - capacities))
        clusters = []
        for entry in range(entries):
            members = np.flatnonzero(labels == entry)
            clusters.append(Cluster(members if len(members) else np.array([next(worst_served)])))
    return LloydResult(best_codebook, tuple(mean_rates), "rounds")
