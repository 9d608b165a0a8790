"""`network`: cells that interfere, while files arrive at random. It runs independent drops."""

import contextlib
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from common.errors import InvalidInputError, warn
from common.link.names import Link
from common.memory import check_memory
from common.protocol.messages import MOST_CANDIDATES
from common.types import Real
from gmmfb.channels import users
from gmmfb.channels.dataset import Dataset, Needs
from gmmfb.channels.scene import Scene
from gmmfb.config.settings import REPORT_CHOICES, Point
from gmmfb.config.sweep import Sweep
from gmmfb.experiments.cell import ScheduledCell, cells_for
from gmmfb.experiments.load import guessed_rate
from gmmfb.experiments.rows import Row, captured_power, figure_arrays, joined
from gmmfb.experiments.slot_experiment import Round, TrialResult, shortened
from gmmfb.fitting.disk_cache import Arrays
from gmmfb.schemes.catalogue import find_method
from gmmfb.simulator.calibration_run import CalibrationRun
from gmmfb.simulator.network import Drop, data_share, play
from gmmfb.simulator.traffic import FIRST_SLOT, Traffic

_DEFAULTS = {"link": "nr", "delay": 1, "predict": True, "warm_up": 12}
_USUAL_BUDGET = 30  # Bits a slot, where nothing is said about the reports.
_BUSY_TERMINALS = 2  # A busy cell has about so many, so uplink cells of so many stand in for it.
# The cell-seconds of a round's two drops, and the `margin` and `most` of the settings in it.
_DROP_ROUNDS = ((4, 0.06, 3), (7, 0.05, 3))
_ERROR_TERMINALS = 24
_LEVELS_DB = (-10.0, 0.0, 10.0, 20.0, 30.0)  # A sample of the terminals would miss the rare SINRs.
_DROP_WORK = 10**6  # A drop is always worth a process of its own.
_USUAL_LOAD = 0.5
_EDGE_PERCENTILE = 5
_MOST_UNFINISHED = 0.1
_BUSY_USE = 0.8  # From this use of the resources on, more unfinished files mean that queues grow.
_MOST_USE = 0.97
_MOST_FILES = 1_000_000
_BYTES_PER_VALUE = 1000  # Of a terminal's band: its paths, its estimates and its predictor.


def _network(data: Dataset) -> users.Network:
    assert data.network is not None
    return data.network


def _check_traffic(point: Point, network: users.Network) -> None:
    """Refuse a load that cannot be reached, and a run that would outgrow the memory."""
    if (point.delay or 0) >= FIRST_SLOT:
        raise InvalidInputError(f"a network takes a delay of at most {FIRST_SLOT - 1}; lower it")
    if point.load and point.load >= network.most_load:
        raise InvalidInputError(
            f"a load of {point.load:g} cannot be reached: some cells have few terminals or none, "
            f"so at most {network.most_load:.0%} of the resources are used; give a lower load, or "
            "files_per_second"
        )
    if point.traffic == "full":
        if point.terminals > MOST_CANDIDATES:
            raise InvalidInputError(
                f"a cell takes at most {MOST_CANDIDATES} terminals with full buffers; give fewer"
            )
        count = network.cells * point.terminals
        needed = count * _BYTES_PER_VALUE * int(np.prod(network.band_shape))
        check_memory(needed, f"a drop of {count:,} terminals", "use fewer terminals or sites")
    elif point.seconds and point.drops:
        rate = point.files_per_second or guessed_rate(point.load or _USUAL_LOAD, network)
        if (files := rate * network.cells * point.seconds * point.drops) > _MOST_FILES:
            raise InvalidInputError(
                f"the run would have about {files:,.0f} files, over the limit of {_MOST_FILES:,}; "
                "lower seconds, drops or the traffic"
            )


def _around(pooled: float, by_drop: Sequence[float]) -> Real:
    """Shift the drops' figures, which give the interval, to the mean `pooled`."""
    return np.array(by_drop) - np.mean(by_drop) + pooled


