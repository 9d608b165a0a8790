"""Refuse a study that cannot run, before anything is computed."""

from bs_server.design.settings import check_sample_count
from common.errors import InvalidInputError, unknown_name, warn
from common.mimo.pilots import check_pilot_count
from common.mimo.predictor import MOST_AHEAD
from gmmfb.channels.dataset import Dataset, Needs, TrackGenerator
from gmmfb.config.settings import Kind, Point, settings_of
from gmmfb.config.sweep import Sweep, checked_plot
from gmmfb.experiments.metrics import KIND_NAMES, METRICS, usual_metrics
from gmmfb.fitting.fits import named_dft_pilots
from gmmfb.fitting.training import Training
from gmmfb.schemes.catalogue import find_method


def kind_of(sweep: Sweep) -> Kind:
    """Find how a sweep's terminals are served. Its methods, metrics and plot must agree on that."""
    methods = [find_method(name) for name in sweep.methods]
    metrics = sweep.metric or []
    for name in metrics:
        if name not in METRICS:
            raise InvalidInputError(unknown_name("metric", name, METRICS))
    if len({method.joint is None for method in methods}) > 1:
        raise InvalidInputError(
            f"{sweep.name} mixes single-user and multi-user methods; give each kind a sweep"
        )

    has_loop_key = any(map(sweep.states, settings_of("loop")))
    is_over_time = has_loop_key or any(METRICS[name].kind == "simulate" for name in metrics)
    kind: Kind = sweep.kind or ("simulate" if is_over_time else "compare")
    if methods[0].joint:
        _check_groups(sweep, is_over_time or kind != "compare")
        kind = "groups"
        # A default metric of the whole file, meant for its single-user sweeps, is dropped here.
        if set(metrics) <= set(usual_metrics("compare")):
            metrics.clear()

    for name in metrics:
        is_shared = name in usual_metrics(kind, "nr") or (name == "sgcs" and kind != "groups")
        if METRICS[name].kind != kind and not is_shared:
            raise InvalidInputError(
                f"{name} is a metric of {KIND_NAMES[METRICS[name].kind]}, but {sweep.name} is of "
                f"{KIND_NAMES[kind]}; use {' or '.join(usual_metrics(kind))}"
            )
    of_nr = set(usual_metrics("simulate", "nr")) - set(usual_metrics("simulate"))
    if "nr" not in sweep.link and (needs_nr := [name for name in metrics if name in of_nr]):
        raise InvalidInputError(
            f"{needs_nr[0]} needs link adaptation; give link=nr, or use cell_rate"
        )
    if sweep.plot:
        checked_plot(sweep.plot, kind)
    if kind not in ("simulate", "network") and any(method.takes_turns for method in methods):
        raise InvalidInputError(
            f"{sweep.name}: -turns is for single-user methods in a closed loop; use `gmmfb "
            "simulate`, or the metric cell_rate"
        )
    return kind


def _check_groups(sweep: Sweep, is_in_loop: bool) -> None:
    """Refuse what multi-user methods cannot do."""
    if "nr" in sweep.link:
        raise InvalidInputError(
            f"{sweep.name}: multi-user methods have only Shannon's sum rate; drop link=nr, or use "
            "`gmmfb simulate`"
        )
    if any(sweep.budget):
        raise InvalidInputError(f"{sweep.name}: multi-user methods send `bits`; drop the budget")
    if is_in_loop:
        raise InvalidInputError(
            f"{sweep.name}: a delay, a speed and a closed loop are for single-user methods; drop "
            "them, or the multi-user methods"
        )
    if sweep.time_keys:
        raise InvalidInputError(
            f"{sweep.name}: multi-user methods serve snapshots, so they have no "
            f"{sweep.time_keys[0]}; drop it, or use `gmmfb simulate`"
        )


