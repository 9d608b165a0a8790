"""The result of `compare`, `simulate` and `simulate_network`."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

from common.errors import InvalidInputError, unknown_name, warn
from common.types import Real
from gmmfb.config.settings import Point
from gmmfb.config.sweep import Sweep, checked_plot
from gmmfb.experiments.metrics import METRICS, NETWORK_FIGURES, SNR_PERCENTILES, Interval
from gmmfb.reporting.baselines import Baselines
from gmmfb.reporting.legend import legend_of
from gmmfb.reporting.markup import Table, as_html, as_plain_text, save_tables
from gmmfb.reporting.origin import in_one_line
from gmmfb.reporting.records import with_parameters
from gmmfb.reporting.tables import table_of
from gmmfb.study.outcome import Outcome

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure

_COSTS = ("mean_bits", "pilots", "download_bytes")
_IF_KNOWN = ("parameter_count", "encode_flops", "top_mcs_share", *SNR_PERCENTILES, *NETWORK_FIGURES)


def _row(outcome: Outcome, sweep: Sweep) -> dict[str, Any]:
    """Return an outcome's metrics, without their intervals, and its costs."""
    metrics = outcome.metrics(sweep.threshold)
    row: dict[str, Any] = {name: value for name, (value, _, _) in metrics.items()}
    row |= {name: outcome.figure(name) for name in _COSTS}
    row |= {name: outcome.figure(name) for name in _IF_KNOWN if name in outcome.values}
    row |= {name: round(row[name]) for name in ("files", "unfinished_files") if name in row}
    if outcome.point.in_loop:
        row["caution"] = outcome.figure("caution")
    return row | outcome.choices()


