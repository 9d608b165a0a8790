"""Methods by name."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from typing import TypeVar

from common.errors import InvalidInputError, unknown_name
from common.types import Complex
from gmmfb.study.case import Case, Feedback, Training
from gmmfb.study.spec import METHOD_KEYS, Point

Function = TypeVar("Function", bound=Callable[[Case], Complex | Feedback])
DOWNLINK_SUFFIX = "-dl"
TURNS_SUFFIX = "-turns"


@dataclass(frozen=True)
class Method:
    """A registered method, with the arguments of `method`.

    Attributes:
        downlink: it trains on downlink channels, as a name ending in `-dl` asks.
        takes_turns: its terminals are not scheduled, as a name ending in `-turns` asks.
    """

    function: Callable[[Case], Complex | Feedback]
    label: str
    multi_user: bool
    keys: Collection[str]
    check: Callable[[Training, Point], object] | None
    downlink: bool = False
    takes_turns: bool = False


_methods: dict[str, Method] = {}
_reserved: set[str] = set()


def reserve_names() -> None:
    """Keep the methods that are registered so far from being replaced."""
    _reserved.update(_methods)


def method(
    name: str,
    label: str | None = None,
    *,
    multi_user: bool = False,
    keys: Collection[str] = (),
    check: Callable[[Training, Point], object] | None = None,
) -> Callable[[Function], Function]:
    """Register a function as a method for `compare`, `simulate` and studies.

    The function takes a `Case` and returns precoders of power at most 1, bare or in a `Feedback`.
    They are (n_tx, rank) for all, or one for each of the case's `bands`, of their subbands, or of
    its `channels`. A multi-user method returns (groups, terminals, n_tx, streams), with one more
    axis in front if it divides the time into slots.

    Args:
        name: what to call it in `methods`.
        label: for plots; the name by default.
        multi_user: it serves groups of terminals at once.
        keys: which of `report_bytes`, `combination`, `max_rank` and `refine` it reads.
        check: raises if the method cannot run at a point. It is called before any fit.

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
    for key in set(keys) - set(METHOD_KEYS):
        raise InvalidInputError(unknown_name("key", key, METHOD_KEYS))

    def register(function: Function) -> Function:
        if name in _reserved:
            raise InvalidInputError(f"{name!r} is a built-in method; choose another name")
        _methods[name] = Method(function, label or name, multi_user, keys, check)
        return function

    return register


def find_method(name: str) -> Method:
    """Look a method up. With `-dl` it trains on the downlink; with `-turns` it is unscheduled."""
    if name in _methods:
        return _methods[name]
    if name.endswith(TURNS_SUFFIX):
        found = find_method(name.removesuffix(TURNS_SUFFIX))
        return replace(found, label=f"{found.label}, taking turns", takes_turns=True)
    if name.endswith(DOWNLINK_SUFFIX):
        found = find_method(name.removesuffix(DOWNLINK_SUFFIX))
        return replace(found, label=f"{found.label} (DL)", downlink=True)
    raise InvalidInputError(unknown_name("method", name, _methods))
