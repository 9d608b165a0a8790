"""The terminal, and the operator's client. Nothing here imports the base station."""

from mt_client.connection import RefusedError, UnreachableError
from mt_client.encoder import Encoder
from mt_client.operator import FitFailedError, Operator
from mt_client.terminal import Terminal

__all__ = ["Encoder", "FitFailedError", "Operator", "RefusedError", "Terminal", "UnreachableError"]
