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

_HEADER_BYTES = 128
_TAG_BYTES = 8
_DESCRIPTION_BYTES = 2**16  # A variable's name and shape lie well within its first so many bytes.
# Numbers that the MAT format defines.
_COMPRESSED_TYPE = 15
_OBJECT_CLASS = 17
_COMPLEX_FLAG = 0x800
_NOT_NUMERIC = "is not a dense numeric array; choose another variable"
_ITEM_SIZES = {"double": 8, "single": 4} | {
    f"{sign}int{bits}": 8 for sign in ("", "u") for bits in (8, 16, 32, 64)
}


def _elements(file: BinaryIO) -> Iterator[tuple[str, int, int, bool]]:
    """Yield each variable's byte order, its data's offset and length, and if it is compressed."""
    file.seek(_HEADER_BYTES - 2)
    order = "<" if file.read(2) == b"IM" else ">"
    offset = _HEADER_BYTES
    while file.seek(offset) and len(tag := file.read(_TAG_BYTES)) == _TAG_BYTES:
        kind, length = struct.unpack(f"{order}II", tag)
        yield order, offset + _TAG_BYTES, length, kind == _COMPRESSED_TYPE
        offset += _TAG_BYTES + length


def _head(
    file: BinaryIO, order: str, offset: int, length: int, is_compressed: bool
) -> tuple[bytes, int, int]:
    """Return the start of a variable, unpacked; its flags; and the bytes that it unpacks to."""
    file.seek(offset - _TAG_BYTES)
    head = file.read(_TAG_BYTES + min(length, _DESCRIPTION_BYTES))
    if is_compressed:
        head = zlib.decompressobj().decompress(head[_TAG_BYTES:], _DESCRIPTION_BYTES)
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
        return from_cells(name, [_loaded(name, cell) for cell in value.ravel("F")], value.shape)
    if value.dtype.kind not in "cfiu":
        return [Unusable(name, _NOT_NUMERIC)]
    return [Variable(name, value.shape, value.dtype.kind == "c", value.itemsize, lambda: value)]


def variables(file: BinaryIO, limits: Limits) -> list[Variable | Unusable]:
    """List the arrays, the cell arrays, and the fields of structs as `name/field`."""
    import scipy.io

    file.seek(0)
    header = file.read(_HEADER_BYTES)
    found: list[Variable | Unusable] = []
    bytes_held = 0
    for element in _elements(file):
        head, flags, length = _head(file, *element)
        if flags & 0xFF == _OBJECT_CLASS:  # Such as a string or a table, on which `whosmat` fails.
            continue
        [(name, shape, kind)] = scipy.io.whosmat(io.BytesIO(header + head))
        is_complex = bool(flags & _COMPLEX_FLAG)
        if kind in ("cell", "struct"):
            # Their shapes are only known once they are loaded, and they stay in memory.
            bytes_held += max(length, 8 * int(np.prod(shape, dtype=float)))
            limits.check_size(name, bytes_held)
            found += _loaded(name, _load(file, name))
        elif kind in _ITEM_SIZES and not name.startswith("__"):
            size = 2 * _ITEM_SIZES[kind] if is_complex else _ITEM_SIZES[kind]
            found.append(Variable(name, shape, is_complex, size, partial(_load, file, name)))
        else:
            found.append(Unusable(name, _NOT_NUMERIC))
    return found
