"""Give a command whole groups of flags, each under a heading of its own in the help."""

import copy
import inspect
from collections.abc import Callable, Iterable
from typing import Annotated, Any, get_args

Flags = list[inspect.Parameter]


def flag(name: str, annotation: Any, default: Any = None) -> inspect.Parameter:
    """Make one flag. Its `annotation` holds Typer's `Option`."""
    kind = inspect.Parameter.KEYWORD_ONLY
    return inspect.Parameter(name, kind, default=default, annotation=annotation)


def under(heading: str, flags: Iterable[inspect.Parameter] | Callable[..., None]) -> Flags:
    """Put some flags, or those that a function's signature declares, under a heading."""
    placed = []
    for one in inspect.signature(flags).parameters.values() if callable(flags) else flags:
        kind, option = get_args(one.annotation)
        option = copy.copy(option)
        option.rich_help_panel = heading
        placed.append(flag(one.name, Annotated[kind, option], one.default))
    return placed


def with_flags(*groups: Flags) -> Callable[[Any], Any]:
    """Put the groups' flags in place of a command's `**flags`. The first of a name counts."""

    def extend(command: Any) -> Any:
        *own, _ = inspect.signature(command).parameters.values()
        by_name: dict[str, inspect.Parameter] = {}
        for one in (*own, *(one for group in groups for one in group)):
            by_name.setdefault(one.name, one.replace(kind=one.KEYWORD_ONLY))
        command.__signature__ = inspect.Signature(list(by_name.values()))
        command.__annotations__ = {name: one.annotation for name, one in by_name.items()}
        return command

    return extend
