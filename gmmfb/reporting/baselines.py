"""Which row each row is compared with."""

import math
from typing import NamedTuple

from common.errors import InvalidInputError, unknown_name
from gmmfb.config.settings import Point, settings_of
from gmmfb.experiments.kinds import experiment_of
from gmmfb.experiments.metrics import METRICS
from gmmfb.experiments.outcome import Outcome
from gmmfb.schemes.catalogue import find_method

CONDITIONS = (
    *("snr_db", "terminals", "link", "predict", "report_loss", "warm_up", "estimator"),
    *settings_of("loop", "network"),
)
"""What a method has to put up with. All other settings are its own choices."""
PAYLOAD_RANGES = {"up to 80": (0, 80), "100 to 140": (100, 140), "230 or more": (230, math.inf)}
"""The sizes of a report, in bits, at which TR 38.843 gives its gains in SGCS."""
_SAME_REPORT = ("report_period", "max_rank")
_SAME_BITS = 1e-9


class SgcsGain(NamedTuple):
    """A row's SGCS over that of eType II, less 1, within one of the `PAYLOAD_RANGES`."""

    share: float
    payload_range: str
    over: Outcome


def is_nr(method: str) -> bool:
    """Tell whether a method is one of NR's codebooks, or the best of them."""
    return method.startswith("nr-") and find_method(method).is_built_in


def _is_etype2(outcome: Outcome) -> bool:
    method = (outcome.chosen or outcome.point).method
    return is_nr(method) and method.startswith("nr-etype2")


def _knows_the_channel(outcome: Outcome) -> bool:
    return "h" in outcome.point.method.split("-") and find_method(outcome.point.method).is_built_in


def _agree(one: Point, other: Point, settings: tuple[str, ...]) -> bool:
    """Tell whether two rows have the same value of each setting that both use."""
    pairs = ((getattr(one, key), getattr(other, key)) for key in settings)
    return all(ours is None or theirs is None or ours == theirs for ours, theirs in pairs)


def _allowed_bits(outcome: Outcome) -> float:
    """Return what a rival may send in a slot. A bound has no bits, so any rival will do."""
    bits = outcome.figures["mean_bits"]
    return math.inf if bits is None else max(bits, outcome.point.budget or 0)


def _merit(outcome: Outcome) -> float:
    """Return the first of the sweep's metrics of which more is better."""
    usual = experiment_of(outcome.point).usual_metrics(outcome.point.link)
    measured = (one for one in (*(outcome.sweep.metric or ()), *usual) if one in outcome.metrics)
    return outcome.metrics[next(one for one in measured if not METRICS[one].is_cost)][0]


def _payload_range(outcome: Outcome) -> str | None:
    bits = round(outcome.payload_bits or 0)
    fitting = (name for name, (least, most) in PAYLOAD_RANGES.items() if least <= bits <= most)
    return next(fitting, None) if bits else None


class Baselines:
    """Finds what to compare each outcome with.

    Args:
        outcomes: all of one sweep.
        name: of an outcome or a method, which is then the baseline at each operating point. By
            default each outcome meets NR's best of no more bits, or without NR the first method.

    Attributes:
        is_nr_best: each outcome meets NR's best.
    """

    def __init__(self, outcomes: list[Outcome], name: str | None) -> None:
        self._of_nr = [outcome for outcome in outcomes if is_nr(outcome.point.method)]
        self.is_nr_best = name is None and bool(self._of_nr)
        name = name or outcomes[0].sweep.methods[0]
        self._named = [one for one in outcomes if name == one.point.method or one.is_called(name)]
        if not self._named:
            names = [outcome.name() for outcome in outcomes]
            raise InvalidInputError(unknown_name("baseline", name, names))

    def rivals(self, outcome: Outcome) -> list[Outcome]:
        """Return NR's rows under an outcome's conditions, of any size."""
        alike = [one for one in self._of_nr if _agree(one.point, outcome.point, CONDITIONS)]
        # Knowing the true channel is an advantage, so rows that do not meet their like.
        from_pilots = [one for one in alike if not _knows_the_channel(one)]
        return alike if _knows_the_channel(outcome) else from_pilots or alike

    def of(self, outcome: Outcome) -> Outcome | None:
        """Return an outcome's baseline, or None if all of NR's rows send more bits than it."""
        if not self.is_nr_best:
            shared = tuple(settings_of("all", "optional", "loop", "time", "network"))
            alike = (one for one in self._named if _agree(one.point, outcome.point, shared))
            return next(alike, self._named[0])  # A single row that was named serves for all.
        most = _allowed_bits(outcome) + _SAME_BITS
        within = [one for one in self.rivals(outcome) if (one.figures["mean_bits"] or 0) <= most]
        return max(within, key=lambda one: (_merit(one), one is outcome), default=None)

    def sgcs_gain(self, outcome: Outcome) -> SgcsGain | None:
        """Compare with the best eType II in the same range of payload, rank and period."""
        payload_range = _payload_range(outcome)
        if payload_range is None or "sgcs" not in outcome.metrics or _is_etype2(outcome):
            return None

        def sgcs(one: Outcome) -> float:
            return one.metrics["sgcs"][0]

        rivals = [
            one
            for one in filter(_is_etype2, self.rivals(outcome))
            if _payload_range(one) == payload_range
            and _agree(one.chosen or one.point, outcome.chosen or outcome.point, _SAME_REPORT)
        ]
        if not rivals:
            return None
        best = max(rivals, key=sgcs)
        return SgcsGain(sgcs(outcome) / sgcs(best) - 1, payload_range, best)
