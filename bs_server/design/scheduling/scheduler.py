"""A proportional-fair scheduler. `docs/scheduling.md` says how its constants were chosen."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from bs_server.design.model import FeedbackModel
from bs_server.design.scheduling.beliefs import Belief, belief_from_report
from bs_server.design.scheduling.greedy import choose_streams
from bs_server.design.scheduling.reports import Report, Schedule
from common.channels.grids import evenly_spaced
from common.errors import InvalidInputError
from common.mimo.hermitian import adjoint
from common.parallel import single_threaded_blas
from common.protocol.index import GAIN_BITS
from common.types import Complex, Integers, Real

_LEAK = 0.8  # What an unknown part hears of others' streams, relative to one spread over all ports.
_LOAD = 0.35  # The streams per port that the inversion is regularised for.
_MOST_FADED = 0.1  # The share of an old report's energy that is treated as error.
_SEARCHED_SUBBANDS = 13  # A wider band is searched on so many, evenly spaced.
_MEMORY = 0.96  # Of a terminal's average rate, from slot to slot: about 25 slots count.
_FIRST_SHARE = 0.1  # A new terminal's average starts at this share of its rate alone.


def alone(name: Any, belief: Belief, subbands: int) -> Schedule:
    """Give a slot to one terminal."""
    precoders = np.broadcast_to(belief.alone, (1, subbands, *belief.alone.shape[1:]))
    return Schedule([name], precoders, [precoders.shape[3]], [belief.alone_rate])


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


def _candidates(beliefs: list[Belief], faded: Real, subbands: int, caution: float) -> _Candidates:
    owners = np.repeat(np.arange(len(beliefs)), [belief.rows.shape[1] for belief in beliefs])
    # (subbands, candidates, n_tx). An index has one row for the whole band.
    rows = np.concatenate(
        [np.broadcast_to(belief.rows, (subbands, *belief.rows.shape[1:])) for belief in beliefs],
        axis=1,
    )
    n_tx = rows.shape[2]
    energies = np.maximum(np.vecdot(rows, rows).real, 1e-12).astype(float)
    directions = (rows / np.sqrt(energies)[..., None]).astype(complex)

    # Age moves energy from the known part to the unknown one, which cannot be nulled.
    gains = energies * (1 - faded[owners])
    unknown = np.array([belief.unknown for belief in beliefs])[owners]
    unknown = unknown + faded[owners] * energies.mean(axis=0)
    leaks = _LEAK * caution * unknown / n_tx
    # As for an MMSE precoder: the streams, times noise and leakage over the signal.
    loadings = max(_LOAD * n_tx, 1) * (1 + leaks) / gains
    return _Candidates(directions, gains, loadings, leaks, owners)


def _inverted(directions: Complex, loadings: Real) -> Complex:
    """Return regularised inversion's beams (subbands, n_tx, streams), at equal powers of sum 1."""
    streams = directions.shape[1]
    gram = directions @ adjoint(directions) + loadings[..., None] * np.eye(streams)
    rows = np.linalg.solve(gram, directions)
    # A layer that is zero in some subband gets the first antenna there.
    rows[..., 0] += np.where(rows.any(axis=-1), 0, 1)
    return adjoint(rows / np.linalg.norm(rows, axis=-1, keepdims=True)) / max(streams, 1) ** 0.5


def _shared(candidates: _Candidates, weights: Real) -> Schedule:
    """Return the best shared slot that the greedy search finds. Terminals are named by position."""
    directions, gains, loadings, leaks, owners = candidates
    subbands, _, n_tx = directions.shape
    searched = evenly_spaced(subbands, min(subbands, _SEARCHED_SUBBANDS))
    streams, rates = choose_streams(
        np.ascontiguousarray(directions[searched]),
        np.ascontiguousarray(gains[searched]),
        np.ascontiguousarray(loadings[searched]),
        leaks,
        owners,
        weights[owners],
    )
    beams = _inverted(directions[:, streams], loadings[:, streams])

    # Sort the streams by terminal.
    served, layers = np.unique(owners[streams], return_counts=True)
    precoders = np.zeros((len(served), subbands, n_tx, layers.max(initial=1)), complex)
    for place, terminal in enumerate(served):
        precoders[place, ..., : layers[place]] = beams[..., owners[streams] == terminal]
    expected_rates = np.bincount(owners[streams], rates)[served]
    return Schedule(served.tolist(), precoders, layers.tolist(), expected_rates.tolist())


