"""How a study tells what it is doing."""

from collections.abc import Callable
from typing import NamedTuple

from common.types import Progress, no_progress


def silently(line: str) -> None:
    """Ignore a line, for a caller that does not watch."""


class ProgressCallbacks(NamedTuple):
    """Callbacks for the share of the work that is done, and for a line on what is running."""

    progress: Progress = no_progress
    announce: Callable[[str], None] = silently
