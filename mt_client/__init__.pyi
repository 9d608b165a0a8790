from .connection import RefusedError, UnreachableError
from .encoder import Encoder
from .operator import FitFailedError, Operator
from .refining import RefinedEncoder
from .terminal import Terminal

__all__ = [
    "Encoder",
    "FitFailedError",
    "Operator",
    "RefinedEncoder",
    "RefusedError",
    "Terminal",
    "UnreachableError",
]
