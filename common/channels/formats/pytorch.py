"""The plain tensors in a file of `torch.save`, read without PyTorch.

The file is a zip archive. `data.pkl` describes the tensors, and `data/KEY` holds their bytes. That
pickle is only parsed: the functions that it names stay text, and none is imported or called.
"""

import pickletools
import zipfile
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from common.channels.variables import Limits, Unusable, Variable, from_cells

CONVERSION = "np.save('channels.npy', torch.load(path, weights_only=False){}.tolist())"
"""The line that converts any tensor or array. The way to it within the file fills the gap."""
# BFloat16 is the upper half of a float32.
_STORAGES = {
    **{"ComplexFloat": "c8", "ComplexDouble": "c16", "Float": "f4", "Double": "f8", "Half": "f2"},
    **{"BFloat16": "u2", "Char": "i1", "Short": "i2", "Int": "i4", "Long": "i8", "Byte": "u1"},
}
_BYTES_PER_PICKLED_BYTE = 256  # What a parsed pickle may take of the memory.
_DEEPEST = 8  # Levels of lists and dicts,
_MOST_ENTRIES = 200_000  # and entries in all. A pickle may refer to one list many times.
_NOT_PLAIN = f"is no plain tensor; save one, or if you trust the file convert it with {CONVERSION}"


class _Call(NamedTuple):
    """A function that the pickle names, and the arguments that it would get."""

    name: str
    arguments: Any = ()


class _Object(dict[Any, Any]):
    """An object's attributes, such as the `tensors` of a `TensorDataset`."""


def _result_of(opcode: str, argument: Any, operands: list[Any]) -> Any:
    """Return what one instruction leaves on the stack. Objects of other kinds become None."""
    if opcode in ("GLOBAL", "STACK_GLOBAL"):
        name = argument.split()[-1] if argument else operands[-1]
        return _Call(name if isinstance(name, str) else "")
    if opcode == "REDUCE" and isinstance(operands[0], _Call):
        name = operands[0].name
        return {} if name in ("OrderedDict", "defaultdict") else _Call(name, operands[1])
    if opcode == "NEWOBJ":
        return _Object()
    if opcode == "BUILD" and isinstance(operands[0], _Object) and isinstance(operands[1], dict):
        operands[0].update(operands[1])
    elif opcode.startswith("SETITEM") and isinstance(operands[0], dict):
        pairs = zip(operands[1::2], operands[2::2], strict=True)
        operands[0].update((key, one) for key, one in pairs if isinstance(key, str | int))
    elif opcode.startswith("APPEND") and isinstance(operands[0], list):
        operands[0].extend(operands[1:])
    if opcode.startswith(("SETITEM", "APPEND")) or opcode in ("BINPERSID", "BUILD"):
        return operands[0]
    if "TUPLE" in opcode or opcode == "EMPTY_LIST":
        return operands
    return {"EMPTY_DICT": {}, "NEWTRUE": True, "NEWFALSE": False}.get(opcode, argument)


def _parsed(pickled: bytes) -> Any:
    """Follow a pickle's instructions, and build only numbers, text, lists, dicts and `_Call`s."""
    stack: list[Any] = []
    marks: list[int] = []
    memo: dict[int, Any] = {}
    for opcode, argument, _ in pickletools.genops(pickled):
        if opcode.name == "MARK":
            marks.append(len(stack))
        elif opcode.name.endswith("PUT") or opcode.name == "MEMOIZE":
            memo[len(memo) if argument is None else int(argument)] = stack[-1]
        elif opcode.name.endswith("GET"):
            stack.append(memo[int(argument or 0)])
        elif opcode.name != "STOP":
            # An instruction takes a fixed number of operands, or also all since the last mark.
            takes = opcode.stack_before
            start = len(stack) - len(takes)
            if pickletools.markobject in takes:
                start = marks.pop() - takes.index(pickletools.markobject)
            operands, stack[start:] = stack[start:], []
            if opcode.stack_after:
                stack.append(_result_of(opcode.name, argument, operands))
    return stack[-1]


