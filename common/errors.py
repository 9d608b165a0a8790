"""The exceptions of the whole project. Every message names a cause and a remedy.

GmmFeedbackError
    InvalidInputError (also a ValueError)
        ChannelFileError
        LimitError
        PayloadError
    ClusterError
    mt_client.FitFailedError
    mt_client.RefusedError
    mt_client.UnreachableError
"""

import difflib
import warnings
from collections.abc import Iterable


class GmmFeedbackError(Exception):
    """Base of every error that this project raises on purpose."""


class InvalidInputError(GmmFeedbackError, ValueError):
    """An argument, a setting or an array cannot be used as given."""


class ChannelFileError(InvalidInputError):
    """A file holds no usable channels, or can be read in more than one way."""


class LimitError(InvalidInputError):
    """The input is larger than a configured limit."""


class PayloadError(InvalidInputError):
    """Bytes do not follow the wire format, or follow a newer one."""


class ClusterError(GmmFeedbackError):
    """The Dask cluster cannot be reached or used."""


class GmmFeedbackWarning(UserWarning):
    """The work goes on, but its result is likely to be wrong or to mislead."""


def warn(message: str, depth: int = 1) -> None:
    """Issue a `GmmFeedbackWarning`, blaming the caller of the function `depth` levels up."""
    warnings.warn(message, GmmFeedbackWarning, stacklevel=2 + depth)


def warn_of_unused(option: str, reason: str) -> None:
    """Say that an option has no effect, as in `speeds=3 does nothing without tracks`."""
    warn(f"{option} does nothing {reason}; drop it")


def unknown_name(kind: str, name: str, valid: Iterable[str]) -> str:
    """Word the error for a mistyped name: the nearest valid one, then all of them."""
    names = list(valid)
    nearest = difflib.get_close_matches(name.lower(), names, n=1, cutoff=0.0)[0]
    return f"unknown {kind} {name!r}; did you mean {nearest!r}? Valid: {', '.join(names)}"
