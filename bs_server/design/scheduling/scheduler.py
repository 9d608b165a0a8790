"""A proportional-fair scheduler. `docs/scheduling.md` says how its constants were chosen."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from bs_server.design.model import FeedbackModel
from bs_server.design.scheduling.beliefs import Belief, belief_from_report
from bs_server.design.scheduling.greedy import choose_streams
from bs_server.design.scheduling.outer_loop import OuterLoop
from bs_server.design.scheduling.reports import Report, Schedule
from common.channels.grids import evenly_spaced
from common.errors import InvalidInputError
from common.link.coding import APPROXIMATIONS, choose_mcs, smooth_throughput
from common.link.mcs import EFFICIENCIES, TARGET_ERRORS
from common.link.names import Link
from common.mimo.hermitian import adjoint
from common.parallel import single_threaded_blas
from common.types import Complex, Integers, Real

# What an unknown part hears of others' streams, relative to one spread over all ports. Under NR's
# link the outer loop takes most of that over, and a larger value only keeps terminals from sharing.
_LEAKS = {"shannon": 0.8, "nr": 0.15}
_LOAD = 0.35  # The streams per port that the inversion is regularised for.
_MOST_FADED = 0.1  # The share of an old report's energy that is treated as error.
_SEARCHED_SUBBANDS = 13  # A wider band is searched on so many, evenly spaced.
_LEAST_ALONE_RATE = 0.8 * EFFICIENCIES[0]  # In bit/s/Hz, under NR's link.
_MEMORY = 0.96  # Of a terminal's average rate, from slot to slot: about 25 slots count.
_FIRST_SHARE = 0.1  # A new terminal's average starts at this share of its rate alone.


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


def _candidates(beliefs: list[Belief], faded: Real, subbands: int, leak: float) -> _Candidates:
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
    leaks = leak * unknown / n_tx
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


def _expected_sinrs(candidates: _Candidates, streams: Integers, beams: Complex) -> Real:
    """Return the chosen streams' SINRs, (subbands, streams), as the search reckons them."""
    owners = candidates.owners[streams]
    is_other = owners[:, None] != owners
    heard = (
        candidates.gains[:, streams, None] * np.abs(candidates.directions[:, streams] @ beams) ** 2
    )
    leaked = candidates.leaks[streams] * is_other.sum(axis=1) / max(len(streams), 1)
    return np.einsum("sii->si", heard) / (1 + np.where(is_other, heard, 0).sum(axis=2) + leaked)


def _shared(
    candidates: _Candidates, weights: Real, factors: Real, link: Link
) -> tuple[Schedule, list[Real]]:
    """Find the best shared slot by the greedy search. Terminals are named by position.

    Args:
        candidates: the layers to choose from.
        weights: (terminals,): what each terminal's rate counts.
        factors: (terminals,): the outer loop's, on each terminal's SINRs.
        link: `shannon` or `nr`.

    Returns:
        The slot, and each served terminal's expected SINRs, (subbands, layers).
    """
    directions, gains, loadings, leaks, owners = candidates
    subbands, _, n_tx = directions.shape
    searched = evenly_spaced(subbands, min(subbands, _SEARCHED_SUBBANDS))
    gap, most, least = APPROXIMATIONS[link]
    streams, rates = choose_streams(
        np.ascontiguousarray(directions[searched]),
        np.ascontiguousarray(gains[searched]),
        np.ascontiguousarray(loadings[searched]),
        leaks,
        owners,
        weights[owners],
        factors[owners] / gap,
        most,
        least,
    )
    beams = _inverted(directions[:, streams], loadings[:, streams])
    sinrs = _expected_sinrs(candidates, streams, beams)

    # Sort the streams by terminal.
    served, layers = np.unique(owners[streams], return_counts=True)
    precoders = np.zeros((len(served), subbands, n_tx, layers.max(initial=1)), complex)
    for place, terminal in enumerate(served):
        precoders[place, ..., : layers[place]] = beams[..., owners[streams] == terminal]
    expected_rates = np.bincount(owners[streams], rates)[served]
    slot = Schedule(served.tolist(), precoders, layers.tolist(), expected_rates.tolist())
    return slot, [factors[terminal] * sinrs[:, owners[streams] == terminal] for terminal in served]


