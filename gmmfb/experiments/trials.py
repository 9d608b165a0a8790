"""Try settings out on uplink terminals, which are never the scored ones."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from common.errors import InvalidInputError
from gmmfb.channels.dataset import Dataset
from gmmfb.experiments.rows import (
    Row,
    acquisition_for,
    calibration_runs_of,
    held_whole,
    shortened,
    uplink_scene,
)
from gmmfb.simulator.loop import Trial, run
from gmmfb.simulator.single_user import alone_for
from gmmfb.terminal.acquisition import ChannelAcquisition
from gmmfb.terminal.timing import Timing

TERMINALS = 160
"""The most that a search tries settings on."""
_SIZED_TERMINALS = 40
_SIZED_SLOTS = 4  # After as many others, for a scheme whose size may depend on the slots before.
_FEWEST_REPORTS = 2  # Of a terminal in a tryout's scored slots,
_FEWEST_SLOTS = 8  # and the fewest of those slots.
_SERVED_SLOTS = 40


def _acquisition(data: Dataset, rows: Sequence[Row], members: range) -> ChannelAcquisition:
    """Return the acquisition of some uplink terminals, for as long as the longest row runs."""
    point = max(rows, key=lambda row: row.codec.has_own_pilots).point
    slots = max(row.timing.slots for row in rows)
    scene = uplink_scene(data, point, max(TERMINALS, point.terminals), slots)
    with_uplink = any(row.codec.has_own_pilots for row in rows)
    if scene.source.band_shape != data.source().band_shape:
        raise InvalidInputError(
            "settings are chosen on the uplink, which has other subbands than the evaluation "
            "channels; keep as many of both with subbands, or drop the budget"
        )
    # A small set gives its terminals again.
    terminals = np.array(members) % scene.source.terminals
    scene = held_whole(scene, slots, terminals, with_uplink)
    return acquisition_for(rows, scene, np.arange(len(members)))


def report_bits(data: Dataset, rows: Sequence[Row], remembers: bool) -> list[float]:
    """Return the mean bits of a report with its gains, for each of a scene's rows.

    A method without a bit stream has NaN.
    """
    timing = Timing(_SIZED_SLOTS, _SIZED_SLOTS) if remembers else Timing(0, 1)
    rows = [replace(row, timing=timing) for row in rows]
    acquisition = _acquisition(data, rows, range(_SIZED_TERMINALS // (4 if remembers else 1)))
    sendings = [
        calibration_run.reporters.sending
        for calibration_run in calibration_runs_of(rows, acquisition)
    ]
    return [sent.bits / sent.slots for sent in sendings]


def _short(row: Row) -> Row:
    period = row.timing.period
    periods = max(_FEWEST_REPORTS, -(-_FEWEST_SLOTS // period))
    return replace(
        row, timing=shortened(row.timing, periods, _SERVED_SLOTS if row.point.in_loop else 1)
    )


def merits(data: Dataset, rows: Sequence[Row], members: range) -> list[float]:
    """Return the main figure of each of a scene's rows, summed over some uplink terminals."""
    rows = list(map(_short, rows))
    acquisition = _acquisition(data, rows, members)
    is_nr = rows[0].point.link == "nr"
    sums = []
    calibration_runs = calibration_runs_of(rows, acquisition)
    for row in rows:
        calibration_run = calibration_runs.pop(
            0
        )  # Its messages gather beliefs, and must not outlive its turn.
        if row.point.in_loop:
            rates = calibration_run.rates(
                calibration_run.with_errors(row.calibration), row.takes_turns
            )
            sums.append(float((rates.throughput if is_nr else rates.shannon).sum()))
            continue
        alone = alone_for(calibration_run.reporters, row.calibration.usual_channel)
        run([Trial(acquisition, calibration_run.reporters, alone)])
        measure = "sgcs" if data.eigenvectors else "throughput" if is_nr else "nse"
        sums.append(float(np.nan_to_num(alone.values()[measure]).mean(axis=1).sum()))
    return sums
