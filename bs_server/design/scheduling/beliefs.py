"""What the base station takes a terminal's channel to be, whatever kind of report it came from."""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from bs_server.design.model import FeedbackModel
from common.mimo.hermitian import adjoint, strongest_eigen
from common.mimo.pilots import noise_variance
from common.mimo.rates import band_rates, channel_gains
from common.protocol.index import gain_power, index_size
from common.refine.stacks import stack_precoders
from common.types import Complex, Real

SHARED_LAYERS = 2
"""The most that a terminal gets while it shares a slot."""
_CODEBOOK_ERROR = 0.25  # The share of a layer's energy that NR's precoders are taken to miss.
_SHARE_EXAMPLES = 32  # Channels on which the share of the energy in a report's layers is measured.
_CACHED_BELIEFS = 2048


@dataclass(frozen=True, eq=False)
class Belief:
    """A terminal's channel as the scheduler sees it: a known part, and the energy of the rest.

    The channel is scaled so that the noise has variance 1.

    Attributes:
        rows: (subbands or 1, layers, n_tx): the known part of the strongest layers.
        unknown: the energy of each layer's unknown part.
        fades: whether the known part follows the fast fading, and so ages within slots.
        alone: (subbands or 1, n_tx, rank): the precoders for a slot of its own.
        alone_rate: what those are expected to give, in bit/s/Hz.
    """

    rows: Complex
    unknown: float
    fades: bool
    alone: Complex
    alone_rate: float


def _from_rows(rows: Complex, error: float, alone: Complex) -> Belief:
    """Split `rows`, which have the channel's energy but miss its direction by the share `error`."""
    known = rows * (1 - error) ** 0.5
    alone_rate = float(band_rates(known[None], alone[None], 1)[0])
    n_tx = rows.shape[2]
    unknown = error * float(np.mean(np.abs(rows[:, :SHARED_LAYERS]) ** 2)) * n_tx
    return Belief(known[:, :SHARED_LAYERS], unknown, fades=True, alone=alone, alone_rate=alone_rate)


def belief_from_precoders(precoders: Complex, gains: Real) -> Belief:
    """Read a report that is a precoder, as NR's are.

    Args:
        precoders: (subbands, n_tx, rank).
        gains: (rank,): each layer's `|H v|^2` over the noise, for a beam v of norm 1.
    """
    beams = precoders / np.maximum(np.linalg.norm(precoders, axis=1, keepdims=True), 1e-30)
    strongest_first = np.argsort(-gains, kind="stable")
    rows = adjoint(beams * np.sqrt(gains))[:, strongest_first]
    return _from_rows(rows, _CODEBOOK_ERROR, precoders)


def _likely_channels(model: FeedbackModel, index: int, snr_db: float, gain: int | None) -> Complex:
    """Return the training channels behind an index, scaled to the terminal's gain and noise."""
    examples = model.channels_behind(index, snr_db)
    relative_gain: Real | float = 1
    if gain is not None:  # It was measured on the pilots, so compare it with theirs.
        usual_power = np.mean(np.abs(examples @ model.gmm.pilots) ** 2) + 1e-30
        relative_gain = gain_power(gain) / usual_power
    return examples * (relative_gain / noise_variance(snr_db)) ** 0.5


def _from_index(examples: Complex, entry: Complex) -> Belief:
    """Take the strongest eigenmodes of the likely channels for known, and the rest for unknown."""
    count, n_rx, n_tx = examples.shape
    all_rows = examples.reshape(-1, n_tx)
    values, vectors = strongest_eigen(adjoint(all_rows) @ all_rows / count, n_tx)
    layers = min(SHARED_LAYERS, n_rx, n_tx)
    rows = adjoint(vectors[:, :layers] * np.sqrt(np.maximum(values[:layers], 0)))
    unknown = max(float(values[layers:].sum()), 0) / layers
    return Belief(
        rows[None], unknown, fades=False, alone=entry[None], alone_rate=_mean_rate(examples, entry)
    )


def _mean_rate(examples: Complex, entry: Complex) -> float:
    return float(band_rates(examples[:, None], np.tile(entry, (len(examples), 1, 1, 1)), 1).mean())


def _from_stack(stack: Complex, examples: Complex, error: float) -> Belief:
    """Give a decoded stack, whose scale is arbitrary, the energy of the likely channels."""
    subbands, layers, _ = stack.shape
    # Rotate each subband's rows to its singular vectors, strongest first.
    _, left_vectors = strongest_eigen(stack @ adjoint(stack), layers)
    stack = adjoint(left_vectors) @ stack

    sample = examples[:_SHARE_EXAMPLES]
    share_in_layers = channel_gains(sample)[:, :layers].sum() / np.vdot(sample, sample).real
    energy = share_in_layers * np.vdot(examples, examples).real / len(examples)
    rows = stack * (energy * subbands / max(np.vdot(stack, stack).real, 1e-30)) ** 0.5
    return _from_rows(rows, error, stack_precoders(stack))


@lru_cache(maxsize=_CACHED_BELIEFS)
def belief_from_report(
    model: FeedbackModel, body: bytes | int, snr_db: float, gain: int | None
) -> Belief:
    """Read one of a model's own reports: an index or a body, and any gain level."""
    index, further = model.split(body)
    examples = _likely_channels(model, index, snr_db, gain)
    entry = model.precoder(index, snr_db)
    if not further:
        return _from_index(examples, entry)

    error = model.report_error(index_size(model.gmm.bits) + len(further))
    belief = _from_stack(model.refining().stack(index, further), examples, error)
    # A refinement for sharing has few layers, so the index's entry may do better alone.
    entry_rate = _mean_rate(examples, entry)
    if belief.alone_rate > entry_rate:
        return belief
    return replace(belief, alone=entry[None], alone_rate=entry_rate)
