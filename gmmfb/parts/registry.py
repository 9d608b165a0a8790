"""Schemes and estimators by name."""

import inspect
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, replace
from typing import Any, Generic, TypeVar

import numpy as np

from common.errors import InvalidInputError, unknown_name
from gmmfb.fitting.disk_cache import digest_of, key_of
from gmmfb.fitting.training import BUILT_IN
from gmmfb.parts.part import Part


@dataclass(frozen=True)
class Entry:
    """What a name stands for.

    Attributes:
        label: for plots.
        part: an instance or a class, not yet fitted.
        arguments: the names of its constructor's arguments, which a sweep may set.
        version: if its results may be kept on disk, what they are kept under.
        is_built_in: it is one of ours. Any other is checked, and may read further settings.
    """

    label: str
    part: Any = None
    arguments: Collection[str] = ()
    version: str | None = None
    is_built_in: bool = False


Registered = TypeVar("Registered", bound=Entry)


class CarriedName(str):
    """The name of a part that was passed as an object. It carries that part's entry."""

    entry: Any


def class_of(part: Any) -> Any:
    """Return a part's class, or the part if it is one."""
    return part if isinstance(part, type) else type(part)


def constructor_arguments(part: Part | type[Part]) -> dict[str, Any]:
    """Return the arguments that an instance was made with, by name; for a class, none."""
    if isinstance(part, type):
        return {}
    arguments, keywords = part._arguments
    names = list(inspect.signature(type(part).__init__).parameters)[1:]
    return dict(zip(names, arguments, strict=False)) | keywords


def _version(part: Part | type[Part]) -> str | None:
    """Return what a part's results are kept under: its version, its class and its arguments."""
    if not isinstance(part.version, str | int | float):
        return None
    arguments = {
        name: digest_of(np.asarray(value)) if hasattr(value, "__array__") else value
        for name, value in constructor_arguments(part).items()
    }
    return key_of(part.version, class_of(part).__qualname__, arguments)


def _told_apart(part: Any, namesakes: list[Any]) -> str:
    """Word the constructor's arguments in which a part differs from others of its name."""
    others = [constructor_arguments(other) for other in namesakes]
    differing = {
        name: value
        for name, value in constructor_arguments(part).items()
        if isinstance(value, bool | int | float | str)
        and any(repr(other.get(name)) != repr(value) for other in others)
    }
    return "".join(f" {name}={value}" for name, value in differing.items())


class Registry(Generic[Registered]):
    """The names of one kind of part.

    Args:
        kind: what messages call one, such as `method`.
        base: the public class that users derive theirs from.
        make_entry: takes the fields of an `Entry`, and makes the entry of a user's part.

    Attributes:
        entries: by name.
    """

    def __init__(self, kind: str, base: type[Part], make_entry: Callable[..., Registered]) -> None:
        self.entries: dict[str, Registered] = {}
        self._kind = kind
        self._base = base
        self._make_entry = make_entry

    def add_built_in(self, entries: dict[str, Registered]) -> None:
        """Make our own known. They cannot be replaced."""
        for name, entry in entries.items():
            self.entries[name] = replace(entry, is_built_in=True, version=BUILT_IN)

    def _check_name(self, name: str) -> None:
        if name in self.entries and self.entries[name].is_built_in:
            raise InvalidInputError(f"{name!r} is a built-in {self._kind}; choose another name")

    def add(self, name: str, entry: Registered) -> None:
        """Make a user's known under a name."""
        self._check_name(name)
        self.entries[name] = entry

    def find(self, name: str) -> Registered:
        """Look a name up."""
        if isinstance(name, CarriedName):
            return name.entry
        if name not in self.entries:
            raise InvalidInputError(unknown_name(self._kind, name, self.entries))
        return self.entries[name]

    def _is_part(self, value: object) -> bool:
        return issubclass(class_of(value), self._base)

    def _carried_name(self, part: Any, all_parts: list[Any]) -> CarriedName:
        suffix = _told_apart(part, [other for other in all_parts if other.name == part.name])
        arguments = tuple(inspect.signature(class_of(part).__init__).parameters)[1:]
        name = CarriedName(part.name + suffix)
        label = (part.label or part.name) + suffix
        name.entry = self._make_entry(label, part, arguments, _version(part))
        return name

    def named(self, values: Any) -> Any:
        """Put names in place of the parts in a sweep's list. All else stays as it is."""
        if self._is_part(values):
            values = [values]
        if isinstance(values, str | dict) or not isinstance(values, Iterable):
            return values
        values = list(values)
        parts = list(filter(self._is_part, values))
        for part in parts:
            if not isinstance(name := getattr(part, "name", None), str) or not name:
                raise InvalidInputError(
                    f'{class_of(part).__name__} has no name; give it one, as in name = "mine"'
                )
            self._check_name(name)
        names = [self._carried_name(one, parts) if self._is_part(one) else one for one in values]
        for name in names:
            if isinstance(name, CarriedName) and names.count(name) > 1:
                raise InvalidInputError(
                    f"two {self._kind}s are called {name!r}; give each a name of its own"
                )
        return names

    def add_from_plugin(self, values: Iterable[Any]) -> None:
        """Register the parts among a plug-in's variables. Instances replace their class."""
        named = (one for one in filter(self._is_part, values) if hasattr(one, "name"))
        parts = list({id(part): part for part in named if isinstance(part.name, str)}.values())
        names = [self.named(part)[0] for part in parts if isinstance(part, type)]
        names += self.named([part for part in parts if not isinstance(part, type)])
        for name in names:
            self.add(str(name), name.entry)
