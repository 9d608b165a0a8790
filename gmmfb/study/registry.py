"""Methods by name."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from importlib import import_module
from typing import TypeVar

from common.errors import InvalidInputError, unknown_name
from common.types import Complex
from gmmfb.study.case import Case

Function = TypeVar("Function", bound=Callable[[Case], Complex])
DOWNLINK_SUFFIX = "-dl"
_BUILT_IN = ("gmmfb.study.single_user", "gmmfb.study.multi_user")


@dataclass(frozen=True)
class Method:
    function: Callable[[Case], Complex]
    label: str
    multi_user: bool
    downlink: bool = False


_methods: dict[str, Method] = {}


def all_methods() -> dict[str, Method]:
    for module in _BUILT_IN:
        import_module(module)
    return _methods


def method(
    name: str, label: str | None = None, *, multi_user: bool = False
) -> Callable[[Function], Function]:
    """Register a function as a method for `compare` and for studies.

    It takes a `Case` and returns precoders of power at most 1: (samples, n_tx, rank), or
    (n_tx, rank) for all. A multi-user method returns (groups, terminals, n_tx, streams), with one
    more axis in front if it divides the time into slots.

    Args:
        label: for plots; the name by default.
    """

    def register(function: Function) -> Function:
        if getattr(function, "__module__", None) not in _BUILT_IN:
            taken = all_methods().get(name)
            if taken and taken.function.__module__ in _BUILT_IN:
                raise InvalidInputError(f"{name!r} is a built-in method; choose another name")
        _methods[name] = Method(function, label or name, multi_user)
        return function

    return register


def find_method(name: str) -> Method:
    """A method. With `-dl` after its name, it trains on downlink channels."""
    methods, stem = all_methods(), name.removesuffix(DOWNLINK_SUFFIX)
    if name in methods:
        return methods[name]
    if stem not in methods:
        raise InvalidInputError(unknown_name("method", name, methods))
    return replace(methods[stem], label=f"{methods[stem].label} (DL)", downlink=True)
