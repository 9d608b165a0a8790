from .connection import RefusedError, UnreachableError
from .encoder import Encoder
from .operator import FitFailedError, Operator
from .terminal import Terminal

__all__ = ["Encoder", "FitFailedError", "Operator", "RefusedError", "Terminal", "UnreachableError"]