class Comparison(dict[str, dict[str, Any]]):
    """A dict of each method's figures, with their intervals, their terminals and their plot.

    `compare` and `simulate` make it. Printed, or shown in a notebook, it is a table. The time that
    encoding took differs from run to run, so only the table and `to_pandas` have it.

    Args:
        sweep: the settings.
        outcomes: what was measured.
        origin: how it was made.

    Attributes:
        origin: the `command`, `settings`, `seed`, `version` and `data_hash`. Every file that is
            saved records them.
    """

    def __init__(
        self, sweep: Sweep, outcomes: list[Outcome], origin: dict[str, str] | None = None
    ) -> None:
        self.origin = origin or {}
        self._sweep = sweep
        self._outcomes = {outcome.name(sweep): outcome for outcome in outcomes}
        self._baselines = Baselines(sweep, outcomes, sweep.baseline)
        super().__init__({name: _row(outcome, sweep) for name, outcome in self._outcomes.items()})

    def _key_for(self, name: object) -> str | None:
        """Find a row. `uniform bits=3` finds `uniform`, which is the same at any `bits`."""
        if not isinstance(name, str) or name in self._outcomes:
            return name if isinstance(name, str) else None
        keys = (key for key, one in self._outcomes.items() if one.is_called(name, self._sweep))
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

    def _outcome(self, name: str, metric: str) -> Outcome:
        if (key := self._key_for(name)) is None:
            raise InvalidInputError(unknown_name("method", name, self._outcomes))
        outcome = self._outcomes[key]
        measured = [known for known in METRICS if METRICS[known].values in outcome.values]
        if metric not in measured:
            raise InvalidInputError(unknown_name("metric", metric, measured))
        return outcome

    def _baseline(self, outcome: Outcome, name: str | None) -> Outcome:
        if name is not None:
            baseline = Baselines(self._sweep, [*self._outcomes.values()], name).of(outcome)
        else:
            baseline = self._baselines.of(outcome)
        if baseline is None:
            rivals = self._baselines.rivals(outcome)
            baseline = min(rivals, key=lambda rival: rival.figure("mean_bits") or 0)
            warn(
                f"all of NR's rows send more bits than {outcome.name(self._sweep)}, so its lead is "
                f"over the shortest, {baseline.name(self._sweep)}; name a baseline"
            )
        return baseline

    def points(self) -> dict[str, Point]:
        """Return all the settings that each row was run with, those that were chosen included."""
        return {name: one.chosen or one.point for name, one in self._outcomes.items()}

    def interval(self, name: str, metric: str) -> Interval:
        """Return a figure, and the low and the high end of its 95% interval.

        Args:
            name: a key of this dict.
            metric: such as `throughput`.
        """
        return self._outcome(name, metric).interval(metric, self._sweep.threshold)

    def difference(self, name: str, metric: str, baseline: str | None = None) -> Interval:
        """Return a method's lead on the same terminals, and the ends of its 95% interval.

        Terminals differ far more than methods do, so this interval is much narrower than either
        method's own.

        Args:
            name: a key of this dict.
            metric: such as `throughput`.
            baseline: another key, or a method's name; by default NR's best row of no more bits,
                or without NR the first method.
        """
        outcome = self._outcome(name, metric)
        other = self._baseline(outcome, baseline)
        lead = outcome.difference(other, metric, self._sweep.threshold)
        if lead is None:
            raise InvalidInputError(
                f"{other.name(self._sweep)} has no {metric} on the terminals of {name}; choose "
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
        outcome = self._outcome(name, metric)
        if outcome.point.kind == "groups":
            raise InvalidInputError(
                "multi-user methods have only sum rates of groups; use simulate"
            )
        if outcome.point.kind == "network" and not metric.endswith("user_throughput"):
            raise InvalidInputError("a network's files have only a user_throughput; ask for that")
        values = outcome.values[METRICS[metric].of_terminals or METRICS[metric].values]
        return METRICS[metric].samples(values, self._sweep.threshold).mean(axis=0)

    def records(self) -> list[dict[str, Any]]:
        """Return a dict for each method, with the columns of `to_pandas` and its `name`."""
        records = []
        for name, outcome in self._outcomes.items():
            point = outcome.point
            baseline = self._baselines.of(outcome)
            record = {"name": name, "method": str(point.method), "snr_db": point.snr_db}
            varying = {key: point.value_of(key) for key in self._sweep.varying}
            parameters = {key: varying.pop(key) for key in self._sweep.parameters if key in varying}
            record |= varying
            record |= self[name]
            record["pilots_sent"] = record["pilots"]  # A study's CSV has it under this name.
            record["encode_seconds"] = outcome.figure("encode_seconds")
            record["baseline"] = baseline and baseline.name(self._sweep)
            record |= self._baselines.sgcs_gain_columns(outcome)
            for metric, (_, low, high) in outcome.metrics(self._sweep.threshold).items():
                record |= {f"{metric}_low": low, f"{metric}_high": high}
                if lead := self._baselines.lead(outcome, metric):
                    ends = ("", "_low", "_high")
                    record |= {
                        f"{metric}_difference{end}": figure
                        for end, figure in zip(ends, lead, strict=True)
                    }
            records.append(with_parameters(record, parameters))
        return records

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

        changes: dict[str, Any] = {}
        if metric is not None:
            measured = [known for known in METRICS if any(known in row for row in self.values())]
            if metric not in measured:
                raise InvalidInputError(unknown_name("metric", metric, measured))
            changes["metric"] = [metric]
        if plot is not None:
            changes["plot"] = checked_plot(plot, self._sweep.kind)
        results = [(self._sweep.model_copy(update=changes), [*self._outcomes.values()])]
        return plot_sweeps(results, lead=lead, origin=in_one_line(self.origin))

    def table(self) -> list[list[str]]:
        """Return the table as text: its headings, then a row for each method."""
        return table_of(self._sweep, [*self._outcomes.values()], self._baselines)

    def legend(self) -> str:
        """Return a few sentences that explain the table."""
        return legend_of(self._sweep, [*self._outcomes.values()], self._baselines)

    def save_table(self, path: str | os.PathLike[str]) -> None:
        """Save the table with its legend.

        Args:
            path: a .tex or .md file.
        """
        table = Table(self.table(), self.legend(), self._sweep.title)
        save_tables([table], Path(path), in_one_line(self.origin))

    def __str__(self) -> str:
        return as_plain_text(Table(self.table(), self.legend()))

    def _repr_html_(self) -> str:
        return as_html(Table(self.table(), self.legend()))
