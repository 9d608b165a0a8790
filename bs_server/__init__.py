"""The base station. As a library: fit a model, read its precoders, serve terminals jointly."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from bs_server.design.fitting import fit
    from bs_server.design.model import FeedbackModel
    from bs_server.design.multi_user import JointPrecoders, joint_precoders

__all__ = ["FeedbackModel", "JointPrecoders", "fit", "joint_precoders"]

_HOMES = {
    "FeedbackModel": "model",
    "JointPrecoders": "multi_user",
    "fit": "fitting",
    "joint_precoders": "multi_user",
}


def __getattr__(name: str) -> Any:
    # Imported on first use, so that the server's own process never loads Numba.
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"bs_server.design.{_HOMES[name]}"), name)
