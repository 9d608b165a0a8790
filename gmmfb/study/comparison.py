"""The result of `compare`, `simulate` and `simulate_network`."""

import html
from typing import TYPE_CHECKING, Any

from common.errors import InvalidInputError, unknown_name
from common.types import Real
from gmmfb.methods.point import CHOSEN, Point, in_words
from gmmfb.study.metrics import METRICS, NETWORK_FIGURES, SNR_PERCENTILES, Interval, usual_metrics
from gmmfb.study.results import Baselines, Outcome, as_text, with_parameters
from gmmfb.study.spec import Sweep

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure

_COSTS = ("mean_bits", "pilots", "download_bytes")
_IF_KNOWN = ("parameter_count", "encode_flops", *SNR_PERCENTILES, *NETWORK_FIGURES)
_NOTABLE_SPREAD_DB = 3  # Terminals whose SNRs differ by less need no word in the legend.
_LAYER_METRICS = [name for name in METRICS if name.startswith("sgcs_")]
# The heading of each cost in a table, and the factor to its unit.
_COST_COLUMNS = {
    "mean_bits": ("Bits", 1),
    "pilots": ("Pilots", 1),
    "files": ("Files", 1),
    "unfinished_files": ("Unfinished", 1),
    "download_bytes": ("Download (kB)", 1e-3),
    "parameter_count": ("Parameters", 1),
    "encode_flops": ("MFLOP", 1e-6),
    "encode_seconds": ("Encoding (ms)", 1e3),
}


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


def _choice_text(outcome: Outcome) -> str:
    """Word the settings that were chosen for an outcome."""
    choices = outcome.choices()
    words = [choices["codebook"]] if "codebook" in choices else []
    words += [in_words(key, choices[key]) for key in CHOSEN if choices.get(key)]
    return ", ".join(words) or "-"


def _cost_text(name: str, value: float | None) -> str:
    if value is None:
        return "-"
    value *= _COST_COLUMNS[name][1]
    digits = 2 if name == "encode_seconds" else 3
    return f"{value:.0f}" if value >= 10 ** (digits - 1) else f"{value:.{digits}g}"


