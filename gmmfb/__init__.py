"""The command line, the demo and the studies: the only package that sees both ends."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from gmmfb.study.case import Case, Training
    from gmmfb.study.registry import method
    from gmmfb.study.run import compare, run_study

__all__ = ["Case", "Training", "compare", "method", "run_study"]

_HOMES = {
    "Case": "case",
    "Training": "case",
    "compare": "run",
    "method": "registry",
    "run_study": "run",
}


def __getattr__(name: str) -> Any:
    # Imported on first use, so that the command line starts quickly.
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"gmmfb.study.{_HOMES[name]}"), name)