def _warn_of_overload(point: Point, values: Arrays, refused: int) -> None:
    [files], [unfinished] = values["files"], values["unfinished_files"]
    use = values["resource_use"].mean()
    fate = f"{unfinished:.0f} of {files:.0f} files stayed unfinished"
    has_many_left = unfinished > _MOST_UNFINISHED * files
    if refused or use > _MOST_USE or (has_many_left and use > _BUSY_USE):
        warn(
            f"the network cannot carry {point.files_per_second:.3g} files a second with "
            f"{point.method}: it uses {use:.0%} of its resources, and {fate}. Queues grow, so the "
            "throughput depends on the run's length; lower the load"
        )
    elif has_many_left:
        warn(f"with {point.method}, {fate}, since the run is short for them; raise seconds")


def _fault_in(sweep: Sweep) -> str | None:
    """Word what a network cannot do of a sweep."""
    stated = sweep.model_fields_set
    is_full = "full" in sweep.traffic
    for key in {"snr_db", "speed"} & stated:
        return (
            "a network's terminals have SNRs and speeds of their own; drop "
            f"{'median_snr_db' if sweep.median_snr_db else key}. The channels take speeds, and for "
            "a file median_snr_db"
        )
    if is_full + ("load" in stated) + ("files_per_second" in stated) > 1:
        return "load, files_per_second and full buffers exclude each other; give one"
    if is_full and len(sweep.traffic) > 1:
        return "files and full buffers do not mix; give each traffic a sweep"
    if "terminals" in stated and not is_full:
        return "each file brings its own terminal; drop terminals, or give traffic=full"
    if sweep.plot == "ccdf":
        return "a network's usual figure has the distribution of its files; choose another plot"
    for name in sweep.methods:
        if find_method(name).function:
            return (
                f"{name} is a function of whole tracks, and a network's terminals come and go; "
                "write it as a gmmfb.Scheme"
            )
    return None


