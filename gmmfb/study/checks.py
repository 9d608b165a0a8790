"""Refuse a study that cannot run, before anything is computed."""

from bs_server.design.settings import check_sample_count
from common.errors import InvalidInputError, unknown_name, warn
from common.mimo.pilots import check_pilot_count
from common.mimo.predictor import MOST_AHEAD
from gmmfb.study.case import Fits, Training, named_dft_pilots
from gmmfb.study.data import StudyData
from gmmfb.study.metrics import ALONE, LOOP, METRICS, TOGETHER, Setting
from gmmfb.study.registry import find_method
from gmmfb.study.spec import LOOP_KEYS, Point, Sweep


def setting_for(sweep: Sweep) -> Setting:
    """Find how a sweep's terminals are served. Its methods, metrics and plot must agree on that."""
    methods = [find_method(name) for name in sweep.methods]
    metrics = sweep.metric or []
    for name in metrics:
        if name not in METRICS:
            raise InvalidInputError(unknown_name("metric", name, METRICS))
    if len({method.multi_user for method in methods}) > 1:
        raise InvalidInputError(
            f"{sweep.name} mixes single-user and multi-user methods; give each kind a sweep"
        )

    has_loop_key = not sweep.model_fields_set.isdisjoint(LOOP_KEYS)
    is_over_time = has_loop_key or any(METRICS[name].setting is LOOP for name in metrics)
    if methods[0].multi_user:
        setting = TOGETHER
    elif is_over_time:
        setting = LOOP
    else:
        setting = ALONE
    # A default metric of the whole file, meant for its single-user sweeps, is dropped here.
    if setting is TOGETHER and set(metrics) <= set(ALONE.usual):
        metrics.clear()

    for name in metrics:
        if METRICS[name].setting is not setting:
            raise InvalidInputError(
                f"{name} is a metric of {METRICS[name].setting.name}, but {sweep.name} is of "
                f"{setting.name}; use {' or '.join(setting.usual)}"
            )
    if "nr" not in sweep.link and (
        needs_nr := [name for name in metrics if name in LOOP.usual_for_nr]
    ):
        raise InvalidInputError(
            f"{needs_nr[0]} needs link adaptation; give link=nr, or use cell_rate"
        )
    if setting is TOGETHER and "nr" in sweep.link:
        raise InvalidInputError(
            f"{sweep.name}: multi-user methods have only Shannon's sum rate; drop link=nr, or use "
            "`gmmfb simulate`"
        )
    if setting is TOGETHER and sweep.time_keys:
        raise InvalidInputError(
            f"{sweep.name}: multi-user methods serve snapshots, so they have no "
            f"{sweep.time_keys[0]}; drop it, or use `gmmfb simulate`"
        )
    taken = {key for method in methods for key in method.keys_in(sweep)}
    for name in sweep.parameters.keys() - taken:
        raise InvalidInputError(
            f"no method of {sweep.name} takes the parameter {name!r}; make it an argument of a "
            f"scheme's constructor, or read case.point.{name} in a method"
        )
    if sweep.plot == "ccdf" and setting is not ALONE:
        raise InvalidInputError(f"{sweep.name} has sum rates, not an nSE; choose another plot")
    if setting is not LOOP and (is_over_time or any(method.takes_turns for method in methods)):
        raise InvalidInputError(
            f"{sweep.name}: delay, speed and -turns are for single-user methods in a closed loop; "
            "use `gmmfb simulate`, or the metric cell_rate"
        )
    return setting


def for_eigenvectors(sweep: Sweep) -> Sweep:
    """Let a sweep measure the SGCS, and refuse one that asks for more than eigenvectors tell."""
    others = [name for name in sweep.metric or () if not name.startswith("sgcs")]
    if others or sweep.plot == "ccdf" or setting_for(sweep) is not ALONE:
        raise InvalidInputError(
            "eigenvectors have no gains, so they give an SGCS but no rate, nSE or scheduled cell; "
            "use `gmmfb compare` with the metric sgcs, or give whole channels"
        )
    return sweep.model_copy(update={"metric": sweep.metric or ["sgcs"]})


def _check_time(point: Point, slots: int) -> None:
    """Refuse a point that needs longer tracks, and warn of settings that can do nothing."""
    remedy = "name a time axis, generate more slots"
    if (point.delay or 0) >= slots:
        raise InvalidInputError(
            f"a delay of {point.delay} needs tracks of more slots than that, and these have "
            f"{slots}; {remedy}, or lower the delay"
        )
    if point.fewest_slots > slots:
        raise InvalidInputError(
            f"a warm-up of {point.warm_up}, a report period of {point.report_period} and a delay "
            f"of {point.delay or 0} need tracks of {point.fewest_slots} slots, and these have "
            f"{slots}; {remedy}, or lower them"
        )
    if slots == 1 and (point.report_loss or point.predict):
        raise InvalidInputError(
            f"report_loss and predict need tracks of several slots, and these have 1; {remedy}, or "
            "drop them"
        )
    if point.ahead > MOST_AHEAD:
        raise InvalidInputError(
            f"the terminals would predict {point.ahead} slots ahead, and the most is {MOST_AHEAD}; "
            "lower the delay or the report period"
        )
    if point.predict and not point.ahead:
        warn("predict changes nothing where a report is used at once; give `simulate` a delay")
    if slots == 1 and find_method(point.method).remembers:
        warn(f"every report of {point.method} is a fresh one on tracks of 1 slot; {remedy}")


def check_point(point: Point, setting: Setting, data: StudyData) -> None:
    """Refuse a point that does not suit the channels."""
    method = find_method(point.method)
    tracks, slots = data.eval.shape[:2]
    check_sample_count(data.train.shape[0] * data.train.shape[1], 2**point.bits)
    check_pilot_count(point.pilots, data.panel.n_tx)
    if point.pilot_set != "learned":
        named_dft_pilots(data.panel, point.pilots, point.pilot_set)
    if setting is not ALONE and point.terminals > tracks:
        raise InvalidInputError(
            f"there are more terminals than evaluation channels ({point.terminals} against "
            f"{tracks}); use fewer terminals"
        )
    _check_time(point, slots)
    if point.speed is not None and data.generator is None:
        raise InvalidInputError("speed is for generated channels; drop it or the files")
    if method.downlink and data.train_downlink is None:
        raise InvalidInputError("methods ending in -dl need train_downlink; give it or drop them")
    if method.check:
        method.check(Training(data, point.seed, downlink=False, fits=Fits({})), point)
