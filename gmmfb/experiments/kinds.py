"""The experiments by name, and which of them a sweep asks for."""

from common.errors import InvalidInputError, unknown_name
from gmmfb.channels.dataset import Needs
from gmmfb.config.settings import Kind, Point, settings_of
from gmmfb.config.sweep import Sweep
from gmmfb.experiments.cell import ScheduledCell
from gmmfb.experiments.experiment import Experiment
from gmmfb.experiments.groups import Groups
from gmmfb.experiments.metrics import METRICS
from gmmfb.experiments.network import Network
from gmmfb.experiments.single_user import SingleUser
from gmmfb.schemes.catalogue import find_method

EXPERIMENTS: dict[str, Experiment] = {
    one.name: one for one in (SingleUser(), Groups(), ScheduledCell(), Network())
}
_OF_PILOTS = ("estimator", "pilot_beams", "pilot_density", "pilot_budget")


def experiment_of(asked: Sweep | Point) -> Experiment:
    """Return the experiment of a point, or of a sweep that has been `resolved`."""
    return EXPERIMENTS[str(asked.kind)]


def _home_of(metric: str) -> Experiment:
    """Return the first experiment that measures a metric."""
    if metric not in METRICS:
        raise InvalidInputError(unknown_name("metric", metric, METRICS))
    return next(one for one in EXPERIMENTS.values() if metric in one.metrics)


def _kind_of(sweep: Sweep) -> Kind:
    """Find how a sweep's terminals are served, from its methods, settings and metrics."""
    of_network = [key for key in settings_of("network") if key in sweep.model_fields_set]
    if of_network and sweep.kind not in (None, "network"):
        raise InvalidInputError(
            f"{of_network[0]} is for a network; drop it, or give kind = 'network'"
        )
    is_of_cell = any(_home_of(metric).name == "simulate" for metric in sweep.metric or ())
    is_over_time = is_of_cell or any(map(sweep.states, settings_of("loop")))
    kind = sweep.kind or ("network" if of_network else "simulate" if is_over_time else "compare")

    are_multi_user = {find_method(name).is_multi_user for name in sweep.methods}
    if len(are_multi_user | ({True} if kind == "groups" else set())) > 1:
        raise InvalidInputError(
            f"{sweep.name} mixes single-user and multi-user methods; give each kind a sweep"
        )
    if any(are_multi_user) and EXPERIMENTS[kind].in_loop:
        raise InvalidInputError(
            f"{sweep.name}: a delay, a speed and a closed loop are for single-user methods; drop "
            "them, or the multi-user methods"
        )
    for key in filter(sweep.states, ("pilot_period", "pilot_budget") * any(are_multi_user)):
        raise InvalidInputError(f"{sweep.name}: {key} is for single-user methods; drop it, or them")
    return "groups" if any(are_multi_user) else kind


def resolved(sweep: Sweep) -> Sweep:
    """Check a sweep, and return it with its kind and that kind's defaults."""
    experiment = EXPERIMENTS[_kind_of(sweep)]
    sweep = experiment.completed(sweep.model_copy(update={"kind": experiment.name}))
    for metric in set(sweep.metric or ()) - set(experiment.metrics):
        raise InvalidInputError(
            f"{metric} is a metric of {_home_of(metric).description}, but {sweep.name} is of "
            f"{experiment.description}; use {' or '.join(experiment.usual_metrics())}"
        )
    return sweep


def needs_of(sweep: Sweep) -> Needs:
    """Check a sweep, and tell what it needs of its channels."""
    sweep = resolved(sweep)
    return experiment_of(sweep).needs(sweep)


def for_eigenvectors(sweep: Sweep) -> Sweep:
    """Let a sweep measure the SGCS, and refuse one that asks for more than eigenvectors tell."""
    others = [name for name in sweep.metric or () if not name.startswith("sgcs")]
    if others or sweep.kind != "compare" or any(map(sweep.states, _OF_PILOTS)):
        raise InvalidInputError(
            "eigenvectors have no gains, so they give an SGCS but no estimate, rate, nSE or "
            "scheduled cell; use `gmmfb compare` with the metric sgcs, or give whole channels"
        )
    return sweep.model_copy(update={"metric": sweep.metric or ["sgcs"]})
