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
_CODEBOOK_ERROR = 0.25


@dataclass(frozen=True, eq=False)
class Belief:
    """A channel over the noise's deviation: a known part, and the energy of the rest.

    Attributes:
        rows: (subbands or 1, layers, n_tx): the known part of the strongest layers.
        unknown: the energy of each layer's unknown part.
        fades: whether the known part follows the fast fading, and so ages within slots.
        alone: (subbands or 1, n_tx, rank): the precoders for a slot of its own.
        alone_rate: what those are expected to give.
    """

    rows: Complex
    unknown: float
    fades: bool
    alone: Complex
    alone_rate: float


def _from_rows(rows: Complex, error: float, alone: Complex) -> Belief:
    """For `rows` that have the channel's energy, but miss its direction by the share `error`."""
    known, shared = rows * (1 - error) ** 0.5, rows[:, :SHARED_LAYERS]
    rate = float(band_rates(known[None], alone[None], 1)[0])
    unknown = error * float(np.mean(np.abs(shared) ** 2)) * rows.shape[2]
    return Belief(known[:, :SHARED_LAYERS], unknown, True, alone, rate)


def belief_from_precoders(precoders: Complex, gains: Real) -> Belief:
    """For NR's reports: precoders (subbands, n_tx, rank), and each layer's `|H v|^2` over noise."""
    order = np.argsort(-gains, kind="stable")
    beams = precoders / np.maximum(np.linalg.norm(precoders, axis=1, keepdims=True), 1e-30)
    return _from_rows(adjoint(beams * np.sqrt(gains))[:, order], _CODEBOOK_ERROR, precoders)


@lru_cache(maxsize=2048)
def belief_from_report(
    model: FeedbackModel, body: bytes | int, snr_db: float, gain: int | None
) -> Belief:
    """For a model's own reports. The gain is the pilots', so it scales the index's channels."""
    index, further = model.split(body)
    examples, entry = model.channels_behind(index, snr_db), model.precoder(index, snr_db)[None]
    usual = np.mean(np.abs(examples @ model.gmm.pilots) ** 2) + 1e-30
    examples = (
        examples
        * ((1 if gain is None else gain_power(gain) / usual) / noise_variance(snr_db)) ** 0.5
    )
    rate = float(band_rates(examples[:, None], np.tile(entry, (len(examples), 1, 1, 1)), 1).mean())
    if further:
        stack, few = model.refining().stack(index, further), examples[:32]
        stack = adjoint(strongest_eigen(stack @ adjoint(stack), stack.shape[1])[1]) @ stack
        share = channel_gains(few)[:, : stack.shape[1]].sum() / np.vdot(few, few).real
        energy = share * np.vdot(examples, examples).real / len(examples)
        rows = stack * (energy * len(stack) / max(np.vdot(stack, stack).real, 1e-30)) ** 0.5
        error = model.report_error(index_size(model.gmm.bits) + len(further))
        belief = _from_rows(rows, error, stack_precoders(stack))
        # A refinement for sharing has few layers, so the index's entry may do better alone.
        return belief if belief.alone_rate > rate else replace(belief, alone=entry, alone_rate=rate)
    tall = examples.reshape(-1, model.gmm.n_tx)
    values, vectors = strongest_eigen(adjoint(tall) @ tall / len(examples), model.gmm.n_tx)
    layers = min(SHARED_LAYERS, model.gmm.n_rx, model.gmm.n_tx)
    rows = adjoint(vectors[:, :layers] * np.sqrt(np.maximum(values[:layers], 0)))
    return Belief(rows[None], max(float(values[layers:].sum()), 0) / layers, False, entry, rate)
