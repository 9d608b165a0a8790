"""A proportional-fair scheduler. `docs/scheduling.md` says how its constants were chosen."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from bs_server.design.model import FeedbackModel
from bs_server.design.scheduling.adaptation import rates_alone, with_mcs
from bs_server.design.scheduling.beliefs import Belief, belief_from_report
from bs_server.design.scheduling.outer_loop import OuterLoop
from bs_server.design.scheduling.reports import Report, Schedule
from bs_server.design.scheduling.state import CellState, check_acks
from bs_server.design.scheduling.streams import shared_slot
from common.errors import InvalidInputError
from common.link.names import Link
from common.parallel import single_threaded_blas
from common.types import Real


class ProportionalFairScheduler:
    """Proportional fairness over beliefs of any origin, with link adaptation under NR's link.

    Args:
        subbands: of the precoders.
        n_tx: the base station's ports.
        caution: a factor on the interference that a report's error is expected to cause.
        link: `shannon` or `nr`.

    Attributes:
        state: all that it has learned in earlier slots.
    """

    def __init__(
        self, subbands: int, n_tx: int, caution: float = 1.0, link: Link = "shannon"
    ) -> None:
        if not 0 < caution < np.inf:
            raise InvalidInputError(f"caution is {caution}; give a positive factor, such as 1")
        self.subbands = subbands
        self.n_tx = n_tx
        self.caution = caution
        self.link = link
        self.state = CellState()

    @property
    def averages(self) -> dict[Any, float]:
        """Each terminal's recent rate: what it acknowledged, or else what was expected."""
        return self.state.fairness.averages

    @averages.setter
    def averages(self, averages: dict[Any, float]) -> None:
        self.state.fairness.averages = averages

    @property
    def outer_loop(self) -> OuterLoop:
        """The corrections that acknowledgements have taught."""
        return self.state.outer_loop

    @outer_loop.setter
    def outer_loop(self, outer_loop: OuterLoop) -> None:
        self.state.outer_loop = outer_loop

    def _nobody(self) -> Schedule:
        slot = Schedule([], np.zeros((0, self.subbands, self.n_tx, 1), complex), [], [])
        return with_mcs(slot, [], self.link)

    def _alone(self, name: Any, belief: Belief) -> Schedule:
        rank = belief.alone.precoders.shape[2]
        precoders = np.broadcast_to(belief.alone.precoders, (1, self.subbands, self.n_tx, rank))
        sinrs = belief.alone.sinrs * self.outer_loop.factor(name, is_alone=True, layers=rank)
        return with_mcs(
            Schedule([name], precoders, [rank], [belief.alone.rate]), [sinrs], self.link
        )

    def _shared(
        self, beliefs: Mapping[Any, Belief], ages: Mapping[Any, int], weights: Real
    ) -> tuple[Schedule, list[Real]]:
        names = list(beliefs)
        factors = np.ones(len(names))
        if self.link == "nr":
            factors = np.array([self.outer_loop.factor(name, is_alone=False) for name in names])
        return shared_slot(
            list(beliefs.values()),
            [ages[name] for name in names],
            weights,
            factors,
            self.subbands,
            self.caution,
            self.link,
        )

    def _best(self, beliefs: Mapping[Any, Belief], ages: Mapping[Any, int]) -> Schedule:
        """Find the best group, or the terminal that does better alone."""
        names = list(beliefs)
        factors = [
            self.outer_loop.factor(name, is_alone=True, layers=belief.alone.precoders.shape[2])
            for name, belief in beliefs.items()
        ]
        rates = rates_alone(list(beliefs.values()), factors, self.link)
        if self.link == "nr":
            self.state.note_coverage(dict(zip(names, rates, strict=True)))
        weights = self.state.fairness.weights(
            {name: belief.alone.rate for name, belief in beliefs.items()}
        )
        merits_alone = weights * rates
        if len(names) > 1:
            group, sinrs = self._shared(beliefs, ages, weights)
            merit = weights[group.terminals] @ group.expected_rates
            if len(group.terminals) > 1 and merit > merits_alone.max():
                group = replace(group, terminals=[names[place] for place in group.terminals])
                return with_mcs(group, sinrs, self.link)
        best = names[np.argmax(merits_alone)]
        is_covered = best not in self.state.out_of_coverage
        return self._alone(best, beliefs[best]) if is_covered else self._nobody()

    def serve_alone(self, name: Any, belief: Belief) -> Schedule:
        """Give a slot to one terminal, whatever the others have had.

        Args:
            name: the terminal's.
            belief: what is known of its channel.

        Returns:
            The slot. Under NR's link it is empty if the terminal is out of coverage.
        """
        return self.serve({name: belief}, {name: 0})

    @single_threaded_blas()
    def serve(self, beliefs: Mapping[Any, Belief], ages: Mapping[Any, int]) -> Schedule:
        """Serve one slot: the best group, or one terminal alone where that is better.

        Args:
            beliefs: what is known of each terminal's channel, under any names.
            ages: how many slots old each terminal's report is.

        Returns:
            The slot, with the terminals under those names.
        """
        slot = self._best(beliefs, ages) if beliefs else self._nobody()
        self.state.note_slot(slot)
        return slot


class Scheduler(ProportionalFairScheduler):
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
        super().__init__(model.description.subbands, model.gmm.n_tx, caution, model.link)
        self.model = model

    @single_threaded_blas()
    def next_slot(
        self,
        reports: Mapping[Any, Report],
        acks: Mapping[Any, bool] | None = None,
        backlog: Mapping[Any, float] | None = None,
    ) -> Schedule:
        """Serve one slot.

        Args:
            reports: each terminal's last report, under any name. One that has none has left.
            acks: under the `nr` link, whether each terminal received its last block. They correct
                the choice of MCS, towards 10% block errors. Each block counts once.
            backlog: the bits that wait for each terminal. Only those with some are served. By
                default all buffers are full.

        Returns:
            Who is served, under those names, and with which precoders.
        """
        check_acks(acks, self.link)
        for report in reports.values():
            if report.age < 0:
                raise InvalidInputError(f"{report} is out of range; give an age of 0 or more")
        # A faulty report is refused before anything is learned.
        beliefs = self.beliefs_in(reports)
        self.state.acknowledge(acks or {})
        self.state.keep_only(reports)
        competing = self.state.competing(reports, backlog)
        return self.serve(
            {name: beliefs[name] for name in competing},
            {name: reports[name].age for name in competing},
        )

    def beliefs_in(self, reports: Mapping[Any, Report]) -> dict[Any, Belief]:
        """Read reports, for `serve`.

        Args:
            reports: under any names.

        Returns:
            What each says of its terminal's channel.
        """
        return {
            name: belief_from_report(self.model, report.body, report.snr_db, report.gain)
            for name, report in reports.items()
        }
