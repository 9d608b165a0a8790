"""Messages name options as `axes=...`. On the command line they become the command's own flags."""

import re
import shlex
from collections.abc import Iterable

# An option stands alone, so none is found in a path. Its value ends before a space, or before the
# punctuation that ends its clause. Quoted text and lists of names are the user's, and are skipped.
_OPTION = re.compile(
    r"""(?<!\w)'[^']*'|"[^"]*"|Valid: .*|"""
    r"(?<![^\s(`])(?P<name>[a-z_]+)=(?P<value>[\w*:/-]+(?:[,.][\w*:/-]+)*)"
)
_flags: set[str] = set()
_arguments: list[str] = []


def use_arguments(arguments: Iterable[str]) -> None:
    """Note what the user typed after `gmmfb`."""
    _arguments[:] = arguments


def running_command() -> str | None:
    """Return the command that is running, without the password of any address in it."""
    public = (re.sub(r"(?<=://)[^/@]*@", "", argument) for argument in _arguments)
    return shlex.join(["gmmfb", *public]) if _arguments else None


def use_flags(flags: Iterable[str]) -> None:
    """Note the flags of the command that is running."""
    _flags.clear()
    _flags.update(flags)


def in_flags(text: str, role: str | None = None) -> str:
    """Rewrite each `name=value` that the running command has a flag for.

    Args:
        text: a message.
        role: `train` or `eval`, if the message is about that file. Its own flags come first.
    """

    def as_flag(option: re.Match[str]) -> str:
        if option["name"] is None or any(option[0] in typed for typed in _arguments):
            return option[0]
        name, value = option["name"].replace("_", "-"), option["value"]
        flag = next((flag for flag in (f"--{role}-{name}", f"--{name}") if flag in _flags), None)
        if flag is None:
            return option[0]
        return flag if value == "true" else f"{flag} {shlex.quote(value)}"

    return _OPTION.sub(as_flag, text)
