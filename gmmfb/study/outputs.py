"""Run a method, and check what it returns."""

from dataclasses import replace

import numpy as np

from common.errors import InvalidInputError
from common.types import Complex
from gmmfb.study.case import Arrays, Case, Feedback
from gmmfb.study.registry import Method

_MOST_POWER = 1.001  # Leaves room for single precision.


def _per_band(case: Case, precoders: Complex) -> Complex | None:
    """Return one user's precoders as (samples, subbands or 1, n_tx, rank); None if they misfit."""
    samples, subbands, _, n_tx = case.bands.shape
    if precoders.ndim < 2 or precoders.shape[-2] != n_tx:
        return None
    leading_shape = precoders.shape[:-2]
    matrix_shape = precoders.shape[-2:]
    if leading_shape == ():
        return np.broadcast_to(precoders, (samples, 1, *matrix_shape))
    if leading_shape in ((samples,), (samples, 1)):
        return precoders.reshape(samples, 1, *matrix_shape)
    if leading_shape in ((samples * subbands,), (samples, subbands)):
        return precoders.reshape(samples, subbands, *matrix_shape)
    return None


def _per_group(expected_shape: tuple[int, ...], precoders: Complex) -> Complex | None:
    """Return joint precoders as (slots, groups, terminals, n_tx, streams); None if they misfit."""
    if precoders.ndim in (4, 5) and precoders.shape[-4:-1] == expected_shape:
        return precoders.reshape(-1, *precoders.shape[-4:])
    return None


def feedback_of(case: Case, method: Method) -> Feedback:
    """Run a method, and check its precoders.

    Returns:
        Its feedback, with precoders (samples, subbands or 1, n_tx, rank), or for a multi-user
        method (slots, groups, terminals, n_tx, streams).
    """
    result = method.function(case)
    feedback = result if isinstance(result, Feedback) else Feedback(result)
    returned = np.asarray(feedback.precoders)
    samples, _, _, n_tx = case.bands.shape

    expected_shape: tuple[int, ...]
    power_axes: tuple[int, ...]
    if method.multi_user:
        expected_shape = (samples // case.point.terminals, case.point.terminals, n_tx)
        precoders = _per_group(expected_shape, returned)
        power_axes = (-3, -2, -1)
    else:
        expected_shape = (samples, n_tx)
        precoders = _per_band(case, returned)
        power_axes = (-2, -1)
    if precoders is None:
        raise InvalidInputError(
            f"method {case.point.method} returned shape {returned.shape}; return precoders "
            f"({', '.join(map(str, expected_shape))}, rank)"
        )

    power = (np.abs(returned) ** 2).sum(axis=power_axes).max()
    if not power <= _MOST_POWER:  # Written so, it also refuses NaN.
        raise InvalidInputError(
            f"method {case.point.method} uses transmit power {power:.4g}; scale it to at most 1"
        )
    pilots = case.pilots_seen if feedback.pilots is None else feedback.pilots
    return replace(feedback, precoders=precoders, pilots=pilots)


def costs(feedback: Feedback) -> Arrays:
    """Return `mean_bits` and `pilots`, each as an array of one value, where they are known."""
    values = {}
    if feedback.bits is not None:
        values["mean_bits"] = np.array([np.mean(feedback.bits)])
    if feedback.pilots is not None:
        values["pilots"] = np.array([feedback.pilots], float)
    return values
