"""Choose the streams that share a slot, and their beams."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bs_server.design.scheduling.beliefs import Belief
from bs_server.design.scheduling.greedy import choose_streams
from bs_server.design.scheduling.reports import Schedule
from common.channels.grids import evenly_spaced
from common.link.coding import APPROXIMATIONS
from common.link.names import Link
from common.mimo.hermitian import adjoint
from common.mimo.small_matrices import whitening
from common.types import Complex, Integers, Real

# What an unknown part hears of others' streams, relative to one spread over all ports. Under NR's
# link the outer loop takes most of that over, and a larger value only keeps terminals from sharing.
_LEAKS = {"shannon": 0.8, "nr": 0.15}
_LOAD = 0.35  # The streams per port that the inversion is regularised for.
_MOST_FADED = 0.1  # The share of an old report's energy that is treated as error.
_SEARCHED_SUBBANDS = 13  # A wider band is searched on so many, evenly spaced.


def _faded_share(belief: Belief, age: int) -> float:
    """Return the share of the known part that is lost with age.

    Most terminals are slow and lose little, so it levels off. An index does not age.
    """
    if not belief.fades:
        return 0.0
    return _MOST_FADED * (1 - 0.5**age)


class _Candidates(NamedTuple):
    """Every known layer of every terminal, in the terms of `choose_streams`."""

    directions: Complex
    gains: Real
    loadings: Real
    leaks: Real
    owners: Integers


def _candidates(beliefs: Sequence[Belief], faded: Real, subbands: int, leak: float) -> _Candidates:
    owners = np.repeat(np.arange(len(beliefs)), [belief.rows.shape[1] for belief in beliefs])
    # (subbands, candidates, n_tx). An index has one row for the whole band.
    rows = np.concatenate(
        [one.rows.repeat(subbands // len(one.rows), 0) for one in beliefs], axis=1
    )
    n_tx = rows.shape[2]
    energies = np.maximum(np.vecdot(rows, rows).real, 1e-12).astype(float)
    directions = rows * energies[..., None] ** -0.5

    # Age moves energy from the known part to the unknown one, which cannot be nulled.
    gains = energies * (1 - faded[owners])
    unknown = np.array([belief.unknown for belief in beliefs])[owners]
    unknown = unknown + faded[owners] * energies.mean(axis=0)
    leaks = leak * unknown / n_tx
    # As for an MMSE precoder: the streams, times noise and leakage over the signal.
    loadings = max(_LOAD * n_tx, 1) * (1 + leaks) / gains
    return _Candidates(directions, gains, loadings, leaks, owners)


def _inverted(directions: Complex, loadings: Real) -> Complex:
    """Return regularised inversion's beams (subbands, n_tx, streams), at equal powers of sum 1."""
    streams = directions.shape[1]
    gram = directions @ adjoint(directions) + loadings[..., None] * np.eye(streams)
    root = whitening(gram)
    rows = adjoint(root) @ root @ directions
    # A layer that is zero in some subband gets the first antenna there.
    rows[..., 0] += np.where(rows.any(axis=-1), 0, 1)
    return adjoint(rows * (streams * np.vecdot(rows, rows).real[..., None]) ** -0.5)


def _expected_sinrs(candidates: _Candidates, streams: Integers, beams: Complex) -> Real:
    """Return the chosen streams' SINRs, (subbands, streams), as the search reckons them."""
    owners = candidates.owners[streams]
    is_other = owners[:, None] != owners
    heard = (
        candidates.gains[:, streams, None] * np.abs(candidates.directions[:, streams] @ beams) ** 2
    )
    leaked = candidates.leaks[streams] * is_other.sum(axis=1) / max(len(streams), 1)
    return np.einsum("sii->si", heard) / (1 + np.where(is_other, heard, 0).sum(axis=2) + leaked)


def shared_slot(
    beliefs: Sequence[Belief],
    ages: Sequence[int],
    weights: Real,
    factors: Real,
    subbands: int,
    caution: float,
    link: Link,
) -> tuple[Schedule, list[Real]]:
    """Find the best shared slot by the greedy search. Terminals are named by position.

    Args:
        beliefs: what is known of each terminal's channel.
        ages: how many slots old each terminal's report is.
        weights: (terminals,): what each terminal's rate counts.
        factors: (terminals,): the outer loop's, on each terminal's SINRs.
        subbands: of the precoders.
        caution: a factor on the interference that a report's error is expected to cause.
        link: `shannon` or `nr`.

    Returns:
        The slot, and each served terminal's expected SINRs, (subbands, layers).
    """
    faded = np.array(list(map(_faded_share, beliefs, ages)))
    candidates = _candidates(beliefs, faded, subbands, _LEAKS[link] * caution)
    directions, gains, loadings, leaks, owners = candidates
    n_tx = directions.shape[2]
    searched = evenly_spaced(subbands, min(subbands, _SEARCHED_SUBBANDS))
    gap, most, least = APPROXIMATIONS[link]
    streams, rates = choose_streams(
        directions[searched],
        gains[searched],
        loadings[searched],
        leaks,
        owners,
        weights[owners],
        factors[owners] / gap,
        most,
        least,
    )
    beams = _inverted(directions[:, streams], loadings[:, streams])
    sinrs = _expected_sinrs(candidates, streams, beams)

    # Sort the streams by terminal.
    layers = np.bincount(owners[streams])
    served = np.flatnonzero(layers)
    layers = layers[served]
    precoders = np.zeros((len(served), subbands, n_tx, layers.max(initial=1)), complex)
    for place, terminal in enumerate(served):
        precoders[place, ..., : layers[place]] = beams[..., owners[streams] == terminal]
    expected_rates = np.bincount(owners[streams], rates)[served]
    slot = Schedule(served.tolist(), precoders, layers.tolist(), expected_rates.tolist())
    return slot, [factors[terminal] * sinrs[:, owners[streams] == terminal] for terminal in served]
