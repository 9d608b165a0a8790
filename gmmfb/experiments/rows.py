"""Get one row ready: fit its method, and let the base station learn about it on the uplink."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from common.channels.grids import evenly_spaced
from common.channels.path_loss import snr_levels
from common.errors import InvalidInputError
from common.types import Complex, Integers
from gmmfb.channels.dataset import Dataset, TrackGenerator
from gmmfb.channels.scene import Scene
from gmmfb.channels.sources import Recorded, SetInMotion, Source
from gmmfb.config.settings import Point
from gmmfb.fitting import fits
from gmmfb.fitting.training import SchemeTraining
from gmmfb.rng import stream
from gmmfb.schemes.catalogue import find_method
from gmmfb.schemes.functions import Replayed, Surroundings
from gmmfb.schemes.registry import Method
from gmmfb.simulator.calibration_run import CalibrationRun, play_reports
from gmmfb.simulator.codec import Codec
from gmmfb.simulator.csi_calibration import CsiCalibration
from gmmfb.simulator.uplink import FeedbackUplink
from gmmfb.terminal.acquisition import UPLINK_SLOTS, ChannelAcquisition, Estimator
from gmmfb.terminal.timing import Timing

_SLOTS_ALONE = 16  # That are scored of an endless track, if its terminal is served alone.
# Fairness takes time to settle, and the outer loop longer, so a cell runs for at least this long.
_SLOTS_PER_TERMINAL = {"shannon": 4, "nr": 8}
_FEWEST_SLOTS = 40
_NETWORK_LEVELS_DB = (-10.0, 0.0, 10.0, 20.0, 30.0)  # A sample would miss the rare SINRs.
_TUNING_TERMINALS = 100
_LONGEST_TUNING_LEAD_IN = 32  # Chains and predictors have settled by then.


@dataclass(frozen=True, eq=False)
class Row:
    """A point that is ready to run.

    Attributes:
        point: its settings.
        codec: its fitted method.
        timing: the course of its run.
        calibration: what the base station has learned about the method.
        estimator: its terminals'.
        takes_turns: its terminals are not scheduled.
    """

    point: Point
    codec: Codec
    timing: Timing
    calibration: CsiCalibration
    estimator: Estimator
    takes_turns: bool

    def reporters(self, replayed: bool = False) -> FeedbackUplink:
        """Make its terminals. Only a scheduler and link adaptation need their gains."""
        point = self.point
        with_gains = point.in_loop and (point.link == "nr" or not self.takes_turns)
        return FeedbackUplink(self.codec, self.timing, with_gains, replayed)


def scene_key(point: Point) -> Hashable:
    """Return what points must share to be run side by side, on one set of estimates."""
    cell = point.terminals if point.in_loop else None
    downlink = find_method(point.method).downlink
    at_snr = point.snr_db, point.of_median
    return point.kind, at_snr, point.seed, point.speed, point.pilot_period, cell, downlink


def is_portable(point: Point) -> bool:
    """Tell whether a point may run in another process."""
    return find_method(point.method).is_built_in


def scene_of(data: Dataset, point: Point) -> Scene:
    """Place the scored terminals at a point's SNR."""
    if data.network:  # Their powers are their usual SINRs.
        return Scene(data.source(), snr_db=0, seed=point.seed).near_and_far()
    return Scene.of(data.source(point.speed), point.snr_db, point.of_median, point.seed)


def _fewest_slots(point: Point) -> int:
    """Return for how many slots a point's terminals are served at least."""
    if not point.in_loop:
        return _SLOTS_ALONE
    # A whole number of rounds, so that terminals which take turns get equal shares.
    rounds = max(_SLOTS_PER_TERMINAL[point.link], math.ceil(_FEWEST_SLOTS / point.terminals))
    return rounds * point.terminals


def timing_of(point: Point, track_slots: int | None) -> Timing:
    """Work out the course of a point's run on tracks of some length."""
    wanted = Timing(
        lead_in=point.warm_up,
        scored=_fewest_slots(point),
        delay=point.delay or 0,
        period=point.report_period,
        loss=point.report_loss,
        predict=point.predict,
        seed=point.seed,
        pilot_period=point.pilot_period or 1,
    )
    timing = wanted.fitted(None if point.kind == "network" else track_slots)
    return timing if point.in_loop else replace(timing, laps=1)


def _uplink_source(data: Dataset, scene: Scene, point: Point, count: int, slots: int) -> Source:
    """Return up to `count` terminals of the uplink, which move as the scored ones do."""
    if isinstance(data.scored, TrackGenerator):
        return data.source(point.speed, others=count)
    grid = data.train if scene.own_snrs_db is None else data.uplink()
    grid = grid[evenly_spaced(len(grid), min(count, len(grid)))]
    if grid.shape[1] >= slots and not find_method(point.method).has_own_pilots:
        return Recorded(grid)
    # The scored terminals give only their speeds, which a base station would know as well.
    return SetInMotion(grid[:, 0], scene.source, stream(point.seed, "motion"))


def uplink_scene(data: Dataset, point: Point, count: int, slots: int) -> Scene:
    """Return other terminals than the scored ones, as near and far and as fast as those."""
    scored = scene_of(data, point)
    source = _uplink_source(data, scored, point, count, slots)
    scene = Scene(source, point.snr_db, seed=point.seed, name="uplink")
    if scored.own_snrs_db is None:
        return scene
    scale = float(np.median(scored.powers) / np.median(source.powers)) ** 0.5
    return replace(scene, scale=scale).near_and_far()


