"""The command line, the demo and the studies: the only package that sees both ends."""

import lazy_loader

import mt_client  # noqa: F401 (it refuses a user's own `common.py`, which would hide ours)

# The names in __init__.pyi load on first use, so that the command line starts quickly.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
