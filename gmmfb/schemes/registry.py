"""Methods by name."""

import inspect
import itertools
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from common.errors import InvalidInputError, unknown_name
from gmmfb.config.settings import Point, settings_of
from gmmfb.fitting.disk_cache import digest_of, key_of
from gmmfb.fitting.training import Training
from gmmfb.schemes.checked import Checked, blamed_on, defines
from gmmfb.schemes.functions import Function, Replayed, Surroundings
from gmmfb.schemes.scheme import Scheme
from gmmfb.simulator.codec import Codec

Registered = TypeVar("Registered", bound=Function)
DOWNLINK_SUFFIX = "-dl"
TURNS_SUFFIX = "-turns"


@dataclass(frozen=True)
class Method:
    """A registered method.

    Attributes:
        label: for plots.
        fitted: fits it for a point. A multi-user method has none.
        joint: the function of a multi-user method.
        members: in place of either, the methods that it is the best of.
        keys: the settings of the group `method` that it has, whether a sweep states them or not.
        uses: those of the `OPTIONAL` settings that it is known to depend on.
        arguments: those of a scheme's constructor. It has them if a sweep states them.
        check: raises if it cannot run at a point.
        version: if its results may be kept on disk, what they are kept under.
        is_built_in: it is one of ours. Any other may read further settings.
        is_served: a base station takes its reports.
        remembers: its reports build on earlier slots, so it needs tracks.
        has_own_pilots: it needs the scored terminals' uplink.
        downlink: it trains on downlink channels, as a name ending in `-dl` asks.
        takes_turns: its terminals are not scheduled, as a name ending in `-turns` asks.
    """

    label: str
    fitted: Callable[[Surroundings], Codec] | None = None
    joint: Function | None = None
    members: tuple[str, ...] = ()
    keys: Collection[str] = ()
    uses: Collection[str] = ("predict",)
    arguments: Collection[str] = ()
    check: Callable[[Training, Point], object] | None = None
    version: str | None = None
    is_built_in: bool = False
    is_served: bool = False
    remembers: bool = False
    has_own_pilots: bool = False
    downlink: bool = False
    takes_turns: bool = False


class SchemeName(str):
    """The name of a scheme that was passed as an object. It carries the scheme's method."""

    method: Method


_methods: dict[str, Method] = {}
_reserved: set[str] = set()
_serial_numbers = itertools.count()


def register_built_in(methods: dict[str, Method]) -> None:
    """Make our own methods known, and keep them from being replaced."""
    _reserved.update(methods)
    for name, entry in methods.items():
        _methods[name] = replace(entry, is_built_in=True, version="built in")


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
    version: str | None = None,
) -> Callable[[Registered], Registered]:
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

    def register(function: Registered) -> Registered:
        entry = Method(
            label or name,
            fitted=None if multi_user else partial(Replayed, function),
            joint=function if multi_user else None,
            keys=keys,
            check=check,
            version=None if version is None else key_of(name, version),
        )
        register_method(name, entry)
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
        members = tuple(member + TURNS_SUFFIX for member in found.members)
        label = f"{found.label}, taking turns"
        return replace(found, label=label, members=members, takes_turns=True)
    if name.endswith(DOWNLINK_SUFFIX):
        found = find_method(name.removesuffix(DOWNLINK_SUFFIX))
        members = tuple(member + DOWNLINK_SUFFIX for member in found.members)
        label = f"{found.label} (trained on the downlink)"
        return replace(found, label=label, members=members, downlink=True)
    raise InvalidInputError(unknown_name("method", name, _methods))


def _constructor_arguments(scheme: Scheme | type[Scheme]) -> dict[str, Any]:
    """Return the arguments that an instance was made with, by name; for a class, none."""
    if isinstance(scheme, type):
        return {}
    arguments, keywords = scheme._arguments
    names = list(inspect.signature(type(scheme).__init__).parameters)[1:]
    return dict(zip(names, arguments, strict=False)) | keywords


def _fitted_scheme(
    scheme: Scheme | type[Scheme], serial_number: int, swept: tuple[str, ...], around: Surroundings
) -> Codec:
    """Fit a scheme, made anew if the point has values for its constructor's arguments."""
    point = around.training.point
    settings = {key: getattr(point, key) for key in settings_of("method")} | dict(point.parameters)
    changes = {name: settings[name] for name in swept if settings.get(name) is not None}
    if changes or isinstance(scheme, type):
        constructor = scheme if isinstance(scheme, type) else type(scheme)
        with blamed_on(point.method, "its constructor"):
            scheme = constructor(**_constructor_arguments(scheme) | changes)
    return Checked(scheme, (serial_number, repr(changes)), around.training)


def _scheme_version(scheme: Scheme | type[Scheme]) -> str | None:
    """Return what a scheme's results are kept under: its version, its class and its arguments."""
    if not isinstance(scheme.version, str | int | float):
        return None
    arguments = {
        name: digest_of(np.asarray(value)) if hasattr(value, "__array__") else value
        for name, value in _constructor_arguments(scheme).items()
    }
    constructor = scheme if isinstance(scheme, type) else type(scheme)
    return key_of(scheme.version, constructor.__qualname__, arguments)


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
    has_own_pilots = defines(constructor, "pilots")
    return Method(
        label,
        partial(_fitted_scheme, scheme, next(_serial_numbers), swept),
        keys=["uplink_snr_db"] if has_own_pilots else [],
        arguments=swept,
        version=_scheme_version(scheme),
        remembers=scheme.remembers is True,
        has_own_pilots=has_own_pilots,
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
