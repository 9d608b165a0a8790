"""Run rows on the scored terminals, a block of those at a time, and join the blocks' values."""

import contextlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from common.channels.grids import bands_of
from common.link.mcs import EFFICIENCIES
from common.link.names import MOST_LAYERS
from common.mimo.rates import terminal_rates
from common.parallel import blocks
from common.types import Integers, Progress, no_progress
from gmmfb.channels.dataset import Dataset
from gmmfb.channels.scene import Scene
from gmmfb.channels.sources import Recorded
from gmmfb.config.settings import Point
from gmmfb.experiments.metrics import SNR_PERCENTILES
from gmmfb.experiments.rows import Row, acquisition_for, scene_of, surroundings_of
from gmmfb.fitting.disk_cache import Arrays
from gmmfb.rng import stream
from gmmfb.schemes.functions import Case, feedback_of
from gmmfb.schemes.registry import Method
from gmmfb.simulator.cells import Cell, LocalCell
from gmmfb.simulator.csi_buffer import SgcsMeter
from gmmfb.simulator.live import Station
from gmmfb.simulator.loop import Trial, run
from gmmfb.simulator.multi_user import MultiUserDownlink
from gmmfb.simulator.single_user import alone_for
from gmmfb.simulator.uplink import UplinkTally
from gmmfb.terminal.timing import Timing

_MOST_GROUPS = 500  # Of terminals that are served together. More barely narrow the interval.
# A block is one batch in each slot, and one task. These bound its terminals:
_BLOCK_TRACKS = 50
_BLOCK_ELEMENTS = 2**19  # of snapshots, by their size,
_BLOCK_COPY_BYTES = 2**29  # and by the copies of a large scheme.


class Part(NamedTuple):
    """What a row gave on one block: values by terminal, what was sent, and what was read."""

    values: Arrays
    sending: UplinkTally
    settings_read: set[str]


