"""Run a row in one drop of a network, and join the drops' values."""

import contextlib
from collections.abc import Sequence

import numpy as np

from common.errors import InvalidInputError, warn
from common.types import Real
from gmmfb.channels.dataset import Dataset
from gmmfb.config.settings import Point
from gmmfb.experiments.rows import Row
from gmmfb.fitting.disk_cache import Arrays
from gmmfb.simulator.cells import Cell, LocalCell
from gmmfb.simulator.live import Station
from gmmfb.simulator.network import Drop
from gmmfb.simulator.traffic import Traffic

_EDGE_PERCENTILE = 5
_MOST_UNFINISHED = 0.1
_BUSY_USE = 0.8  # From this use of the resources on, more unfinished files mean that queues grow.
_MOST_USE = 0.97


def traffic_of(point: Point, drop: int) -> Traffic:
    """Return the traffic of a point whose rate of files is known."""
    assert point.seconds is not None
    return Traffic(point.seconds, point.files_per_second, point.terminals, drop)


def measure_drop(data: Dataset, row: Row, traffic: Traffic, url: str | None = None) -> Arrays:
    """Play one drop, with its cells in this process or on the base station at `url`."""
    network = data.network
    assert network is not None
    with contextlib.ExitStack() as opened:
        cells: list[Cell]
        if url:
            assert row.codec.model is not None
            station = opened.enter_context(Station(url))
            model = station.import_model(row.codec.model)
            options = row.codec.terminal_options()
            cells = [
                opened.enter_context(
                    station.new_cell(model, row.calibration.caution, lambda terminal: options)
                )
                for _ in range(network.cells)
            ]
        else:
            cells = [
                LocalCell(row.codec, row.calibration, network.band_shape, row.timing.delay)
                for _ in range(network.cells)
            ]
        drop = Drop(network, cells, traffic, row.codec, row.timing, row.estimator, row.takes_turns)
        trace = drop.run()
    parts = vars(trace) | vars(drop.reporters.sending)
    parts["offered_slots"] = network.cells * len(traffic.scored)
    arrays = {name: np.array(value) for name, value in parts.items()}
    return arrays | {"settings_read": np.array(sorted(row.codec.settings_read()), str)}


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


def joined_drops(data: Dataset, row: Row, drops: Sequence[Arrays]) -> Arrays:
    """Join a row's drops into a value for each drop and for each file, and its costs."""
    point = row.point
    by_drop = [drop["throughputs"] for drop in drops]
    if not all(map(len, by_drop)):
        raise InvalidInputError(
            f"no file arrived in the {point.seconds:g} scored seconds of a drop; raise seconds, or "
            "the load"
        )

    def each(name: str) -> Real:
        return np.array([drop[name] for drop in drops])

    def joined(name: str) -> Real:
        return np.concatenate([drop[name] for drop in drops])

    files = joined("throughputs")
    edges = [np.percentile(of_drop, _EDGE_PERCENTILE) for of_drop in (files, *by_drop)]
    assert data.network is not None
    values = {
        "user_throughput": _around(files.mean(), [of_drop.mean() for of_drop in by_drop]),
        "edge_user_throughput": _around(edges[0], edges[1:]),
        "resource_use": each("used_slots") / each("offered_slots"),
        "file_throughput": files,
        "file_position": joined("positions"),
        "masts": data.network.masts,
    }
    if point.link == "nr":
        values["block_errors"] = each("lost_blocks") / np.maximum(each("blocks"), 1)
    if all(len(drop["sgcs"]) for drop in drops):
        values["sgcs"] = _around(joined("sgcs").mean(), [drop["sgcs"].mean() for drop in drops])

    reports = max(each("reports").sum(), 1)
    encode_seconds = joined("encode_seconds")
    figures = row.codec.costs() | {
        "mean_bits": each("bits").sum() / reports / row.timing.period,
        "pilots": each("pilots").sum() / reports or None,
        "encode_seconds": float(np.median(encode_seconds)) if len(encode_seconds) else None,
        "caution": row.calibration.caution,
        "pilot_share": each("pilot_shares").sum() / max(each("used_slots").sum(), 1),
        "top_mcs_share": each("top_blocks").sum() / max(each("blocks").sum(), 1),
        "files": len(files),
        "unfinished_files": each("unfinished").sum(),
        "files_per_second": point.files_per_second,
    }
    known = {name: value for name, value in figures.items() if value is not None and value == value}
    values |= {name: np.array([value], float) for name, value in known.items()}
    if point.files_per_second:
        _warn_of_overload(point, values, int(each("refused").sum()))
    return values | {"settings_read": np.unique(joined("settings_read"))}
