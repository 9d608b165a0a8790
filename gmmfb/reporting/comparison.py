"""The result of `compare`, `simulate` and `simulate_network`."""

import copy
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

from common.errors import InvalidInputError, unknown_name, warn
from common.types import Real
from gmmfb.config.settings import Point
from gmmfb.config.sweep import checked_plot
from gmmfb.experiments.metrics import METRICS, Interval
from gmmfb.experiments.outcome import Outcome
from gmmfb.reporting.baselines import Baselines
from gmmfb.reporting.csv_rows import summary_of, wide_row
from gmmfb.reporting.legend import legend_of
from gmmfb.reporting.markup import Table, as_html, as_plain_text, save_tables
from gmmfb.reporting.origin import in_one_line
from gmmfb.reporting.records import Record, ResultTable
from gmmfb.reporting.tables import table_of

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure


class Comparison(dict[str, dict[str, Any]]):
    """A dict of each method's figures, with their intervals, their terminals and their plot.

    `compare` and `simulate` make it. Printed, or shown in a notebook, it is a table. The time that
    encoding took differs from run to run, so only the table and `to_pandas` have it.

    Args:
        results: what was measured.
        origin: how it was made.

    Attributes:
        origin: the `command`, `settings`, `seed`, `version` and `data_hash`. Every file that is
            saved records them.
    """

    def __init__(self, results: ResultTable, origin: dict[str, str] | None = None) -> None:
        self.origin = origin or {}
        self._results = results
        self._records = {record.name(): record for record in results.records}
        super().__init__({name: summary_of(record) for name, record in self._records.items()})

    def _key_for(self, name: object) -> str | None:
        """Find a row. `uniform bits=3` finds `uniform`, which is the same at any `bits`."""
        if not isinstance(name, str) or name in self._records:
            return name if isinstance(name, str) else None
        keys = (key for key, one in self._records.items() if one.is_called(name))
        return next(keys, None)

    def __missing__(self, name: str) -> dict[str, Any]:
        if (key := self._key_for(name)) in (None, name):
            raise KeyError(name)
        return self[str(key)]

    def __contains__(self, name: object) -> bool:
        return super().__contains__(self._key_for(name) or name)

    def get(self, name: str, default: Any = None) -> Any:
        """Return a row, if there is one.

        Args:
            name: a key of this dict.
            default: what to return if there is none.
        """
        return super().get(self._key_for(name) or name, default)

    def _record(self, name: str, metric: str) -> Record:
        if (key := self._key_for(name)) is None:
            raise InvalidInputError(unknown_name("method", name, self._records))
        if metric not in self._records[key].metrics:
            raise InvalidInputError(unknown_name("metric", metric, self._records[key].metrics))
        return self._records[key]

    def _baseline(self, record: Record, name: str | None) -> Outcome:
        if record.baseline and name is None:
            return record.baseline
        baselines = Baselines(list(self._records.values()), name)
        if baseline := baselines.of(record):
            return baseline
        bits = record.figures["mean_bits"] or 0
        nearest = min(
            baselines.rivals(record), key=lambda one: abs((one.figures["mean_bits"] or 0) - bits)
        )
        warn(
            f"NR has no row of about the bits and no more than the pilots of {record.name()}, so "
            f"its lead is over the nearest, {nearest.name()}; name a baseline"
        )
        return nearest

    def points(self) -> dict[str, Point]:
        """Return all the settings that each row was run with, those that were chosen included."""
        return {name: one.chosen or one.point for name, one in self._records.items()}

    def interval(self, name: str, metric: str) -> Interval:
        """Return a figure, and the low and the high end of its 95% interval.

        Args:
            name: a key of this dict.
            metric: such as `throughput`.
        """
        return self._record(name, metric).metrics[metric]

    def difference(self, name: str, metric: str, baseline: str | None = None) -> Interval:
        """Return a method's lead on the same terminals, and the ends of its 95% interval.

        Terminals differ far more than methods do, so this interval is much narrower than either
        method's own.

        Args:
            name: a key of this dict.
            metric: such as `throughput`.
            baseline: another key, or a method's name; by default NR at the same bits and no more
                pilots, or without NR the first method.
        """
        record = self._record(name, metric)
        other = self._baseline(record, baseline)
        lead = record.difference(other, metric)
        if lead is None:
            raise InvalidInputError(
                f"{other.name()} has no {metric} on the terminals of {name}; choose "
                "another baseline"
            )
        return lead

    def per_terminal(self, name: str, metric: str) -> Real:
        """Return each terminal's value, (terminals,), as a mean over its scored slots.

        In a cell it is the terminal's own rate or throughput, of which the cell's is the sum. In a
        network it is each file's.

        Args:
            name: a key of this dict.
            metric: such as `throughput`, `sgcs` or `cell_throughput`.
        """
        metric = "mean_nse" if metric == "nse" else metric
        record = self._record(name, metric)
        if refusal := self._results.experiment.per_terminal_refusal(metric):
            raise InvalidInputError(refusal)
        values = record.values[METRICS[metric].of_terminals or METRICS[metric].values]
        return METRICS[metric].samples(values, record.sweep.threshold).mean(axis=0)

    def records(self) -> list[dict[str, Any]]:
        """Return a dict for each method, with the columns of `to_pandas` and its `name`."""
        return list(map(wide_row, self._results.records))

    def to_pandas(self) -> "pandas.DataFrame":
        """Make a table with a row for each key of this dict.

        Returns:
            The method, the settings that vary, the figures, `encode_seconds` and the `baseline`.
            For each metric also `_low` and `_high`, the ends of its 95% interval, and
            `_difference`, its lead over the baseline, with its own `_low` and `_high`.
        """
        import pandas

        return pandas.DataFrame(self.records()).set_index("name")

    def figure(
        self, metric: str | None = None, *, plot: str | None = None, lead: bool = False
    ) -> "Figure":
        """Plot the methods against their bits, at the width of a journal's column for one metric.

        Args:
            metric: what to plot; by default the main one, or in a cell the cell's and its edge's.
            plot: another x axis, such as `snr_db`, or `ccdf` for the metric's distribution.
            lead: plot each row's lead over its baseline, with the paired interval.

        Returns:
            A Matplotlib figure, to show or to `savefig`.
        """
        from gmmfb.reporting.plots import plot_sweeps  # Matplotlib is slow to load.

        measured = [known for known in METRICS if any(known in row for row in self.values())]
        if metric not in (None, *measured):
            raise InvalidInputError(unknown_name("metric", str(metric), measured))
        changes = {"metric": metric and [metric], "plot": plot and checked_plot(plot)}
        results = copy.copy(self._results)
        results.sweep = results.experiment.completed(
            results.sweep.model_copy(update={key: one for key, one in changes.items() if one})
        )
        return plot_sweeps([results], lead=lead, origin=in_one_line(self.origin))

    def table(self) -> list[list[str]]:
        """Return the table as text: its headings, then a row for each method."""
        return table_of(self._results)

    def legend(self) -> str:
        """Return a few sentences that explain the table."""
        return legend_of(self._results)

    def save_table(self, path: str | os.PathLike[str]) -> None:
        """Save the table with its legend.

        Args:
            path: a .tex or .md file.
        """
        table = Table(self.table(), self.legend(), self._results.sweep.title)
        save_tables([table], Path(path), in_one_line(self.origin))

    def __str__(self) -> str:
        return as_plain_text(Table(self.table(), self.legend()))

    def _repr_html_(self) -> str:
        return as_html(Table(self.table(), self.legend()))