class FairShares:
    """Proportional fairness over beliefs of any origin.

    Args:
        subbands: of the precoders.
        caution: a factor on the interference that a report's error is expected to cause.

    Attributes:
        averages: each terminal's recent expected rate. One without a belief keeps falling.
    """

    def __init__(self, subbands: int, caution: float = 1.0) -> None:
        if not 0 < caution < np.inf:
            raise InvalidInputError(f"caution is {caution}; give a positive factor, such as 1")
        self.subbands = subbands
        self.caution = caution
        self.averages: dict[Any, float] = {}

    @single_threaded_blas()
    def serve(self, beliefs: Mapping[Any, Belief], ages: Mapping[Any, int]) -> Schedule:
        """Serve one slot: the best group, or one terminal alone where that is better.

        Args:
            beliefs: what is known of each terminal's channel, under any names.
            ages: how many slots old each terminal's report is.

        Returns:
            The slot, with the terminals under those names.
        """
        names = list(beliefs)
        in_order = list(beliefs.values())
        # A terminal's rate counts the more, the less it has had lately.
        for name, belief in beliefs.items():
            self.averages.setdefault(name, _FIRST_SHARE * belief.alone_rate)
        weights = 1 / np.maximum([self.averages[name] for name in names], 1e-9)

        faded = np.array([_faded_share(beliefs[name], ages[name]) for name in names])
        slot = _shared(_candidates(in_order, faded, self.subbands, self.caution), weights)
        merits_alone = weights * [belief.alone_rate for belief in in_order]
        best = int(np.argmax(merits_alone))
        if (
            len(slot.terminals) < 2
            or weights[slot.terminals] @ slot.expected_rates <= merits_alone[best]
        ):
            slot = alone(best, in_order[best], self.subbands)

        served = [names[position] for position in slot.terminals]
        rates = dict(zip(served, slot.expected_rates, strict=True))
        for name, average in self.averages.items():
            self.averages[name] = _MEMORY * average + (1 - _MEMORY) * rates.get(name, 0)
        return Schedule(served, slot.precoders, slot.layers, slot.expected_rates)


class Scheduler(FairShares):
    """Chooses each slot's terminals, layers and precoders from the reports of one model.

    It is proportionally fair, so keep one scheduler for a cell and call it for every slot.

    Args:
        model: the one that the terminals encoded with.
        caution: a factor on the interference that a report's error is expected to cause. Higher
            values serve fewer terminals at once.

    Example:
        >>> import numpy as np
        >>> from bs_server import Report, Scheduler, fit
        >>> from common import generate_channels
        >>> cell = generate_channels(500, np.random.default_rng(0), array=(8, 1), n_rx=2)
        >>> scheduler = Scheduler(fit(cell.uplink, bits=3, snr_db=10))
        >>> slot = scheduler.next_slot({"north": Report(1, snr_db=10), "south": Report(5, 10)})
        >>> float(np.sum(np.abs(slot.precoders) ** 2).round(3))
        1.0
    """

    def __init__(self, model: FeedbackModel, caution: float = 1.0) -> None:
        super().__init__(model.description.subbands, caution)
        self.model = model

    def next_slot(self, reports: Mapping[Any, Report]) -> Schedule:
        """Serve one slot.

        Args:
            reports: each terminal's last report, under any name.

        Returns:
            Who is served, under those names, and with which precoders.
        """
        if not reports:
            no_precoders = np.zeros((0, self.subbands, self.model.gmm.n_tx, 1), complex)
            return Schedule([], no_precoders, [], [])
        for report in reports.values():
            if report.age < 0 or not 0 <= (report.gain or 0) < 2**GAIN_BITS:
                raise InvalidInputError(
                    f"{report} is out of range; give an age of 0 or more, and a gain from 0 to 31"
                )
        beliefs = {
            name: belief_from_report(self.model, report.body, report.snr_db, report.gain)
            for name, report in reports.items()
        }
        return self.serve(beliefs, {name: report.age for name, report in reports.items()})