def needs_of(sweep: Sweep) -> Needs:
    """Check a sweep, and tell what it needs of its channels."""
    kind = kind_of(sweep)
    in_loop = kind in ("simulate", "network")
    methods = [find_method(name) for name in sweep.methods]
    has_open_period = any(sweep.budget) and not sweep.states("report_period")
    has_time = bool(sweep.time_keys) or sweep.states("speed") or has_open_period
    has_past = any(method.remembers or method.has_own_pilots for method in methods)
    downlink = any(method.downlink for method in methods)
    return Needs(
        downlink, in_loop, tracks=in_loop or has_time or has_past, network=kind == "network"
    )


def for_eigenvectors(sweep: Sweep) -> Sweep:
    """Let a sweep measure the SGCS, and refuse one that asks for more than eigenvectors tell."""
    others = [name for name in sweep.metric or () if not name.startswith("sgcs")]
    if others or kind_of(sweep) != "compare":
        raise InvalidInputError(
            "eigenvectors have no gains, so they give an SGCS but no rate, nSE or scheduled cell; "
            "use `gmmfb compare` with the metric sgcs, or give whole channels"
        )
    return sweep.model_copy(update={"metric": sweep.metric or ["sgcs"]})


def _check_length(point: Point, slots: int) -> None:
    """Refuse a point that needs longer tracks."""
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


def _check(point: Point, data: Dataset) -> None:
    method = find_method(point.method)
    source = data.source()
    if "bits" in method.uses:
        check_sample_count(data.train.shape[0] * data.train.shape[1], 2**point.bits)
    check_pilot_count(point.pilots, data.panel.n_tx)
    if point.pilot_set != "learned":
        named_dft_pilots(data.panel, point.pilots, point.pilot_set)
    if point.kind in ("groups", "simulate") and point.terminals > source.terminals:
        raise InvalidInputError(
            f"there are more terminals than evaluation channels ({point.terminals} against "
            f"{source.terminals}); use fewer terminals"
        )
    if point.report_period % (point.pilot_period or 1) and "report_period" not in point.free:
        raise InvalidInputError(
            f"a report needs new pilots, but its period of {point.report_period} is no multiple of "
            f"the pilots' {point.pilot_period}; give such a report_period, or a budget"
        )
    if source.slots and not data.network:
        _check_length(point, source.slots)
    if point.ahead > MOST_AHEAD:
        raise InvalidInputError(
            f"the terminals would predict {point.ahead} slots ahead, and the most is {MOST_AHEAD}; "
            "lower the delay or the report period"
        )
    if point.speed is not None and not isinstance(data.scored, TrackGenerator):
        raise InvalidInputError("speed is for generated channels; drop it or the files")
    if method.downlink and data.on_downlink is None:
        raise InvalidInputError("methods ending in -dl need train_downlink; give it or drop them")
    if method.has_own_pilots and data.network and source.uplink_slots is None:
        raise InvalidInputError(
            f"{point.method} forms pilots from each terminal's uplink, which only the generated "
            "network has; drop the method or the files"
        )
    if method.has_own_pilots and source.uplink_slots is None:
        raise InvalidInputError(
            f"{point.method} forms each terminal's pilots from its own uplink; give that of the "
            "evaluation terminals with eval_uplink=FILE, or use generated channels"
        )
    if method.check and not point.free:  # A search leaves out the settings that cannot run.
        method.check(Training(data.training, point.seed), point)


def obstacle(point: Point, data: Dataset) -> InvalidInputError | None:
    """Return why a point cannot run, or None if it can."""
    try:
        _check(point, data)
    except InvalidInputError as reason:
        return reason
    return None


def check_point(point: Point, data: Dataset, is_live: bool) -> None:
    """Refuse a point that does not suit the channels or a `live` base station, and warn."""
    _check(point, data)
    method = find_method(point.method)
    if is_live and not method.is_served:
        raise InvalidInputError(
            f"a base station does not take the reports of {point.method}; drop --url, or use the "
            "methods gmm, tuned, refined-y or differential-y"
        )
    if point.predict and not point.ahead and "report_period" not in point.free:
        warn("predict changes nothing where a report is used at once; give a delay")
    if method.remembers and data.source().slots == 1 and not data.network:
        warn(
            f"every report of {point.method} is a fresh one on tracks of 1 slot; name a time axis, "
            "or generate more slots"
        )
