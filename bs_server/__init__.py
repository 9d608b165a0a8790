"""The base station. As a library: fit a model, read its precoders, serve terminals jointly."""

import lazy_loader

try:
    from common import GmmFeedbackError  # noqa: F401
except ImportError as error:
    raise ImportError(f"{error.path} hides gmm-feedback's package `common`; rename it") from error

# The names in __init__.pyi load on first use, so that the server's own process never loads Numba.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