class Comparison(dict[str, dict[str, Any]]):
    """A dict of each method's figures, with their intervals, their terminals and their plot.

    `compare` and `simulate` make it. Printed, or shown in a notebook, it is a table. The time that
    encoding took differs from run to run, so only the table and `to_pandas` have it.

    Args:
        sweep: the settings.
        outcomes: what was measured.
    """

    def __init__(self, sweep: Sweep, outcomes: list[Outcome]) -> None:
        self._sweep = sweep
        self._outcomes = {outcome.name(sweep): outcome for outcome in outcomes}
        self._baselines = Baselines(sweep, outcomes, sweep.baseline)
        super().__init__({name: _row(outcome, sweep) for name, outcome in self._outcomes.items()})

    def _outcome(self, name: str, metric: str) -> Outcome:
        if name not in self._outcomes:
            raise InvalidInputError(unknown_name("method", name, self._outcomes))
        outcome = self._outcomes[name]
        measured = [known for known in METRICS if METRICS[known].values in outcome.values]
        if metric not in measured:
            raise InvalidInputError(unknown_name("metric", metric, measured))
        return outcome

    def _baseline(self, outcome: Outcome, name: str | None = None) -> Outcome:
        if name is None:
            return self._baselines.of(outcome)
        return Baselines(self._sweep, [*self._outcomes.values()], name).of(outcome)

    def points(self) -> dict[str, Point]:
        """Return all the settings that each row was run with, those that were chosen included."""
        return {name: one.chosen or one.point for name, one in self._outcomes.items()}

    def interval(self, name: str, metric: str) -> Interval:
        """Return a figure, and the low and the high end of its 95% interval.

        Args:
            name: a key of this dict.
            metric: such as `throughput`.
        """
        return self._outcome(name, metric).metrics(self._sweep.threshold)[metric]

    def difference(self, name: str, metric: str, baseline: str | None = None) -> Interval:
        """Return a method's lead on the same terminals, and the ends of its 95% interval.

        Terminals differ far more than methods do, so this interval is much narrower than either
        method's own.

        Args:
            name: a key of this dict.
            metric: such as `throughput`.
            baseline: another key, or a method's name; by default the table's baseline.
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
            baseline = self._baseline(outcome)
            record = {"name": name, "method": str(point.method), "snr_db": point.snr_db}
            varying = {key: point.value_of(key) for key in self._sweep.varying}
            parameters = {key: varying.pop(key) for key in self._sweep.parameters if key in varying}
            record |= varying
            record |= self[name]
            record["encode_seconds"] = outcome.figure("encode_seconds")
            record["baseline"] = baseline.name(self._sweep)
            for metric, (_, low, high) in outcome.metrics(self._sweep.threshold).items():
                record |= {f"{metric}_low": low, f"{metric}_high": high}
                if lead := outcome.difference(baseline, metric, self._sweep.threshold):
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

    def figure(self, metric: str | None = None) -> "Figure":
        """Plot the methods against their bits.

        Args:
            metric: what to plot; by default the main one, or in a cell the cell's and its edge's.

        Returns:
            A Matplotlib figure, to show or to `savefig`.
        """
        from gmmfb.study.plots import plot_sweeps  # Matplotlib is slow to load.

        sweep = self._sweep
        if metric is not None:
            measured = [known for known in METRICS if any(known in row for row in self.values())]
            if metric not in measured:
                raise InvalidInputError(unknown_name("metric", metric, measured))
            sweep = sweep.model_copy(update={"metric": [metric]})
        return plot_sweeps([(sweep, [*self._outcomes.values()])])

    def _shown_metrics(self) -> list[str]:
        """Return the metrics that a table shows, the main one first. The dict has them all."""
        first = next(iter(self._outcomes.values()))
        shown = [*(self._sweep.metric or ()), *usual_metrics(first.point.kind, first.point.link)]
        if first.point.kind == "compare":
            shown += ["throughput", "sgcs", "nmse"]
        # Shannon's rates would only crowd the table.
        if first.point.link == "nr" and first.point.kind != "network":
            shown = [
                name
                for name in shown
                if name not in usual_metrics(first.point.kind) or name in (self._sweep.metric or ())
            ]
        return [name for name in dict.fromkeys(shown) if any(name in row for row in self.values())]

    def table(self) -> list[list[str]]:
        """Return the table as text: its headings, then a row for each method."""
        threshold = self._sweep.threshold
        main, *others = self._shown_metrics()
        columns: dict[str, list[str]] = {}
        for name, outcome in self._outcomes.items():
            measured = outcome.metrics(threshold)
            baseline = self._baseline(outcome)
            lead = outcome.difference(baseline, main, threshold)
            texts = {
                METRICS[metric].title(threshold): as_text(measured[metric])
                if metric in measured
                else "-"
                for metric in (main, *others)
            }
            row = {"Method": name, METRICS[main].title(threshold): ""}
            row["Lead"] = (
                "baseline" if baseline is outcome else as_text(lead, signed=True) if lead else "-"
            )
            row |= texts
            by_layer = [
                as_text(measured[metric]).partition(" ")[0]
                for metric in _LAYER_METRICS
                if metric in measured
            ]
            row["SGCS by layer"] = ", ".join(by_layer) if len(by_layer) > 1 else "-"
            for cost, (heading, _) in _COST_COLUMNS.items():
                row[heading] = _cost_text(cost, outcome.figure(cost))
            row["Chosen"] = _choice_text(outcome)
            for heading, text in row.items():
                columns.setdefault(heading, []).append(text)
        kept = [
            [heading, *texts]
            for heading, texts in columns.items()
            if set(texts) - {"-", "baseline"}
        ]
        return [list(row) for row in zip(*kept, strict=True)]

    def legend(self) -> str:
        """Return a few sentences that explain the table."""
        main = self._shown_metrics()[0]
        first = next(iter(self._outcomes.values()))
        sentences = ["± gives 95% intervals."]
        is_network = first.point.kind == "network"
        if first.sample_shape[1] < 2:
            sentences = ["One cell or terminal gives no interval; use more terminals."]
            sentences = ["One drop gives no interval; use more drops."] if is_network else sentences
        if len(self) > 1:
            sentences.append(
                "Lead: the difference to the baseline in the column "
                f"{METRICS[main].title(self._sweep.threshold)!r}, on the same terminals."
            )
        if is_network:
            sentences.append(
                "Throughputs are in Mbit/s, the edge is their 5th percentile, and bits are per "
                "slot. An unfinished file counts with what it got in the time that it had."
            )
            paces = dict.fromkeys(row.get("files_per_second") for row in self.values())
            if all(paces):
                rates = " and ".join(f"{pace:g}" for pace in paces)
                sentences.append(f"Each cell got {rates} files a second.")
        elif any(METRICS[metric].unit for metric in self._shown_metrics()):
            sentences.append("Rates and throughputs are in bit/s/Hz, and bits are per slot.")
        if any("sgcs_2" in row for row in self.values()):
            sentences.append(
                "SGCS matches each layer with one eigenvector, so it is low for layers that mix "
                "the right eigenvectors, even if their rate is high. Compare it at rank 1."
            )
        if len({row["pilots"] for row in self.values()} - {0, None}) > 1:
            sentences.append(
                "Every pilot has the same power, so a method with more pilots gets more pilot "
                "energy."
            )
        if any(outcome.chosen for outcome in self._outcomes.values()):
            sentences.append("The settings were chosen on the uplink of other terminals.")
        by_snr = {outcome.point.snr_db: outcome for outcome in self._outcomes.values()}
        for snr_db, outcome in by_snr.items():
            low, median, high = (outcome.figure(name) or 0 for name in SNR_PERCENTILES)
            if high - low > _NOTABLE_SPREAD_DB:
                sentences.append(
                    f"At {snr_db:g} dB, the median terminal has an SNR of {median:z.0f} dB, and "
                    f"the 5th and 95th percentiles are {low:z.0f} and {high:z.0f} dB."
                )
        return " ".join(sentences)

    def __str__(self) -> str:
        rows = self.table()
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        return "\n".join([*lines, self.legend()])

    def _repr_html_(self) -> str:
        headings, *rows = self.table()
        lines = ["".join(f"<th>{html.escape(text)}</th>" for text in headings)]
        lines += ["".join(f"<td>{html.escape(text)}</td>" for text in row) for row in rows]
        body = "".join(f"<tr>{line}</tr>" for line in lines)
        # A wide table scrolls, so that no figure is parted from its interval.
        style = "white-space: nowrap; border-collapse: separate; border-spacing: 1em 0.2em"
        table = f'<div style="overflow-x: auto"><table style="{style}">{body}</table></div>'
        return f"{table}<p>{html.escape(self.legend())}</p>"
