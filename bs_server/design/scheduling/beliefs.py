"""What the scheduler takes a terminal's channel to be, whatever kind of report it came from."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bs_server.design.model import AnyReport, FeedbackModel
from bs_server.design.reading import read_report
from common.caches import ByteCache, array_bytes
from common.link.merit import expected_rates
from common.link.names import Link
from common.link.receiver import layer_sinrs
from common.mimo.hermitian import adjoint, strongest_eigen
from common.mimo.pilots import noise_variance
from common.types import Complex, Real

SHARED_LAYERS = 2
"""The most that a terminal gets while it shares a slot."""
ERROR_RANGE = (1e-4, 0.99)
"""Of a report's error. Neither the known nor the unknown part of a belief may vanish."""
_CACHED_BYTES = 32 * 2**20  # About 2,000 beliefs of the 5G cell.
_OBJECT_BYTES = 4096  # Of a belief's Python objects, and of a chain in its key.


class Alone(NamedTuple):
    """How a terminal would be served in a slot of its own.

    Attributes:
        precoders: (subbands or 1, n_tx, rank).
        rate: what they are expected to give, in bit/s/Hz.
        sinrs: (matrices, rank): what a linear receiver is expected to see, over subbands or over
            likely channels.
    """

    precoders: Complex
    rate: float
    sinrs: Real


@dataclass(frozen=True, eq=False)
class Belief:
    """A terminal's channel as the scheduler sees it: a known part, and the energy of the rest.

    The channel is scaled so that the noise has variance 1.

    Attributes:
        rows: (subbands or 1, layers, n_tx): the known part of the strongest layers.
        unknown: the energy of each layer's unknown part.
        fades: whether the known part follows the fast fading, and so ages within slots.
        alone: how it would be served alone.
    """

    rows: Complex
    unknown: float
    fades: bool
    alone: Alone


def _alone(channels: Complex, precoders: Complex, link: Link) -> Alone:
    effective = channels @ precoders
    return Alone(precoders, float(expected_rates(effective, link)), layer_sinrs(effective))


def _from_known_rows(known: Complex, error: float, precoders: Complex, link: Link) -> Belief:
    """Add the unknown part to layers that hold all but the share `error` of their energy."""
    shared = known[:, :SHARED_LAYERS].copy()
    known_energy = float(np.vecdot(shared, shared).real.mean())
    return Belief(
        shared, known_energy * error / (1 - error), fades=True, alone=_alone(known, precoders, link)
    )


def belief_from_precoders(precoders: Complex, gains: Real, error: float, link: Link) -> Belief:
    """Read a report that is a precoder, as NR's are.

    Args:
        precoders: (subbands, n_tx, rank).
        gains: (subbands or 1, rank): each layer's `|H v|^2` over the noise, for a beam v of norm 1.
        error: the share of the strongest layers' energy that lies outside the precoders' span.
        link: `shannon` or `nr`.
    """
    beams = precoders / np.maximum(np.linalg.norm(precoders, axis=1, keepdims=True), 1e-30)
    strongest_first = np.argsort(-gains.mean(axis=0), kind="stable")
    known = adjoint(beams * np.sqrt(gains)[:, None])[:, strongest_first]
    return _from_known_rows(known, error, precoders, link)


def _from_examples(examples: Complex, alone: Alone) -> Belief:
    """Take the strongest eigenmodes of the likely channels for known, and the rest for unknown."""
    count, n_rx, n_tx = examples.shape
    all_rows = examples.reshape(-1, n_tx)
    values, vectors = strongest_eigen(adjoint(all_rows) @ all_rows / count, n_tx)
    layers = min(SHARED_LAYERS, n_rx, n_tx)
    rows = adjoint(vectors[:, :layers] * np.sqrt(np.maximum(values[:layers], 0)))
    unknown = max(float(values[layers:].sum()), 0) / layers
    return Belief(rows[None], unknown, fades=False, alone=alone)


_beliefs: ByteCache[Belief] = ByteCache(
    _CACHED_BYTES, lambda belief: array_bytes(belief) + _OBJECT_BYTES
)


def belief_from_report(
    model: FeedbackModel, body: AnyReport, snr_db: float, gain: int | None
) -> Belief:
    """Read one of a model's own reports: of any kind, and with any gain level."""
    # A differential body equals the same plain bytes, but must not be read alone.
    key = model.cache_key, type(body).__name__, body, snr_db, gain
    return _beliefs.made(key, lambda: _read(model, body, snr_db, gain))


def _read(model: FeedbackModel, body: AnyReport, snr_db: float, gain: int | None) -> Belief:
    reading = read_report(model, body, snr_db, gain)
    over_noise = noise_variance(snr_db) ** -0.5
    examples = reading.examples * over_noise
    # A view of the entry would keep all of the model's codebooks alive.
    entry = reading.entry[None].copy()
    if reading.refined is None:
        return _from_examples(examples, _alone(examples, entry, model.link))

    error = reading.refined.error
    known = reading.refined.rows * over_noise * (1 - error) ** 0.5
    belief = _from_known_rows(known, error, reading.refined.precoders, model.link)
    # The index's entry may do better alone: if the refinement is short, or has few layers for
    # sharing. Under NR's link only the first counts. An MCS for further layers would rest on the
    # examples alone, and about half of such blocks are lost.
    if model.link == "nr" and entry.shape[2] > model.refining().shape[1]:
        return belief
    with_entry = _alone(examples, entry, model.link)
    return belief if belief.alone.rate > with_entry.rate else replace(belief, alone=with_entry)
