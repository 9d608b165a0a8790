"""What both ends know: channels, pilots, rates, the GMM and its wire format."""

import lazy_loader

# The names in __init__.pyi load on first use, so that a terminal loads no file reader or generator.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
