"""Copy a user's part without its large weights, and without what cannot be copied."""

import copy
import sys
from collections.abc import Iterable, Iterator
from types import FunctionType, ModuleType
from typing import Any

import numpy as np

_LARGE_BYTES = 2**16
_PLAIN = (type, ModuleType, FunctionType, str, bytes, int, float, complex, type(None))


def is_tensor(value: object) -> bool:
    """Tell whether a value is PyTorch's, without loading PyTorch."""
    return "torch" in sys.modules and isinstance(value, sys.modules["torch"].Tensor)


def _members(value: Any) -> Iterable[Any]:
    if isinstance(value, dict):
        return list(value.values())
    if isinstance(value, list | tuple | set | frozenset):
        return list(value)
    return () if is_tensor(value) else list(getattr(value, "__dict__", {}).values())


def within(value: Any, seen: dict[int, Any] | None = None) -> Iterator[Any]:
    """Yield all objects that a value holds, each after its own members, and the value last."""
    seen = {} if seen is None else seen
    if id(value) not in seen and not isinstance(value, _PLAIN):
        seen[id(value)] = value
        for member in _members(value):
            yield from within(member, seen)
        yield value


class Copier:
    """Makes deep copies of a value, which share some of what it holds.

    Args:
        value: the original.
        least_shared_bytes: arrays and tensors of this size are shared, and so are a network's
            parameters. With None, only what cannot be copied is.

    Attributes:
        opaque: what cannot be copied, such as a session of ONNX Runtime.
        shared_bytes: the size of the arrays and tensors that are shared.
    """

    def __init__(self, value: Any, least_shared_bytes: int | None = _LARGE_BYTES) -> None:
        self.opaque: list[Any] = []
        self.shared_bytes = 0
        self._tensors: list[Any] = []
        self._shared: dict[int, Any] = {}  # By the id of an original, and of what stands for it.
        self._value = value
        tried: dict[int, Any] = {}
        for member in within(value):
            is_array = type(member) is np.ndarray or is_tensor(member)
            is_weight = is_array and least_shared_bytes is not None
            if is_weight and (
                member.nbytes >= least_shared_bytes or getattr(member, "requires_grad", False)
            ):
                self._share(member)
            elif type(member) is not np.ndarray:
                try:
                    copy.deepcopy(member, tried)
                except Exception:  # Each library refuses in its own way.
                    self.opaque.append(member)
                    self._shared[id(member)] = member
            if id(member) in self._shared:
                tried[id(member)] = member
        self._versions = self._tensor_versions()

    def _share(self, array: Any) -> None:
        self.shared_bytes += array.nbytes
        stand_in = array
        if is_tensor(array):
            self._tensors.append(array)
        else:
            stand_in = array.view()
            stand_in.flags.writeable = False
        self._shared[id(array)] = self._shared[id(stand_in)] = stand_in

    def _tensor_versions(self) -> int:
        """Count the writes to the shared tensors. Those made for inference alone have no count."""
        return sum(one._version for one in self._tensors if not one.is_inference())

    @property
    def has_written_tensors(self) -> bool:
        """Whether a copy has changed a tensor that all share."""
        return self._tensor_versions() != self._versions

    def is_shared(self, member: Any) -> bool:
        """Tell whether copies have a member in common."""
        return id(member) in self._shared

    def copy(self, value: Any) -> Any:
        """Copy the original, or one of its copies."""
        return copy.deepcopy(value, self._shared.copy())


def for_inference(value: Any) -> None:
    """Switch off dropout, and the updates of batch normalisation, in all PyTorch networks."""
    if "torch" in sys.modules:
        for member in within(value):
            if isinstance(member, sys.modules["torch"].nn.Module):
                member.eval()
