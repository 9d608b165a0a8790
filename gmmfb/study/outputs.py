"""Run a method, and check what it returns."""

from dataclasses import replace

import numpy as np

from common.errors import InvalidInputError
from common.types import Complex
from gmmfb.study.case import Arrays, Case, Feedback
from gmmfb.study.registry import Method


def _per_band(case: Case, precoders: Complex) -> Complex | None:
    samples, subbands = case.bands.shape[:2]
    shapes = {(): (1, 1), (samples * subbands,): (samples, subbands), (samples,): (samples, 1)}
    shapes |= {(samples, 1): (samples, 1), (samples, subbands): (samples, subbands)}
    if (lead := shapes.get(precoders.shape[:-2])) is None:
        return None
    return np.broadcast_to(
        precoders.reshape(*lead, *precoders.shape[-2:]), (samples, lead[1], *precoders.shape[-2:])
    )


def feedback_of(case: Case, method: Method) -> Feedback:
    """With precoders (samples, subbands or 1, n_tx, rank), or (slots, groups, terminals, ...)."""
    result = method.function(case)
    feedback = result if isinstance(result, Feedback) else Feedback(result)
    given, (samples, *_, n_tx), count = (
        np.asarray(feedback.precoders),
        case.bands.shape,
        case.point.terminals,
    )
    lead = (samples // count, count, n_tx) if method.multi_user else (samples, n_tx)
    precoders = None
    if method.multi_user and given.ndim in (4, 5) and given.shape[-4:-1] == lead:
        precoders = given.reshape(-1, *given.shape[-4:])
    elif not method.multi_user and given.shape[-2:-1] == (n_tx,):
        precoders = _per_band(case, given)
    if precoders is None:
        raise InvalidInputError(
            f"method {case.point.method} returned shape {given.shape}; return precoders "
            f"({', '.join(map(str, lead))}, rank)"
        )
    power = (np.abs(given) ** 2).sum(axis=(-3, -2, -1) if method.multi_user else (-2, -1)).max()
    if not power <= 1.001:
        raise InvalidInputError(
            f"method {case.point.method} uses transmit power {power:.4g}; scale it to at most 1"
        )
    pilots = case.pilots_seen if feedback.pilots is None else feedback.pilots
    return replace(feedback, precoders=precoders, pilots=pilots)


def costs(feedback: Feedback) -> Arrays:
    """The mean bits and the pilots, where they are known."""
    known = {"mean_bits": feedback.bits, "pilots": feedback.pilots}
    return {
        name: np.mean(value, keepdims=True).ravel()
        for name, value in known.items()
        if value is not None
    }
