"""A proportional-fair scheduler. `docs/scheduling.md` says how its constants were chosen."""

from collections.abc import Mapping
from typing import Any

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

_LEAK = 0.8  # What an unknown part hears of others' streams, relative to one spread over all ports.
_LOAD = 0.35  # The streams per port that the inversion is regularised for.
_LOST = 0.1
_MEMORY, _FIRST_SHARE = 0.96, 0.1
_SEARCHED_SUBBANDS = 13


def alone(name: Any, belief: Belief, subbands: int) -> Schedule:
    """A slot for one terminal."""
    precoders = np.broadcast_to(belief.alone, (1, subbands, *belief.alone.shape[1:]))
    return Schedule([name], precoders, [precoders.shape[3]], [belief.alone_rate])


def _lost(belief: Belief, age: int) -> float:
    """The share of the known part that has faded. Slow terminals lose little, so it levels off."""
    return _LOST * (1 - 0.5**age) * belief.fades


def _shared(
    beliefs: list[Belief], lost: list[float], weights: Any, subbands: int, caution: float
) -> Schedule:
    """The best slot that the greedy search finds, with positions for names."""
    n_tx = beliefs[0].rows.shape[2]
    owners = np.repeat(np.arange(len(beliefs)), [one.rows.shape[1] for one in beliefs])
    rows = np.concatenate(
        [np.broadcast_to(one.rows, (subbands, *one.rows.shape[1:])) for one in beliefs], axis=1
    )
    energies, faded = (
        np.maximum(np.vecdot(rows, rows).real, 1e-12).astype(float),
        np.array(lost)[owners],
    )
    directions, gains = (
        (rows / np.sqrt(energies)[..., None]).astype(complex),
        energies * (1 - faded),
    )
    unknown = np.array([one.unknown for one in beliefs])[owners] + faded * energies.mean(axis=0)
    leaks = _LEAK * caution * unknown / n_tx
    loadings = max(_LOAD * n_tx, 1) * (1 + leaks) / gains
    few = evenly_spaced(subbands, min(subbands, _SEARCHED_SUBBANDS))
    searched = [np.ascontiguousarray(part[few]) for part in (directions, gains, loadings)]
    streams, rates = choose_streams(
        searched[0], searched[1], searched[2], leaks, owners, weights[owners]
    )
    chosen = directions[:, streams]
    beams = np.linalg.solve(
        chosen @ adjoint(chosen) + loadings[:, streams, None] * np.eye(len(streams)), chosen
    )
    beams[..., 0] += ~beams.any(axis=-1)
    beams = (
        adjoint(beams / np.linalg.norm(beams, axis=-1, keepdims=True)) / max(len(streams), 1) ** 0.5
    )
    served, layers = np.unique(owners[streams], return_counts=True)
    precoders = np.zeros((len(served), subbands, n_tx, layers.max(initial=1)), complex)
    for at, terminal in enumerate(served):
        precoders[at, ..., : layers[at]] = beams[..., owners[streams] == terminal]
    expected = np.bincount(owners[streams], rates)[served]
    return Schedule(served.tolist(), precoders, layers.tolist(), expected.tolist())


class FairShares:
    """Proportional fairness over beliefs of any origin.

    Attributes:
        averages: each terminal's recent expected rate. One without a belief keeps falling.
    """

    def __init__(self, subbands: int, caution: float = 1.0) -> None:
        if not 0 < caution < np.inf:
            raise InvalidInputError(f"caution is {caution}; give a positive factor, such as 1")
        self.subbands, self.caution = subbands, caution
        self.averages: dict[Any, float] = {}

    @single_threaded_blas()
    def serve(self, beliefs: Mapping[Any, Belief], ages: Mapping[Any, int]) -> Schedule:
        """One slot: the best group, or one terminal alone where that is better."""
        names, own = list(beliefs), list(beliefs.values())
        lost = [_lost(beliefs[name], ages[name]) for name in names]
        for name, belief in beliefs.items():
            self.averages.setdefault(name, _FIRST_SHARE * belief.alone_rate)
        weights = 1 / np.maximum([self.averages[name] for name in names], 1e-9)
        best = int(np.argmax(weights * [one.alone_rate for one in own]))
        slot = _shared(own, lost, weights, self.subbands, self.caution)
        if (
            len(slot.terminals) < 2
            or weights[slot.terminals] @ slot.expected_rates <= weights[best] * own[best].alone_rate
        ):
            slot = alone(best, own[best], self.subbands)
        rates = {
            names[at]: rate for at, rate in zip(slot.terminals, slot.expected_rates, strict=True)
        }
        for name, average in self.averages.items():
            self.averages[name] = _MEMORY * average + (1 - _MEMORY) * rates.get(name, 0)
        return Schedule(list(rates), slot.precoders, slot.layers, slot.expected_rates)


class Scheduler(FairShares):
    """Chooses each slot's terminals, layers and precoders from the reports of one model.

    Args:
        caution: a factor on the interference that a report's error is expected to cause. Higher
            values serve fewer terminals at once.
    """

    def __init__(self, model: FeedbackModel, caution: float = 1.0) -> None:
        super().__init__(model.description.subbands, caution)
        self.model = model

    def next_slot(self, reports: Mapping[Any, Report]) -> Schedule:
        """Serve one slot, given each terminal's last report under any name."""
        if not reports:
            return Schedule(
                [], np.zeros((0, self.subbands, self.model.gmm.n_tx, 1), complex), [], []
            )
        for one in reports.values():
            if one.age < 0 or not 0 <= (one.gain or 0) < 2**GAIN_BITS:
                raise InvalidInputError(
                    f"{one} is out of range; give an age from 0 and a gain from 0 to 31"
                )
        beliefs = {
            name: belief_from_report(self.model, one.body, one.snr_db, one.gain)
            for name, one in reports.items()
        }
        return self.serve(beliefs, {name: one.age for name, one in reports.items()})
