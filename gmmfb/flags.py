"""Messages name options as `axes=...`. On the command line they become the command's own flags."""

import re
import shlex
from collections.abc import Iterable

# A value ends before a space, or before the punctuation that ends its clause.
_OPTION = re.compile(r"(?<![\w-])([a-z_]+)=([\w*:/-]+(?:[,.][\w*:/-]+)*)")
_flags: set[str] = set()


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
        name = option[1].replace("_", "-")
        flag = next((flag for flag in (f"--{role}-{name}", f"--{name}") if flag in _flags), None)
        if flag is None:
            return option[0]
        return flag if option[2] == "true" else f"{flag} {shlex.quote(option[2])}"

    return _OPTION.sub(as_flag, text)
