"""MAT v5 to v7. SciPy decodes the values; the tags are read here first to learn what that costs."""

import struct
import warnings
import zlib
from collections.abc import Iterator
from functools import partial
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from common.channels.variables import Limits, Unusable, Variable, from_cells

_HEADER, _COMPRESSED, _COMPLEX_FLAG = 128, 15, 0x800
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


def _measure(file: BinaryIO, order: str, at: int, length: int, packed: bool) -> tuple[bool, int]:
    """Whether a variable is complex, and how many bytes it unpacks to."""
    file.seek(at)
    head = file.read(min(length, 4096))
    if packed:
        head = zlib.decompressobj().decompress(head, 24)
        length, head = struct.unpack_from(f"{order}I", head, 4)[0], head[8:]
    return bool(struct.unpack_from(f"{order}I", head, 8)[0] & _COMPLEX_FLAG), length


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
        return [from_cells(name, [one for cell in value.ravel("F") for one in _loaded(name, cell)])]
    if value.dtype.kind not in "cfiu":
        return [Unusable(name, _NOT_NUMERIC)]
    return [Variable(name, value.shape, value.dtype.kind == "c", value.itemsize, lambda: value)]


def variables(file: BinaryIO, limits: Limits) -> list[Variable | Unusable]:
    """Arrays, cell arrays, and the fields of structs as `name/field`."""
    import scipy.io

    measures = [_measure(file, *element) for element in _elements(file)]
    file.seek(0)
    found: list[Variable | Unusable] = []
    held = 0
    listed = zip(scipy.io.whosmat(file), measures, strict=True)
    for (name, shape, kind), (is_complex, length) in listed:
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
