"""The tidy table of a sweep. The CSV files, the printed tables and the plots are made from it."""

import math
from dataclasses import dataclass
from functools import cached_property

from gmmfb.experiments.kinds import experiment_of
from gmmfb.experiments.metrics import METRICS, Interval
from gmmfb.experiments.outcome import Outcome
from gmmfb.reporting.baselines import Baselines, SgcsGain


@dataclass(frozen=True, eq=False)
class Record(Outcome):
    """One row: an outcome, and how it compares.

    Attributes:
        baseline: what its leads are measured from, if it has any.
        is_baseline: that is the row itself.
        sgcs_gain: over the best eType II of about its size, if there is one.
    """

    baseline: Outcome | None = None
    is_baseline: bool = False
    sgcs_gain: SgcsGain | None = None

    @cached_property
    def leads(self) -> dict[str, Interval]:
        """By metric, the difference to the baseline on the same terminals."""
        baseline = self.baseline
        leads = {name: baseline and self.difference(baseline, name) for name in self.metrics}
        return {name: lead for name, lead in leads.items() if lead}

    @property
    def sample_counts(self) -> tuple[int, int, int]:
        """Its seeds, its independent terminals, cells or drops, and all its samples."""
        # Eigenvectors give only an SGCS.
        usual = (*experiment_of(self.point).usual_metrics(), "sgcs")
        main = next(one for one in usual if one in self.metrics)
        seeds, *samples = self.values[METRICS[main].values].shape
        return seeds, samples[0], math.prod(samples)


class ResultTable:
    """A record for each method and operating point of a sweep.

    Attributes:
        sweep: its settings.
        experiment: its kind.
        is_against_nr: each row is compared with NR's best, and not with a method of one name.
        records: in the order of the methods.
    """

    def __init__(self, outcomes: list[Outcome]) -> None:
        self.sweep = outcomes[0].sweep
        self.experiment = experiment_of(self.sweep)
        baselines = Baselines(outcomes, self.sweep.baseline)
        self.is_against_nr = baselines.is_nr_best
        self.records = []
        for one in outcomes:
            baseline = baselines.of(one)
            comparison = baseline, baseline is one, baselines.sgcs_gain(one)
            self.records.append(Record(one.sweep, one.point, one.values, one.chosen, *comparison))

    @property
    def has_leads(self) -> bool:
        """Whether any row is compared with another."""
        return any(record.baseline and not record.is_baseline for record in self.records)

    @cached_property
    def shown_metrics(self) -> list[str]:
        """The metrics that a printed table shows, the main one first."""
        usual = self.experiment.usual_metrics(self.records[0].point.link)
        # Where NR's link has a main figure of its own, Shannon's rates would only crowd the table.
        if usual[0] not in (of_shannon := self.experiment.usual_metrics()):
            usual = tuple(name for name in usual if name not in of_shannon)
        shown = dict.fromkeys((*(self.sweep.metric or ()), *usual, *self.experiment.shown_metrics))
        return [name for name in shown if any(name in one.metrics for one in self.records)]