def held_whole(scene: Scene, slots: int, terminals: Integers, with_uplink: bool) -> Scene:
    """Compute the start of some terminals' tracks once, since it will be played several times."""
    source = scene.source
    uplink = None
    if with_uplink:
        past = range(1 - UPLINK_SLOTS, slots)
        uplink = np.array([[source.uplink_at(slot, one) for slot in past] for one in terminals])
    own_snrs_db = None if scene.own_snrs_db is None else scene.own_snrs_db[terminals]
    return replace(
        scene,
        source=Recorded(source.grid(slots, terminals), uplink),
        own_snrs_db=own_snrs_db,
        name=f"{scene.name} from {terminals[0]}",
    )


def surroundings_of(data: Dataset, point: Point, method: Method, scene: Scene) -> Surroundings:
    """Gather what a method may use in its fit."""
    levels: tuple[float, ...] = (point.snr_db,)
    if data.network:
        levels = _NETWORK_LEVELS_DB
    elif scene.own_snrs_db is not None:
        spread = scene.powers if data.train_powers is None else data.train_powers
        levels = snr_levels(spread, point.snr_db + 10 * np.log10(np.median(scene.powers)))
    trained_on = data.on_downlink if method.downlink else data.training
    assert trained_on is not None
    training = SchemeTraining(trained_on, point, levels, scene.source.band_shape[0], method.version)

    def uplink() -> Complex:
        slots = timing_of(point, scene.source.slots).slots
        others = uplink_scene(data, point, scene.source.terminals, slots)
        return others.source.grid(slots, np.arange(others.source.terminals)) * others.scale

    return Surroundings(training, data.eigenvectors, uplink)


def fitted_row(data: Dataset, point: Point, method: Method) -> Row:
    """Fit a point's method."""
    assert method.fitted is not None
    scene = scene_of(data, point)
    around = surroundings_of(data, point, method, scene)
    usual_channel = around.training.fit(fits.fit_usual_channel)["channel"]
    calibration = CsiCalibration(point.method, point.link, usual_channel)
    codec = method.fitted(around)
    if data.network and isinstance(codec, Replayed):
        raise InvalidInputError(
            f"{point.method} is a function of whole tracks, and a network's terminals come and go; "
            "write it as a gmmfb.Scheme"
        )
    timing = timing_of(point, scene.source.slots)
    if codec.is_ideal:
        timing = timing.at_once()
    estimator = fits.estimator_of(around.training, data.eigenvectors, codec.on_all_ports)
    return Row(point, codec, timing, calibration, estimator, method.takes_turns)


def acquisition_for(rows: Sequence[Row], scene: Scene, terminals: Integers) -> ChannelAcquisition:
    """Make the acquisition that some rows share."""
    estimators = [row.estimator for row in rows if row.estimator.prior] or [rows[0].estimator]
    most_ahead = max(row.codec.furthest_ahead(row.timing) for row in rows)
    return ChannelAcquisition(
        scene, terminals, estimators[0], most_ahead, rows[0].point.pilot_period or 1
    )


def shortened(timing: Timing, periods: int, fewest_served: int) -> Timing:
    """Return a timing that scores a few periods, in laps of `fewest_served` slots together."""
    scored = min(periods * timing.period, timing.scored)
    lead_in = min(timing.lead_in, max(_LONGEST_TUNING_LEAD_IN, timing.period - 1))
    return replace(timing, lead_in=lead_in, scored=scored, laps=math.ceil(fewest_served / scored))


def calibration_runs_of(
    rows: Sequence[Row], acquisition: ChannelAcquisition
) -> list[CalibrationRun]:
    """Let the rows' terminals report on uplink tracks."""
    rows = [replace(row, codec=row.codec.on(acquisition.scene, row.timing)) for row in rows]
    all_reporters = [row.reporters(replayed=True) for row in rows]
    return play_reports(acquisition, all_reporters, rows[0].point.terminals)


def _learned(data: Dataset, row: Row) -> CsiCalibration:
    """Learn a method's errors and its caution, on uplink cells under the run's own timing."""
    point = row.point
    timing = shortened(row.timing, 1, _fewest_slots(point))
    count = _TUNING_TERMINALS
    if isinstance(
        data.scored, TrackGenerator
    ):  # A small run does not wait for a large calibration_run.
        count = min(count, data.scored.count)
    scene = uplink_scene(data, point, max(count, point.terminals), timing.slots)
    terminals = scene.source.terminals // point.terminals * point.terminals
    if not terminals or scene.source.band_shape != data.source().band_shape:
        return row.calibration

    scene = held_whole(scene, timing.slots, np.arange(terminals), row.codec.has_own_pilots)
    acquisition = acquisition_for([row], scene, np.arange(terminals))
    [calibration_run] = calibration_runs_of([replace(row, timing=timing)], acquisition)
    calibration = calibration_run.with_errors(row.calibration)
    return calibration if row.takes_turns else calibration_run.with_caution(calibration)


def ready_row(data: Dataset, row: Row) -> Row:
    """Do all that is left before the scored terminals' first slot."""
    if row.point.in_loop:
        row = replace(row, calibration=_learned(data, row))
    return replace(row, codec=row.codec.on(scene_of(data, row.point), row.timing))


def calibration_slots(row: Row) -> int:
    """Return about how many slots of single terminals `ready_row` plays."""
    return _TUNING_TERMINALS * _fewest_slots(row.point) if row.point.in_loop else 0