class _Archive:
    """Lists the tensors of one file, whose entries all start with `folder`."""

    def __init__(self, archive: zipfile.ZipFile, folder: str, limits: Limits) -> None:
        self._archive = archive
        self._folder = folder
        self._limits = limits
        self._entries = 0
        self._has_arrays: dict[tuple[int, int], bool] = {}
        self._byte_order = "<"
        if f"{folder}byteorder" in archive.namelist():
            with archive.open(f"{folder}byteorder") as file:
                self._byte_order = ">" if file.read(3) == b"big" else "<"

    def _load(self, name: str, arguments: list[Any], kind: str) -> NDArray[Any]:
        """Read the part of its storage that a tensor views."""
        (_, _, key, *_), offset, shape, strides, *more = arguments
        dtype = np.dtype(self._byte_order + _STORAGES[kind])
        if min(offset, *shape, *strides) < 0:
            raise ValueError("a tensor has a negative size")
        span = 1 + sum((size - 1) * stride for size, stride in zip(shape, strides, strict=True))
        self._limits.check_size(name, (offset + span) * dtype.itemsize)
        with self._archive.open(f"{self._folder}data/{key}") as file:
            file.seek(offset * dtype.itemsize)
            # This refuses a storage that is too short, so the view below stays within it.
            stored = np.frombuffer(file.read(span * dtype.itemsize), dtype, span)
        steps = [stride * dtype.itemsize for stride in strides]
        values = np.lib.stride_tricks.as_strided(stored, shape, steps, writeable=False)
        if kind == "BFloat16":
            values = (values.astype("u4") << 16).view("f4")

        # PyTorch conjugates and negates lazily, and saves only a flag for that.
        flags = more[2] if len(more) > 2 and isinstance(more[2], dict) else {}
        values = values.conj() if flags.get("conj") else values
        return -values if flags.get("neg") else values

    def _tensor(self, name: str, way: str, arguments: list[Any]) -> Variable | Unusable:
        (_, storage, key, *_), offset, shape, strides, *_ = arguments
        if not isinstance(key, str) or any(type(n) is not int for n in (offset, *shape, *strides)):
            raise ValueError("a tensor's sizes are not whole numbers")
        kind = storage.name.removesuffix("Storage")
        if kind not in _STORAGES:
            return Unusable(name, _NOT_PLAIN.format(way), is_label=kind == "Bool")
        dtype = np.dtype(_STORAGES[kind])
        load = partial(self._load, name, arguments, kind)
        return Variable(name, tuple(shape), dtype.kind == "c", dtype.itemsize, load)

    def _holds_arrays(self, value: Any, depth: int) -> bool:
        """Tell whether a value is more than labels and settings, as deep as the reader looks."""
        if not isinstance(value, dict | list):
            return isinstance(value, _Call)
        if (key := (id(value), depth)) not in self._has_arrays:
            members = value.values() if isinstance(value, dict) else value
            inner = (self._holds_arrays(member, depth + 1) for member in members)
            self._has_arrays[key] = depth < _DEEPEST and any(inner)
        return self._has_arrays[key]

    def variables(self, name: str, way: str, value: Any, depth: int) -> list[Variable | Unusable]:
        """List the tensors in a value. A dict's are named by their keys, and a list is an axis.

        `way` is the Python code that leads to the value, such as `['H'][0]`.
        """
        self._entries += 1
        if isinstance(value, _Call) and value.name == "_rebuild_parameter":
            value = value.arguments[0]
        if isinstance(value, _Call) and value.name == "_rebuild_tensor_v2":
            return [self._tensor(name, way, value.arguments)]
        if isinstance(value, _Call):
            return [Unusable(name, _NOT_PLAIN.format(way))]
        if not self._holds_arrays(value, depth) or self._entries > _MOST_ENTRIES:
            reason = "is no tensor, or is nested too deeply or too widely; save one tensor"
            return [Unusable(name, reason, is_label=self._entries <= _MOST_ENTRIES)]
        if isinstance(value, list):
            cells = [
                self.variables(name, f"{way}[{at}]", one, depth + 1) for at, one in enumerate(value)
            ]
            stacks = from_cells(name, cells)
            if any(isinstance(stack, Variable) for stack in stacks):
                return stacks
        # Unlike tensors in a list, such as channels and labels, are told apart by their places.
        found = []
        for key, one in enumerate(value) if isinstance(value, list) else value.items():
            step = f".{key}" if isinstance(value, _Object) else f"[{key!r}]"
            inner = f"{name}/{key}" if depth or isinstance(value, list) else str(key)
            found += self.variables(inner, way + step, one, depth + 1)
        return found


def variables(archive: zipfile.ZipFile, index: str, limits: Limits) -> list[Variable | Unusable]:
    """List the tensors of an archive, whose `data.pkl` is at `index`."""
    limits.check_size(index, archive.getinfo(index).file_size * _BYTES_PER_PICKLED_BYTE)
    folder = index.removesuffix("data.pkl")
    if len({entry.CRC for entry in archive.infolist() if entry.file_size}) == 1:
        for entry in archive.infolist():  # It was saved without checksums, so none is checked.
            entry.CRC = None  # type: ignore[assignment]
    content = _parsed(archive.read(index))
    return _Archive(archive, folder, limits).variables("tensor", "", content, depth=0)
