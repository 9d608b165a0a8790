"""HDF5, also as MAT v7.3 and Octave write it, with reversed axes. No other file is ever read."""

import math
import re
from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path
from typing import Any, BinaryIO, TypeAlias

import numpy as np
from numpy.typing import NDArray

from common.channels.formats.npy import numeric_variable
from common.channels.variables import Limits, Unusable, Variable, from_cells

Found: TypeAlias = list[Variable | Unusable]
_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_OUTSIDE = "refers to another file, and such links are not followed; copy the data into this one"
_BYTES_PER_CELL = 1024  # What it costs to hold a cell open, before any of its data is read.


def is_hdf5(file: BinaryIO) -> bool:
    """Look for the signature at the start, and behind a user block such as MATLAB's."""
    for offset in (0, *(2**power for power in range(9, 21))):
        file.seek(offset)
        if file.read(len(_SIGNATURE)) == _SIGNATURE:
            return True
    return False


def _dataset(name: str, node: Any, matlab: bool, limits: Limits) -> Variable | Unusable:
    if getattr(node, "shape", None) is None or node.attrs.get("MATLAB_empty"):
        return Unusable(name, "holds no array; choose another variable")
    if node.external or node.is_virtual:
        return Unusable(name, _OUTSIDE)
    if node.attrs.get("MATLAB_class") in (b"char", b"logical"):
        return Unusable(name, "is not numeric; choose another variable")

    def load() -> NDArray[Any]:
        limits.check_size(name, math.prod(node.chunks or ()) * node.dtype.itemsize)
        return np.asarray(node[()]).T if matlab else np.asarray(node[()])

    return numeric_variable(name, node.shape[::-1] if matlab else node.shape, node.dtype, load)


class _Walk:
    """Lists the variables under a node. It counts what it opens, since cells may be nested."""

    def __init__(self, limits: Limits, matlab: bool) -> None:
        self._limits = limits
        self._matlab = matlab
        self._cells = 0

    def _cell_array(self, name: str, cells: Iterable[Any], shape: tuple[int, ...]) -> Found:
        self._cells += int(np.prod(shape))
        self._limits.check_size(name, self._cells * _BYTES_PER_CELL)
        return from_cells(name, [self.node(name, cell, True) for cell in cells], shape)

    def node(self, name: str, node: Any, reversed_axes: bool) -> Found:
        """List the variables under a group, a MATLAB cell array or a dataset."""
        import h5py

        if isinstance(node, h5py.Group):
            return self._group(name, node, reversed_axes)
        if isinstance(node, h5py.Dataset) and self._matlab and h5py.check_ref_dtype(node.dtype):
            if node.external or node.is_virtual:
                return [Unusable(name, _OUTSIDE)]
            self._limits.check_size(name, node.size * _BYTES_PER_CELL)
            # Stored order is MATLAB's own linear order, cell{1}, cell{2}, ...
            cells = (node.file[link] for link in node[()].ravel())
            return self._cell_array(name, cells, node.shape[::-1])
        return [_dataset(name, node, reversed_axes, self._limits)]

    def _group(self, name: str, group: Any, reversed_axes: bool) -> Found:
        import h5py

        self._cells += 1
        self._limits.check_size(name, self._cells * _BYTES_PER_CELL)
        found: Found = []
        members = {}
        for key in group:
            link = group.get(key, getlink=True)
            path = f"{name}/{key}".lstrip("/")
            if isinstance(link, h5py.ExternalLink):
                found.append(Unusable(path, _OUTSIDE))
            elif isinstance(link, h5py.SoftLink):  # It may lead through an external one.
                found.append(Unusable(path, f"is a link; name its target, {link.path}"))
            elif not path.startswith("#"):  # MATLAB's own bookkeeping.
                members[key] = path, group[key]
        # Octave wraps each variable in a group of its type and its value, and numbers its cells.
        if "OCTAVE_NEW_FORMAT" in group.attrs and "value" in members:
            return self.node(name, members["value"][1], True)
        cells = [members[key][1] for key in sorted(members) if re.fullmatch(r"_\d+", key)]
        if reversed_axes and cells and len(cells) == len(members.keys() - {"dims"}):
            dims: Any = members.get("dims", (None, None))[1]
            is_matrix = getattr(dims, "shape", ()) == (2,) and np.prod(dims) == len(cells)
            shape = tuple(dims[()][::-1]) if is_matrix else (len(cells),)
            return self._cell_array(name, cells, shape)
        for path, member in members.values():
            found += self.node(path, member, reversed_axes)
        return found


def variables(path: Path, files: ExitStack, limits: Limits, matlab: bool) -> Found:
    """List every dataset, named by its path. The file stays open until `files` closes."""
    import h5py

    # Through a Python file, HDF5 takes no lock and does not mind who else has it open.
    root = files.enter_context(h5py.File(files.enter_context(path.open("rb")), "r"))
    return _Walk(limits, matlab).node("", root, matlab)
