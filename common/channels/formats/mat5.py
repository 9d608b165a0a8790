"""MAT v5 to v7. SciPy decodes the values; the tags are read here first to learn what that costs."""

import io
import struct
import warnings
import zlib
from collections.abc import Iterator
from functools import partial
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from common.channels.variables import Limits, Unusable, Variable, from_cells

_HEADER, _COMPRESSED, _COMPLEX_FLAG, _OBJECT = 128, 15, 0x800, 17
_DESCRIBED = 2**16
_NOT_NUMERIC = "is not a dense numeric array; choose another variable"
_ITEM_SIZES = {"double": 8, "single": 4} | {
    f"{sign}int{bits}": 8 for sign in ("", "u") for bits in (8, 16, 32, 64)
}


def _elements(file: BinaryIO) -> Iterator[tuple[str, int, int, bool]]:
    """Per variable: byte order, its data's offset and length, and whether that is compressed."""
    file.seek(_HEADER - 2)
    order = "<" if file.read(2) == b"IM" else ">"
    offset = _HEADER
    while file.seek(offset) and len(tag := file.read(8)) == 8:
        kind, length = struct.unpack(f"{order}II", tag)
        yield order, offset + 8, length, kind == _COMPRESSED
        offset += 8 + length


def _head(file: BinaryIO, order: str, at: int, length: int, packed: bool) -> tuple[bytes, int, int]:
    """The start of a variable, unpacked; its flags; and how many bytes all of it unpacks to."""
    file.seek(at - 8)
    head = file.read(8 + min(length, _DESCRIBED))
    if packed:
        head = zlib.decompressobj().decompress(head[8:], _DESCRIBED)
    _, length, _, _, flags = struct.unpack_from(f"{order}5I", head)
    return head, flags, length


def _load(file: BinaryIO, name: str) -> NDArray[Any]:
    import scipy.io

    file.seek(0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return scipy.io.loadmat(file, variable_names=[name])[name]


def _loaded(name: str, value: Any) -> list[Variable | Unusable]:
    """The variables inside a value that is already in memory."""
    if not isinstance(value, np.ndarray):
        return [Unusable(name, _NOT_NUMERIC)]
    if value.dtype.names:
        # A field of a struct array reads like a cell array.
        fields = {field: value[field] for field in value.dtype.names}
        return [
            inner
            for field, cells in fields.items()
            for inner in _loaded(f"{name}/{field}", cells.item() if cells.size == 1 else cells)
        ]
    if value.dtype.hasobject:
        return from_cells(name, [_loaded(name, cell) for cell in value.ravel("F")])
    if value.dtype.kind not in "cfiu":
        return [Unusable(name, _NOT_NUMERIC)]
    return [Variable(name, value.shape, value.dtype.kind == "c", value.itemsize, lambda: value)]


def variables(file: BinaryIO, limits: Limits) -> list[Variable | Unusable]:
    """Arrays, cell arrays, and the fields of structs as `name/field`."""
    import scipy.io

    file.seek(0)
    header = file.read(_HEADER)
    found: list[Variable | Unusable] = []
    held = 0
    for element in _elements(file):
        head, flags, length = _head(file, *element)
        if flags & 0xFF == _OBJECT:  # Such as a string or a table, on which `whosmat` fails.
            continue
        [(name, shape, kind)] = scipy.io.whosmat(io.BytesIO(header + head))
        is_complex = bool(flags & _COMPLEX_FLAG)
        if kind in ("cell", "struct"):
            # Their shapes are only known once they are loaded, and they stay in memory.
            held += max(length, 8 * int(np.prod(shape, dtype=float)))
            limits.check_size(name, held)
            found += _loaded(name, _load(file, name))
        elif kind in _ITEM_SIZES and not name.startswith("__"):
            size = _ITEM_SIZES[kind] * (1 + is_complex)
            found.append(Variable(name, shape, is_complex, size, partial(_load, file, name)))
        else:
            found.append(Unusable(name, _NOT_NUMERIC))
    return found
