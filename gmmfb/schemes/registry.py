"""Methods by name: a scheme or a function, with its label and what it needs of a run."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar

from common.errors import InvalidInputError, unknown_name
from gmmfb.config.settings import Point, settings_of
from gmmfb.fitting.disk_cache import key_of
from gmmfb.fitting.training import Training
from gmmfb.parts.part import defines
from gmmfb.parts.registry import CarriedName, Entry, Registry
from gmmfb.schemes.case import Function
from gmmfb.schemes.scheme import Scheme, observed_by

Decorated = TypeVar("Decorated", bound=Function)
DOWNLINK_SUFFIX = "-dl"
TURNS_SUFFIX = "-turns"


class Style(NamedTuple):
    """A method's curve. Variants of a method share its colour and marker, and differ in dashes."""

    colour: str = ""
    marker: str = ""
    variant: int = 0


@dataclass(frozen=True)
class Method(Entry):
    """A registered method. Its `part` is a scheme.

    Attributes:
        function: in place of a scheme, a function of a whole `Case`.
        members: in place of either, the methods that it is the best of.
        style: for plots. Without a colour, the name chooses one.
        keys: the settings of the group `method` that it has, whether a sweep states them or not.
        uses: those of the `OPTIONAL` settings that it is known to depend on.
        check: raises if it cannot run at a point.
        is_multi_user: its function serves groups of terminals.
        is_ideal: the base station gets the channel and its exact gains, in the very slot of use.
        is_served: a base station takes its reports.
        remembers: its reports build on earlier slots, so it needs tracks.
        has_own_pilots: it needs the scored terminals' uplink.
        has_nr_array: with fewer pilots it gets NR's smaller array, and not the cell's beams.
        most_layers: gives the most that it can send at a point, if that may be less than asked.
        downlink: it trains on downlink channels, as a name ending in `-dl` asks.
        takes_turns: its terminals are not scheduled, as a name ending in `-turns` asks.
    """

    function: Function | None = None
    members: tuple[str, ...] = ()
    style: Style = Style()  # noqa: RUF009 (a tuple never changes)
    keys: Collection[str] = ()
    uses: Collection[str] = ("predict",)
    check: Callable[[Training, Point], object] | None = None
    is_multi_user: bool = False
    is_ideal: bool = False
    is_served: bool = False
    remembers: bool = False
    has_own_pilots: bool = False
    has_nr_array: bool = False
    most_layers: Callable[[Point], int] | None = None
    downlink: bool = False
    takes_turns: bool = False


def scheme_method(label: str, scheme: Any, *identity: Any) -> Method:
    """Make a scheme's entry, with the settings that follow from what it observes."""
    has_own_pilots = defines(scheme, "pilots")
    uses: tuple[str, ...] = ()
    if "estimate" in observed_by(scheme):
        uses = ("estimator",) if has_own_pilots else ("estimator", "predict", "pilot_beams")
    elif "pilots" in observed_by(scheme) and not (has_own_pilots or defines(scheme, "cell_pilots")):
        uses = ("pilots", "pilot_set")
    if {"estimate", "pilots"}.intersection(observed_by(scheme)):
        uses += ("pilot_density",)
    return replace(
        Method(label, scheme, *identity),
        keys=("uplink_snr_db",) if has_own_pilots else (),
        uses=uses,
        remembers=scheme.remembers is True,
        has_own_pilots=has_own_pilots,
    )


METHODS: Registry[Method] = Registry("method", Scheme, scheme_method)


def method(
    name: str,
    label: str | None = None,
    *,
    multi_user: bool = False,
    keys: Collection[str] = (),
    check: Callable[[Training, Point], object] | None = None,
    version: str | None = None,
) -> Callable[[Decorated], Decorated]:
    """Register a function as a method for `compare`, `simulate` and studies.

    The function takes a `Case` and returns precoders of power at most 1, bare or in a `Feedback`.
    They are (n_tx, rank) for all, or one for each of the case's `bands`, of their subbands, or of
    its `channels`. A multi-user method returns (groups, terminals, n_tx, streams), with one more
    axis in front if it divides the time into slots.

    Args:
        name: what to call it in `methods`.
        label: for plots; the name by default.
        multi_user: it serves groups of terminals at once.
        keys: which of `report_bytes`, `combination`, `max_rank` and `refine` it reads, even if a
            sweep leaves them at their defaults. Those that a sweep states, and its `parameters`,
            reach every function, as `case.point.NAME`.
        check: raises if the method cannot run at a point. It is called before any fit.
        version: any text. With one, its results are kept on disk until you change the text.

    Returns:
        A decorator that leaves the function as it is.

    Example:
        >>> import numpy as np
        >>> from gmmfb import method
        >>> @method("strongest-pilot")
        ... def strongest_pilot(case):
        ...     strongest = np.linalg.norm(case.observe(), axis=1).argmax(axis=1)
        ...     return case.pilots.T[strongest, :, None]
    """
    for key in set(keys) - set(settings_of("method")):
        raise InvalidInputError(unknown_name("key", key, settings_of("method")))

    def register(function: Decorated) -> Decorated:
        entry = Method(
            label or name,
            function=function,
            is_multi_user=multi_user,
            keys=keys,
            check=check,
            version=None if version is None else key_of(name, version),
        )
        METHODS.add(name, entry)
        return function

    return register


def _variant(name: str, suffix: str, words: str, dashes: int, **changes: Any) -> Method:
    found = find_method(name.removesuffix(suffix))
    return replace(
        found,
        label=found.label + words,
        members=tuple(member + suffix for member in found.members),
        style=found.style._replace(variant=found.style.variant + dashes),
        **changes,
    )


def find_method(name: str) -> Method:
    """Look a method up. With `-dl` it trains on the downlink; with `-turns` it is unscheduled."""
    is_known = isinstance(name, CarriedName) or name in METHODS.entries
    if not is_known and name.endswith(TURNS_SUFFIX):
        return _variant(name, TURNS_SUFFIX, ", taking turns", 3, takes_turns=True)
    if not is_known and name.endswith(DOWNLINK_SUFFIX):
        return _variant(name, DOWNLINK_SUFFIX, " (trained on the downlink)", 2, downlink=True)
    return METHODS.find(name)
