"""Methods by name."""

import inspect
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

from common.errors import InvalidInputError, unknown_name
from common.types import Complex
from gmmfb.study.case import Case, Feedback, Training
from gmmfb.study.fingerprints import words_in
from gmmfb.study.scheme import Scheme
from gmmfb.study.scheme_runs import blamed_on, run_scheme
from gmmfb.study.spec import METHOD_KEYS, Point, Sweep

Function = TypeVar("Function", bound=Callable[[Case], Complex | Feedback])
DOWNLINK_SUFFIX = "-dl"
TURNS_SUFFIX = "-turns"


@dataclass(frozen=True)
class Method:
    """A registered method, with the arguments of `method`.

    Attributes:
        downlink: it trains on downlink channels, as a name ending in `-dl` asks.
        takes_turns: its terminals are not scheduled, as a name ending in `-turns` asks.
        is_built_in: it is one of ours, so that its results follow from the point and the channels.
        arguments: those of a scheme's constructor.
        remembers: its reports build on earlier ones, so it needs tracks.
    """

    function: Callable[[Case], Complex | Feedback]
    label: str
    multi_user: bool
    keys: Collection[str]
    check: Callable[[Training, Point], object] | None
    downlink: bool = False
    takes_turns: bool = False
    remembers: bool = False
    is_built_in: bool = False
    arguments: Collection[str] = ()

    def keys_in(self, sweep: Sweep) -> set[str]:
        """Return the settings that it takes from a sweep, of those that not every method has.

        They are its `keys`, and those that the sweep states and its constructor or its code names.
        """
        stated = filter(sweep.states, (*METHOD_KEYS, *sweep.parameters))
        named_in_code = words_in(self.function).union(self.arguments)
        return {*self.keys, *named_in_code.intersection(stated)}


class SchemeName(str):
    """The name of a scheme that was passed as an object. It carries the scheme's method."""

    method: Method


_methods: dict[str, Method] = {}
_reserved: set[str] = set()


def reserve_names() -> None:
    """Keep the methods that are registered so far from being replaced."""
    _reserved.update(_methods)
    _methods.update({name: replace(entry, is_built_in=True) for name, entry in _methods.items()})


def register_method(name: str, entry: Method) -> None:
    """Make a method known under a name."""
    if name in _reserved:
        raise InvalidInputError(f"{name!r} is a built-in method; choose another name")
    _methods[name] = entry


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
        keys: which of `report_bytes`, `combination`, `max_rank` and `refine` it reads, even if a
            sweep leaves them at their defaults. Those that a sweep states, and its `parameters`,
            reach any function that mentions them, as `case.point.NAME`.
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
        register_method(name, Method(function, label or name, multi_user, keys, check))
        return function

    return register


def find_method(name: str) -> Method:
    """Look a method up. With `-dl` it trains on the downlink; with `-turns` it is unscheduled."""
    if isinstance(name, SchemeName):
        return name.method
    if name in _methods:
        return _methods[name]
    if name.endswith(TURNS_SUFFIX):
        found = find_method(name.removesuffix(TURNS_SUFFIX))
        return replace(found, label=f"{found.label}, taking turns", takes_turns=True)
    if name.endswith(DOWNLINK_SUFFIX):
        found = find_method(name.removesuffix(DOWNLINK_SUFFIX))
        return replace(found, label=f"{found.label} (trained on the downlink)", downlink=True)
    raise InvalidInputError(unknown_name("method", name, _methods))


def _constructor_arguments(scheme: Scheme | type[Scheme]) -> dict[str, Any]:
    """Return the arguments that an instance was made with, by name; for a class, none."""
    if isinstance(scheme, type):
        return {}
    arguments, keywords = scheme._arguments
    names = list(inspect.signature(type(scheme).__init__).parameters)[1:]
    return dict(zip(names, arguments, strict=False)) | keywords


def _scheme_feedback(scheme: Scheme | type[Scheme], swept: tuple[str, ...], case: Case) -> Feedback:
    """Run a scheme, made anew if the point has values for its constructor's arguments."""
    point = case.point
    settings = {key: getattr(point, key) for key in METHOD_KEYS} | dict(point.parameters)
    changes = {name: settings[name] for name in swept if settings.get(name) is not None}
    if changes or isinstance(scheme, type):
        constructor = scheme if isinstance(scheme, type) else type(scheme)
        with blamed_on(point.method, "its constructor"):
            scheme = constructor(**_constructor_arguments(scheme) | changes)
    return run_scheme(scheme, case, case.estimate_bands()).feedback


def _scheme_name(scheme: Scheme | type[Scheme]) -> str:
    name = getattr(scheme, "name", None)
    if not isinstance(name, str) or not name:
        kind = scheme if isinstance(scheme, type) else type(scheme)
        raise InvalidInputError(
            f'the scheme {kind.__name__} has no name; give it one, as in name = "mine"'
        )
    if name in _reserved:
        raise InvalidInputError(f"{name!r} is a built-in method; give the scheme another name")
    return name


def _scheme_method(scheme: Scheme | type[Scheme], label: str) -> Method:
    constructor = scheme if isinstance(scheme, type) else type(scheme)
    swept = tuple(inspect.signature(constructor.__init__).parameters)[1:]
    return Method(
        partial(_scheme_feedback, scheme, swept),
        label,
        multi_user=False,
        keys=(),
        check=None,
        arguments=swept,
    )


def is_scheme(value: object) -> bool:
    """Tell whether a value is a `Scheme`, or a subclass of it."""
    return isinstance(value, Scheme) or (isinstance(value, type) and issubclass(value, Scheme))


def _told_apart(scheme: Any, namesakes: list[Any]) -> str:
    """Word the constructor's arguments in which a scheme differs from others of its name."""
    others = [_constructor_arguments(other) for other in namesakes]
    differing = {
        name: value
        for name, value in _constructor_arguments(scheme).items()
        if isinstance(value, bool | int | float | str)
        and any(repr(other.get(name)) != repr(value) for other in others)
    }
    return "".join(f" {name}={value}" for name, value in differing.items())


def named(methods: Any) -> Any:
    """Put names in place of the schemes in a sweep's `methods`. All else stays as it is."""
    if is_scheme(methods):
        methods = [methods]
    if not isinstance(methods, list | tuple):
        return methods
    schemes = list(filter(is_scheme, methods))

    def name_of(scheme: Any) -> SchemeName:
        stem = _scheme_name(scheme)
        suffix = _told_apart(scheme, [other for other in schemes if other.name == stem])
        name = SchemeName(stem + suffix)
        name.method = _scheme_method(scheme, (scheme.label or stem) + suffix)
        return name

    for scheme in schemes:
        _scheme_name(scheme)
    names = [name_of(entry) if is_scheme(entry) else entry for entry in methods]
    for name in names:
        if isinstance(name, SchemeName) and names.count(name) > 1:
            raise InvalidInputError(f"two methods are called {name!r}; give each a name of its own")
    return names


def register_schemes(values: Iterable[Any]) -> None:
    """Register the schemes among a plug-in's variables, by name. Instances replace their class."""
    schemes = [value for value in values if is_scheme(value) and hasattr(value, "name")]
    classes = [scheme for scheme in schemes if isinstance(scheme, type)]
    instances = {id(scheme): scheme for scheme in schemes if isinstance(scheme, Scheme)}
    for kind in classes:
        if isinstance(kind.name, str):  # type: ignore[attr-defined]
            [name] = named(kind)
            register_method(str(name), name.method)
    for name in named(list(instances.values())):
        register_method(str(name), name.method)
