"""The terminal, and the operator's client. Nothing here imports the base station."""

import lazy_loader

try:
    from common import GmmFeedbackError  # noqa: F401
except ImportError as error:
    raise ImportError(f"{error.path} hides gmm-feedback's package `common`; rename it") from error

# The names in __init__.pyi load on first use, so that encoding alone loads no HTTP client.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