def blocks_of(data: Dataset, row: Row) -> list[range]:
    """Cut the scored terminals into blocks, of whole cells if they are scheduled."""
    source = data.source(row.point.speed)
    size = _BLOCK_TRACKS
    if row.timing.slots == 1 and not row.point.in_loop:
        size = min(_BLOCK_ELEMENTS // int(np.prod(source.band_shape)), 20 * size)
    size = min(size, _BLOCK_COPY_BYTES // (2 * row.codec.copy_bytes + 1))
    cell = row.point.terminals if row.point.in_loop else 1
    cuts = blocks(source.terminals // cell * cell, max(size // cell, 1) * cell)
    return [range(cut.start, cut.stop) for cut in cuts]


def _part(trial: Any) -> Part:
    reporters = trial.reporters
    return Part(trial.downlink.values(), reporters.sending, reporters.codec.settings_read())


def _scheduled(
    row: Row, cells: Sequence[Cell], scene: Scene, terminals: Integers
) -> MultiUserDownlink:
    return MultiUserDownlink(
        cells, scene, terminals, row.takes_turns, SgcsMeter(row.codec, row.timing)
    )


def measure_block(data: Dataset, rows: Sequence[Row], block: range) -> list[Part]:
    """Run rows of one scene side by side."""
    scene = scene_of(data, rows[0].point)
    terminals = np.array(block)
    acquisition = acquisition_for(rows, scene, terminals)

    def trial_of(row: Row) -> Trial:
        reporters = row.reporters()
        if not row.point.in_loop:
            return Trial(
                acquisition, reporters, alone_for(reporters, row.calibration.usual_channel)
            )
        cells = [
            LocalCell(row.codec, row.calibration, scene.source.band_shape, row.timing.delay)
            for _ in range(len(block) // row.point.terminals)
        ]
        return Trial(acquisition, reporters, _scheduled(row, cells, scene, terminals))

    trials = list(map(trial_of, rows))
    run(trials)
    return list(map(_part, trials))


def measure_live(data: Dataset, row: Row, url: str, progress: Progress = no_progress) -> list[Part]:
    """Run a row block by block, with its cells on a base station."""
    assert row.codec.model is not None
    scene = scene_of(data, row.point)
    options = row.codec.terminal_options()
    parts = []
    all_blocks = blocks_of(data, row)
    with Station(url) as station:
        model = station.import_model(row.codec.model)
        for block in all_blocks:
            terminals: Integers = np.array(block)
            acquisition = acquisition_for([row], scene, terminals)
            with contextlib.ExitStack() as opened:
                cells: list[Cell] = [
                    opened.enter_context(
                        station.new_cell(model, row.calibration.caution, lambda terminal: options)
                    )
                    for _ in range(len(block) // row.point.terminals)
                ]
                trial = Trial(
                    acquisition, row.reporters(), _scheduled(row, cells, scene, terminals)
                )
                run([trial])
            parts.append(_part(trial))
            progress(len(parts) / len(all_blocks))
    return parts


def _of_terminals(values: Arrays, eigenvectors: bool) -> Arrays:
    """Keep those of the measures of terminals alone that mean something."""
    layers = values.pop("layers").max()
    if layers > MOST_LAYERS:  # No codeword of NR has so many.
        values = {name: values[name] for name in ("nse", "sgcs", "nmse") if name in values}
    return {
        name: by_band
        for name, by_band in values.items()
        if not np.isnan(by_band).all() and (name.startswith("sgcs") or not eigenvectors)
    }


def _of_cells(rates: Arrays, row: Row) -> Arrays:
    """Sum the terminals' rates up by cells."""

    def by_cell(name: str) -> Any:
        return rates[name].reshape(-1, row.point.terminals).sum(axis=1)

    values = {
        "cell_rate": by_cell("shannon"),
        "terminal_rate": rates["shannon"],
        "expected_rate": by_cell("expected"),
        "terminal_expected": rates["expected"],
    }
    if not np.isnan(rates["sgcs"]).all():
        values["sgcs"] = rates["sgcs"]
    if row.point.link == "nr":
        values |= {
            "cell_throughput": by_cell("throughput"),
            "terminal_throughput": rates["throughput"],
            "ideal_throughput": by_cell("ideal"),
            "terminal_ideal": rates["ideal"],
            "block_errors": by_cell("lost_blocks") / np.maximum(by_cell("blocks"), 1e-30),
            "terminal_block_errors": rates["lost_blocks"] / np.maximum(rates["blocks"], 1e-30),
        }
    return values


def _top_mcs_share(values: Arrays, point: Point) -> float | None:
    """Return the share of the blocks that go at NR's highest MCS, beyond which nothing gains."""
    if point.in_loop:
        blocks_sent = values["blocks"].sum()
        return values["top_blocks"].sum() / blocks_sent if blocks_sent else None
    # Only the highest MCS can give a layer more than the one below it does without errors.
    return np.mean(values["throughput"] > values["layers"] * EFFICIENCIES[-2])


def _figures(figures: dict[str, Any], scene: Scene | None, settings_read: set[str]) -> Arrays:
    """Return the costs that are known and the terminals' SNRs, each as an array of one value."""
    if scene is not None:
        snrs_db = scene.snr_db + 10 * np.log10(scene.powers)
        figures |= {name: np.percentile(snrs_db, share) for name, share in SNR_PERCENTILES.items()}
    known = {name: value for name, value in figures.items() if value is not None}
    arrays = {name: np.array([value], float) for name, value in known.items() if value == value}
    return arrays | {"settings_read": np.array(sorted(settings_read), str)}


def joined(data: Dataset, row: Row, parts: Sequence[Part]) -> Arrays:
    """Join a row's blocks into the values that metrics sum up, and its costs."""
    values = {
        name: np.concatenate([part.values[name] for part in parts]) for name in parts[0].values
    }
    top_mcs_share = None if data.eigenvectors else _top_mcs_share(values, row.point)
    values = (
        _of_cells(values, row) if row.point.in_loop else _of_terminals(values, data.eigenvectors)
    )
    figures = UplinkTally.total([part.sending for part in parts]).costs() | row.codec.costs()
    figures["top_mcs_share"] = top_mcs_share
    if row.point.in_loop and not row.takes_turns:
        figures["caution"] = row.calibration.caution
    scene = None if data.eigenvectors else scene_of(data, row.point)
    return values | _figures(figures, scene, set().union(*(part.settings_read for part in parts)))


def measure_groups(data: Dataset, point: Point, method: Method) -> Arrays:
    """Run a multi-user method on random groups, and measure each one's sum rate."""
    assert method.joint is not None
    bands = bands_of(data.eval)
    count = min(len(bands) // point.terminals, _MOST_GROUPS) * point.terminals
    grid = bands[stream(0, "groups").permutation(len(bands))[:count], None]
    scene = Scene.of(Recorded(grid), point.snr_db, point.of_median, point.seed)
    settings_read: set[str] = set()
    case = Case(surroundings_of(data, point, method, scene), scene, Timing(0, 1), settings_read)
    feedback = feedback_of(case, method.joint, multi_user=True)

    # (subbands, groups, terminals, n_rx, n_tx)
    by_subband = case.bands.reshape(-1, point.terminals, *bands.shape[1:]).transpose(2, 0, 1, 3, 4)
    noise = np.full(point.terminals, case.noise_variance)
    rates = [
        terminal_rates(channels, precoders, noise)
        for precoders in feedback.precoders
        for channels in by_subband
    ]
    figures = {
        "mean_bits": None if feedback.bits is None else np.mean(feedback.bits),
        "pilots": feedback.pilots,
        "download_bytes": feedback.download_bytes,
        "encode_seconds": feedback.encode_seconds,
    }
    return {"sum_rate": np.mean(rates, axis=0).sum(axis=1)} | _figures(
        figures, scene, settings_read
    )
