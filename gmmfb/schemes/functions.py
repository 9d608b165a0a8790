"""The adapter for a method that is a function: run it on whole tracks, and play its results."""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np

from common.errors import InvalidInputError
from common.types import Complex, Real
from gmmfb.channels.scene import Scene
from gmmfb.parts.checked import MOST_POWER
from gmmfb.schemes.case import Case, CaseContext, Feedback, Function
from gmmfb.schemes.scheme import Scheme
from gmmfb.terminal.timing import Timing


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


def feedback_of(case: Case, function: Function, multi_user: bool) -> Feedback:
    """Run a method, and check its precoders.

    Returns:
        Its feedback, with precoders (samples, subbands or 1, n_tx, rank), or for a multi-user
        method (slots, groups, terminals, n_tx, streams).
    """
    result = function(case)
    feedback = result if isinstance(result, Feedback) else Feedback(result)
    returned = np.asarray(feedback.precoders)
    samples, _, _, n_tx = case.bands.shape
    point = case._point

    expected: tuple[int, ...]
    if multi_user:
        expected = (samples // point.terminals, point.terminals, n_tx)
        is_fit = returned.ndim in (4, 5) and returned.shape[-4:-1] == expected
        precoders = returned.reshape(-1, *returned.shape[-4:]) if is_fit else None
    else:
        expected = (samples, n_tx)
        precoders = _per_band(case, returned)
    if precoders is None:
        raise InvalidInputError(
            f"method {point.method} returned shape {returned.shape}; return precoders "
            f"({', '.join(map(str, expected))}, rank)"
        )
    power = (np.abs(returned) ** 2).sum(axis=(-3, -2, -1) if multi_user else (-2, -1)).max()
    if not power <= MOST_POWER:  # Written so, it also refuses NaN.
        raise InvalidInputError(
            f"method {point.method} uses transmit power {power:.4g}; scale it to at most 1"
        )
    pilots = case.pilots_seen if feedback.pilots is None else feedback.pilots
    return replace(feedback, precoders=precoders, pilots=pilots)


def stated_costs(feedback: Feedback) -> dict[str, float | None]:
    """Return the costs that a function has stated, beside its bits."""
    names = ("pilots", "download_bytes", "encode_seconds")
    return {name: getattr(feedback, name) for name in names}


class _Result(NamedTuple):
    """What a function gave one terminal in one slot. It stands in for a report's body."""

    precoders: Complex
    bits: Real | None
    estimate: Complex | None


def _by_slot(case: Case, feedback: Feedback) -> dict[tuple[int, int], _Result]:
    """Sort a function's results by the numbers of their terminals and slots."""
    count = len(case.bands)
    bits: Any = [None] * count
    if feedback.bits is not None:
        is_by_band = np.size(feedback.bits) == count
        bits = np.ravel(feedback.bits) if is_by_band else np.full(count, np.mean(feedback.bits))
    estimates: Any = [None] * count
    if feedback.estimates is not None:
        estimates = np.reshape(feedback.estimates, case.bands.shape)
    keys = itertools.product(case._terminals.tolist(), range(case.grid.shape[1]))
    return dict(zip(keys, map(_Result, feedback.precoders, bits, estimates), strict=True))


class FunctionScheme(Scheme):
    """Runs a function on a scene's tracks, and then reports its results slot by slot.

    Near and far terminals are run at each one's own SNR.

    Attributes:
        costs: those that the function has stated.
    """

    def __init__(
        self,
        function: Function,
        context: CaseContext,
        scene: Scene,
        timing: Timing,
        settings_read: set[str],
    ) -> None:
        self._arguments = (), {}  # So it can travel without the training channels.
        whole = Case(context, scene, timing, settings_read)
        cases = [whole] if whole.own_snrs_db is None else [case for *_, case in whole.by_snr()]
        self._results: dict[tuple[int, int], _Result] = {}
        for case in reversed(cases):
            feedback = feedback_of(case, function, multi_user=False)
            self._results |= _by_slot(case, feedback)
        self.costs = stated_costs(feedback)
        self._has_estimates = all(one.estimate is not None for one in self._results.values())
        self._pilots = case._widest_pilots

        # For a scheduler, its gains come from the pilots that it has observed.
        self.observes = ("terminal", "slot")
        if context.training.point.in_loop and not self._has_estimates:
            has_few = self._pilots is not None and self._pilots.shape[1] < len(self._pilots)
            self.observes += ("pilots",) if has_few and not case._has_estimated else ("estimate",)

    def copy_for_terminal(self, snr_db: float) -> Self:
        """Return the scheme itself, which has no state."""
        return self

    def download_bytes(self) -> None:
        """Return None, since its arrays are results and no download."""

    def cell_pilots(self, slot: int) -> Complex | None:
        """Return the most pilots that the function has observed at once."""
        return None if self._pilots is None else self._pilots[None]

    def encode(self, channel: tuple[Any, ...]) -> _Result:
        """Look a terminal's result up."""
        return self._results[channel[:2]]

    def terminal_estimates(self, channels: Sequence[tuple[Any, ...]]) -> Complex | None:
        """Return the function's estimates, if it has given any."""
        if not self._has_estimates:
            return None
        return np.array([self.encode(channel).estimate for channel in channels])

    def stated_bits(self, body: _Result) -> float | None:
        """Return the bits that the function has stated."""
        return None if body.bits is None else float(body.bits)

    def decode(self, body: _Result) -> Complex:
        """Return the function's precoders."""
        return body.precoders
