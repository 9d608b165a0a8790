"""Run a method, and check what it returns."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from common.channels.path_loss import terminal_powers
from common.errors import InvalidInputError
from common.types import Complex, Integers, Real
from gmmfb.study.case import MOST_POWER, Case, Feedback, Sent
from gmmfb.study.kept import Arrays
from gmmfb.study.registry import Method

SNR_PERCENTILES = {"snr_db_p5": 5, "snr_db_p50": 50, "snr_db_p95": 95}
"""The names of the percentiles of the terminals' own SNRs."""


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


def _checked(case: Case, result: Complex | Feedback, multi_user: bool) -> Feedback:
    feedback = result if isinstance(result, Feedback) else Feedback(result)
    returned = np.asarray(feedback.precoders)
    samples, _, _, n_tx = case.bands.shape

    expected_shape: tuple[int, ...]
    power_axes: tuple[int, ...]
    if multi_user:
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
    if not power <= MOST_POWER:  # Written so, it also refuses NaN.
        raise InvalidInputError(
            f"method {case.point.method} uses transmit power {power:.4g}; scale it to at most 1"
        )
    pilots = case.pilots_seen if feedback.pilots is None else feedback.pilots
    return replace(feedback, precoders=precoders, pilots=pilots)


def _joined(parts: list[Feedback], samples: list[Integers]) -> Feedback:
    """Join the feedback of groups into that of all. `samples` says whose each group's is."""
    order = np.argsort(np.concatenate(samples))

    def in_order(by_part: list[Any]) -> Any:
        """Join one value for each sample, if every part has them."""
        if any(values is None for values in by_part):
            return None
        return np.concatenate(by_part)[order]

    subbands, _, rank = np.max([part.precoders.shape[1:] for part in parts], axis=0)
    precoders = []
    bits = []
    for part in parts:
        count, _, n_tx, part_rank = part.precoders.shape
        on_all_subbands = np.broadcast_to(part.precoders, (count, subbands, n_tx, part_rank))
        precoders.append(np.pad(on_all_subbands, ((0, 0), (0, 0), (0, 0), (0, rank - part_rank))))
        bits.append(None if part.bits is None else np.broadcast_to(part.bits, count))

    sent = None
    if reports := [part.sent for part in parts if part.sent]:
        bodies = [body for part in reports for body in part.bodies]
        sent = Sent(
            model=reports[0].model,
            bodies=[bodies[sample] for sample in order],
            gains=in_order([part.gains for part in reports]),
            snrs_db=in_order([part.snrs_db for part in reports]),
        )
    estimates = in_order([part.estimates for part in parts])
    seconds = [part.encode_seconds for part in parts if part.encode_seconds is not None]
    return replace(
        parts[0],
        precoders=in_order(precoders),
        bits=in_order(bits),
        estimates=estimates,
        sent=sent,
        encode_seconds=float(np.mean(seconds)) if seconds else None,
    )


def single_user_feedback(case: Case, function: Callable[[Case], Complex | Feedback]) -> Feedback:
    """Run a single-user method, for near and far terminals at each one's own SNR.

    Returns:
        Its feedback, with precoders (samples, subbands or 1, n_tx, rank).
    """
    if case.own_snrs_db is None:
        return _checked(case, function(case), multi_user=False)
    sample_numbers = np.arange(len(case.bands)).reshape(case.grid.shape[:2])
    parts = []
    samples = []
    for terminals, factor, part in case.by_snr():
        feedback = single_user_feedback(part, function)
        if feedback.estimates is not None:
            estimates = np.reshape(feedback.estimates, part.bands.shape) / factor
            feedback = replace(feedback, estimates=estimates)
        parts.append(feedback)
        samples.append(sample_numbers[terminals].ravel())
    case.pilots_seen = parts[0].pilots
    return _joined(parts, samples)


def feedback_of(case: Case, method: Method) -> Feedback:
    """Run a method, and check its precoders.

    Returns:
        Its feedback, with precoders (samples, subbands or 1, n_tx, rank), or for a multi-user
        method (slots, groups, terminals, n_tx, streams).
    """
    if method.multi_user:
        return _checked(case, method.function(case), multi_user=True)
    return single_user_feedback(case, method.function)


def mean_per_slot(case: Case, bits: float | Real) -> float:
    """Return the bits that a terminal sends in a slot, given those of one or of each band's report.

    Lost reports count, and those of the warm-up only if they are still in use after it.
    """
    point = case.point
    if np.size(bits) != len(case.bands):
        return float(np.mean(bits)) / point.report_period
    first_slot = point.warm_up - point.warm_up % point.report_period
    by_slot = np.reshape(bits, case.grid.shape[:2])[:, first_slot:]
    return float(by_slot[case.timing.sends[:, first_slot:]].mean()) / point.report_period


def costs(case: Case, feedback: Feedback) -> Arrays:
    """Return the costs that are known and the terminals' SNRs, each as an array of one value."""
    values = {
        "mean_bits": None if feedback.bits is None else mean_per_slot(case, feedback.bits),
        "pilots": feedback.pilots,
        "download_bytes": feedback.download_bytes,
        "encode_seconds": feedback.encode_seconds,
    }
    if not case.eigenvectors:
        snrs_db = case.point.snr_db + 10 * np.log10(terminal_powers(case.grid))
        values |= {name: np.percentile(snrs_db, share) for name, share in SNR_PERCENTILES.items()}
    return {name: np.array([value], float) for name, value in values.items() if value is not None}