class FairShares:
    """Proportional fairness over beliefs of any origin, with link adaptation under NR's link.

    Args:
        subbands: of the precoders.
        caution: a factor on the interference that a report's error is expected to cause.
        link: `shannon` or `nr`.

    Attributes:
        averages: each terminal's recent expected rate. One without a belief keeps falling.
        outer_loop: the corrections that acknowledgements have taught.
    """

    def __init__(self, subbands: int, caution: float = 1.0, link: Link = "shannon") -> None:
        if not 0 < caution < np.inf:
            raise InvalidInputError(f"caution is {caution}; give a positive factor, such as 1")
        self.subbands = subbands
        self.caution = caution
        self.link = link
        self.averages: dict[Any, float] = {}
        self.outer_loop = OuterLoop()

    def _rate_alone(self, name: Any, belief: Belief) -> float:
        if self.link == "shannon":
            return belief.alone.rate
        sinrs = belief.alone.sinrs * self.outer_loop.factor(name, is_alone=True)
        rate = float(smooth_throughput(sinrs, sinrs.shape[1]))
        # A terminal that would lose most blocks even at the lowest MCS is out of coverage.
        return rate if rate > _LEAST_ALONE_RATE else 0.0

    def _adapted(self, slot: Schedule, sinrs: list[Real]) -> Schedule:
        """Give each served terminal the MCS that its expected SINRs allow."""
        if self.link == "shannon":
            return slot
        self.outer_loop.note_slot(slot.terminals)
        mcs = [int(choose_mcs(of_terminal, of_terminal.shape[1])) for of_terminal in sinrs]
        rates = (1 - TARGET_ERRORS) * EFFICIENCIES[mcs] * slot.layers
        return replace(slot, mcs=mcs, expected_rates=rates.tolist())

    def _nobody(self, n_tx: int) -> Schedule:
        return self._adapted(
            Schedule([], np.zeros((0, self.subbands, n_tx, 1), complex), [], []), []
        )

    def serve_alone(self, name: Any, belief: Belief) -> Schedule:
        """Give a slot to one terminal, whatever the others have had.

        Args:
            name: the terminal's.
            belief: what is known of its channel.

        Returns:
            The slot. Under NR's link it is empty if the terminal is out of coverage.
        """
        _, n_tx, rank = belief.alone.precoders.shape
        if self.link == "nr" and not self._rate_alone(name, belief):
            return self._nobody(n_tx)
        precoders = np.broadcast_to(belief.alone.precoders, (1, self.subbands, n_tx, rank))
        slot = Schedule([name], precoders, [rank], [belief.alone.rate])
        return self._adapted(
            slot, [belief.alone.sinrs * self.outer_loop.factor(name, is_alone=True)]
        )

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
        # A terminal's rate counts the more, the less it has had lately.
        for name, belief in beliefs.items():
            self.averages.setdefault(name, _FIRST_SHARE * belief.alone.rate)
        weights = 1 / np.maximum([self.averages[name] for name in names], 1e-9)

        faded = np.array([_faded_share(beliefs[name], ages[name]) for name in names])
        leak = _LEAKS[self.link] * self.caution
        candidates = _candidates(list(beliefs.values()), faded, self.subbands, leak)
        factors = np.ones(len(names))
        if self.link == "nr":
            factors = np.array([self.outer_loop.factor(name, is_alone=False) for name in names])
        group, sinrs = _shared(candidates, weights, factors, self.link)
        merits_alone = weights * [self._rate_alone(name, beliefs[name]) for name in names]
        if (
            len(group.terminals) > 1
            and weights[group.terminals] @ group.expected_rates > merits_alone.max()
        ):
            slot = self._adapted(
                replace(group, terminals=[names[place] for place in group.terminals]), sinrs
            )
        else:
            best = names[np.argmax(merits_alone)]
            slot = self.serve_alone(best, beliefs[best])

        rates = dict(zip(slot.terminals, slot.expected_rates, strict=True))
        for name, average in self.averages.items():
            self.averages[name] = _MEMORY * average + (1 - _MEMORY) * rates.get(name, 0)
        return slot


class Scheduler(FairShares):
    """Chooses each slot's terminals, layers and precoders from the reports of one model.

    It is proportionally fair, so keep one scheduler for a cell and call it for every slot. On a
    model for the `nr` link it also chooses each terminal's modulation and coding scheme (MCS).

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
        super().__init__(model.description.subbands, caution, model.link)
        self.model = model

    def next_slot(
        self, reports: Mapping[Any, Report], acks: Mapping[Any, bool] | None = None
    ) -> Schedule:
        """Serve one slot.

        Args:
            reports: each terminal's last report, under any name.
            acks: under the `nr` link, whether each terminal received its last block. They correct
                the choice of MCS, towards 10% block errors.

        Returns:
            Who is served, under those names, and with which precoders.
        """
        if acks and self.link != "nr":
            raise InvalidInputError(
                "acks are for link adaptation, which this model does not have; fit one with "
                "link=nr, or leave them out"
            )
        for report in reports.values():
            if report.age < 0:
                raise InvalidInputError(f"{report} is out of range; give an age of 0 or more")
        beliefs = {
            name: belief_from_report(self.model, report.body, report.snr_db, report.gain)
            for name, report in reports.items()
        }
        self.outer_loop.acknowledge(acks or {})
        if not reports:
            return self._nobody(self.model.gmm.n_tx)
        return self.serve(beliefs, {name: report.age for name, report in reports.items()})