class Network(ScheduledCell):
    """The base station learns and chooses as in a cell, on terminals at their usual SINRs."""

    name = "network"
    description = "a network"
    metrics = (
        *("user_throughput", "edge_user_throughput", "resource_use", "block_errors"),
        *("sgcs", "nmse"),
    )
    setting_groups = ("network",)
    keeps_parts = True  # Joining warns of an overload, which a kept result would not repeat.
    charges_pilots = True
    trial_slots = 16
    titled_by = ("load", "files_per_second", "budget")
    no_interval = "One drop gives no interval; use more drops."
    figure_views = ("files", "map")

    def usual_metrics(self, link: Link = "shannon") -> tuple[str, ...]:
        """Return the same under both links, but only NR's has blocks."""
        return self.metrics[: 4 if link == "nr" else 3]

    def call_defaults(self, stated: dict[str, Any], methods: list[str]) -> dict[str, Any]:
        """Put NR first, since the first method sets the load."""
        methods = sorted(methods, key=lambda name: name not in ("nr-y", "nr-etype2-y"))
        return {"methods": methods, "metric": self.metrics[:2]}

    def usual_budget(self, stated: dict[str, Any]) -> float | None:
        """Return a budget if nothing is said about the reports."""
        is_open = not {"methods", *REPORT_CHOICES}.difference(["max_rank"]) & stated.keys()
        return _USUAL_BUDGET if is_open else None

    def completed(self, sweep: Sweep) -> Sweep:
        """Add the usual link and timing."""
        if fault := _fault_in(sweep):
            raise InvalidInputError(fault)
        unstated = _DEFAULTS.keys() - sweep.model_fields_set
        return super().completed(
            sweep.model_copy(update={key: [_DEFAULTS[key]] for key in unstated})
        )

    def needs(self, sweep: Sweep) -> Needs:
        """Ask for terminals that hear several cells."""
        return super().needs(sweep)._replace(neighbours=True)

    def point_of(self, point: Point, data: Dataset) -> Point:
        """Keep the load only where it sets the rate of files."""
        if point.traffic == "files":
            point = replace(point, terminals=_BUSY_TERMINALS)
        if point.files_per_second or point.traffic == "full":
            point = replace(point, load=None)
        blocks = _network(data).units.blocks_per_subband
        return super().point_of(replace(point, pilot_elements=blocks), data)

    def check(self, point: Point, data: Dataset) -> None:
        """Refuse traffic that the network cannot have, and a method that needs an uplink."""
        _check_traffic(point, _network(data))
        if find_method(point.method).has_own_pilots and data.source().uplink_slots is None:
            raise InvalidInputError(
                f"{point.method} forms pilots from each terminal's uplink, which only the "
                "generated network has; drop the method or the files"
            )

    def track_slots(self, data: Dataset) -> None:
        """Return None, since a file's tracks are played forth and back."""

    def scene(self, data: Dataset, point: Point) -> Scene:
        """Return a sample of the terminals, whose powers are their usual SINRs."""
        return Scene(data.source(), snr_db=0, seed=point.seed).near_and_far()

    def levels(self, data: Dataset, point: Point, scene: Scene) -> tuple[float, ...]:
        """Return the whole range of a network's SINRs."""
        return _LEVELS_DB

    def work(self, row: Row, part: Any = None) -> int:
        """Count a drop as long."""
        return super().work(row) if part is None else _DROP_WORK

    def parts(self, data: Dataset, row: Row) -> Sequence[Hashable]:
        """Return the traffic of each drop."""
        point = row.point
        assert point.seconds and point.drops
        slot_seconds = _network(data).units.slot_seconds
        first = Traffic(point.seconds, point.files_per_second, point.terminals)
        return [replace(first, drop=one, slot_seconds=slot_seconds) for one in range(point.drops)]

    def measure(
        self, data: Dataset, rows: Sequence[Row], part: Traffic, url: str | None = None
    ) -> list[Arrays]:
        """Play one drop."""
        network = _network(data)
        drops = []
        with contextlib.ExitStack() as opened:
            for row in rows:
                cells = opened.enter_context(cells_for(data, row, network.cells, url))
                drops.append(Drop(network, cells, part, row.setup, row.request.method.takes_turns))
            play(drops, part.files(network))
        results = []
        for row, drop in zip(rows, drops, strict=True):
            trace = drop.trace
            values = vars(trace) | {"offered_slots": network.cells * len(part.scored)}
            values["pilots_per_slot"] = trace.pilots_sent / max(trace.used_slots, 1)
            arrays = {name: np.array(value) for name, value in values.items()}
            results.append(arrays | row.tally_of(drop.uplink))
        return results

    def join(self, data: Dataset, row: Row, parts: Sequence[Arrays]) -> Arrays:
        """Join the drops into a value for each drop and for each file."""
        point = row.point
        by_drop = [drop["throughputs"] for drop in parts]
        if not all(map(len, by_drop)):
            raise InvalidInputError(
                f"no file arrived in the {point.seconds:g} scored seconds of a drop; raise "
                "seconds, or the load"
            )
        files = joined(parts, "throughputs")
        edges = [np.percentile(of_drop, _EDGE_PERCENTILE) for of_drop in (files, *by_drop)]
        network = _network(data)
        values = {
            "user_throughput": _around(files.mean(), [of_drop.mean() for of_drop in by_drop]),
            "edge_user_throughput": _around(edges[0], edges[1:]),
            "resource_use": joined(parts, "used_slots") / joined(parts, "offered_slots"),
            "file_throughput": files,
            "file_position": joined(parts, "positions"),
            "masts": network.masts,
        }
        blocks = joined(parts, "blocks")
        if point.link == "nr":
            values["block_errors"] = joined(parts, "lost_blocks") / np.maximum(blocks, 1)
        for name in ("sgcs", "nmse"):
            if all(len(drop[name]) and not np.isnan(drop[name]).any() for drop in parts):
                means = [drop[name].mean() for drop in parts]
                values[name] = _around(joined(parts, name).mean(), means)

        pilots = joined(parts, "pilots_sent").sum() / max(joined(parts, "used_slots").sum(), 1)
        figures = row.costs(parts) | {
            "caution": row.calibration.caution,
            "pilot_share": pilots / network.units.block_elements,
            "bandwidth_mhz": 1e-3 * network.units.subband_khz * network.band_shape[0],
            "slot_ms": 1e3 * network.units.slot_seconds,
            "median_snr_db": network.units.median_snr_db,
            "top_mcs_share": joined(parts, "top_blocks").sum() / max(blocks.sum(), 1),
            "files": len(files),
            "unfinished_files": joined(parts, "unfinished").sum(),
            "files_per_second": point.files_per_second,
        }
        figures |= captured_power(row, self.scene(data, point))
        values |= figure_arrays(figures, None, parts)
        if point.files_per_second and figures["reports"]:
            _warn_of_overload(point, values, int(joined(parts, "refused").sum()))
        return values

    def merit(self, data: Dataset, row: Row, run: CalibrationRun) -> float:
        """Return the throughput of uplink cells that share slots as often as the load says."""
        point = row.point
        calibration = run.with_errors(row.calibration)
        is_shared = 1.0 if point.traffic == "full" else point.load or _USUAL_LOAD
        weights = {True: (1 - is_shared) * point.terminals, False: is_shared}
        merit = 0.0
        for takes_turns, weight in weights.items():
            if weight:
                rates = run.rates(calibration, takes_turns or row.request.method.takes_turns)
                merit += weight * (rates.throughput if point.link == "nr" else rates.shannon).sum()
        pilots = run.uplink.overhead.per_slot(range(point.terminals))
        return merit * data_share(pilots, _network(data).units)

    def rounds(self, data: Dataset, point: Point, files_per_second: float | None) -> list[Round]:
        """End with drops of other terminals under the run's own traffic, if there are any."""
        rounds = super().rounds(data, point, files_per_second)
        if data.trial_network is None:
            return rounds
        del rounds[-1]
        for number, (cell_seconds, margin, most) in enumerate(_DROP_ROUNDS):
            seconds = cell_seconds / data.trial_network.cells
            slot_seconds = data.trial_network.units.slot_seconds
            parts = [
                Traffic(seconds, files_per_second, point.terminals, drop, "trial", slot_seconds)
                for drop in (2 * number, 2 * number + 1)
            ]
            rounds.append(Round(parts, margin, most, is_as_scored=True, needs_rate=True))
        return rounds

    def trial_work(self, row: Row, part: Any) -> int:
        """Count a drop as long."""
        return _DROP_WORK if isinstance(part, Traffic) else super().trial_work(row, part)

    def trials(self, data: Dataset, rows: Sequence[Row], part: Any) -> list[TrialResult]:
        """Try rows on uplink cells, or in a drop."""
        if not isinstance(part, Traffic):
            return super().trials(data, rows, part)
        short = [row.with_timing(shortened(row.timing, 1, 1)) for row in rows]
        runs = self.trial_runs(data, short, _ERROR_TERMINALS, range(_ERROR_TERMINALS))
        rows = [
            replace(row, calibration=run.with_errors(row.calibration))
            for row, run in zip(rows, runs, strict=True)
        ]
        drops = self.measure(replace(data, network=data.trial_network), rows, part)
        return [
            TrialResult(one["throughputs"].sum(), float(one["bits"]), int(one["turns"]), True)
            for one in drops
        ]

    def per_terminal_refusal(self, metric: str) -> str | None:
        """Refuse all but the files' throughputs."""
        if metric.endswith("user_throughput"):
            return None
        return "a network's files have only a user_throughput; ask for that"

    def usual_x_axis(self, sweep: Sweep, metric: str) -> str:
        """Return what sets the traffic."""
        return "files_per_second" if sweep.states("files_per_second") else "load"

    def legend(self, has_units: bool, figures: Sequence[dict[str, Any]]) -> Iterator[str]:
        """Explain the throughputs, and give the rates of files."""
        yield (
            "Throughputs are in Mbit/s, the edge is their 5th percentile, and bits are per slot. "
            "An unfinished file counts with what it got in the time that it had."
        )
        yield (
            "They are for a band of {bandwidth_mhz:.4g} MHz, slots of {slot_ms:.4g} ms, and a "
            "median SNR of {median_snr_db:.1f} dB without interference."
        ).format(**figures[0])
        rates = dict.fromkeys(of_row.get("files_per_second") for of_row in figures)
        if all(rates):
            yield f"Files a second in each cell: {', '.join(f'{rate:g}' for rate in rates)}."
