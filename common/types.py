"""Type aliases that say what an array holds. Docstrings give the shapes."""

from collections.abc import Callable
from typing import Any, TypeAlias

from numpy.typing import NDArray

Complex: TypeAlias = NDArray[Any]
Real: TypeAlias = NDArray[Any]
Integers: TypeAlias = NDArray[Any]
Booleans: TypeAlias = NDArray[Any]

Progress: TypeAlias = Callable[[float], None]
"""Called with the share of the work that is done, from 0 to 1."""


def no_progress(share: float) -> None:
    """Ignore progress, for a caller that does not watch."""


def part_of(progress: Progress, start: float, stop: float) -> Progress:
    """Return the `Progress` of a step that spans `start` to `stop` of the whole."""
    return lambda share: progress(start + (stop - start) * share)
