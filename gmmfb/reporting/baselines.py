"""Which row each row is compared with."""

import itertools
import math
from collections.abc import Collection
from dataclasses import dataclass
from typing import NamedTuple

from common.errors import InvalidInputError, unknown_name
from gmmfb.config.settings import Point, settings_of
from gmmfb.experiments.kinds import experiment_of
from gmmfb.experiments.metrics import METRICS, by_terminal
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
_ROUNDING = 1e-9
_NEAR_BITS = 0.1  # A row of NR whose bits differ by at most this share counts as of equal size.


class SgcsGain(NamedTuple):
    """A row's SGCS over that of eType II, less 1, within one of the `PAYLOAD_RANGES`."""

    share: float
    payload_range: str
    over: Outcome


@dataclass(frozen=True, eq=False)
class TimeSharing(Outcome):
    """What NR gives if it uses two of its rows in turns: the straight line between them.

    Attributes:
        rows: the smaller and the larger one.
    """

    rows: tuple[Outcome, ...] = ()

    @classmethod
    def at(cls, bits: float, smaller: Outcome, larger: Outcome) -> "TimeSharing":
        """Mix two rows so that they send so many bits a slot."""
        share = (bits - _bits(smaller)) / (_bits(larger) - _bits(smaller))
        values = {}
        for name in smaller.values.keys() & larger.values.keys():
            pair = [row.values[name] for row in (smaller, larger)]
            if pair[0].shape[2:] != pair[1].shape[2:]:  # Other periods score other slots.
                pair = list(map(by_terminal, pair))
            if pair[0].shape == pair[1].shape:
                values[name] = (1 - share) * pair[0] + share * pair[1]
        return cls(smaller.sweep, smaller.point, values, rows=(smaller, larger))

    def name(self, without: Collection[str] = ()) -> str:
        """Name both rows."""
        return " to ".join(row.name(without) for row in self.rows)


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


def _bits(outcome: Outcome) -> float:
    return outcome.figures["mean_bits"] or 0


def _allowed_pilots(outcome: Outcome) -> float:
    """Return what a rival may have in a slot. A row that needs no pilots sets no limit."""
    return outcome.point.pilot_budget or outcome.figures["pilots_per_slot"] or math.inf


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
            default each outcome meets what NR gives with the same bits and no more pilots, or
            without NR the first method.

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
        """Return an outcome's baseline, or None if NR has no row that is near enough."""
        if not self.is_nr_best:
            shared = tuple(settings_of("all", "optional", "loop", "time", "network"))
            alike = (one for one in self._named if _agree(one.point, outcome.point, shared))
            return next(alike, self._named[0])  # A single row that was named serves for all.

        def best(rows: list[Outcome]) -> Outcome | None:
            return max(rows, key=lambda one: (_merit(one), one is outcome), default=None)

        most_pilots = _allowed_pilots(outcome) + _ROUNDING
        rivals = self.rivals(outcome)
        rivals = [one for one in rivals if (one.figures["pilots_per_slot"] or 0) <= most_pilots]
        if outcome.figures["mean_bits"] is None:  # A bound has no bits, so any rival will do.
            return best(rivals)
        budget = outcome.point.budget
        if budget and (same := [one for one in rivals if one.point.budget == budget]):
            return best(same)

        bits = _bits(outcome)
        smaller = [one for one in rivals if _bits(one) <= bits + _ROUNDING]
        larger = [one for one in rivals if one not in smaller]
        if not (smaller and larger):
            is_near = any(abs(_bits(one) - bits) <= _NEAR_BITS * bits for one in rivals)
            return best(smaller or [min(larger, key=_bits)]) if is_near else None
        below = [one for one in smaller if _bits(one) < bits - _ROUNDING]
        lines = [TimeSharing.at(bits, *pair) for pair in itertools.product(below, larger)]
        return best([*smaller, *lines])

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
