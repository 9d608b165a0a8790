"""HDF5, and MAT v7.3, which is HDF5 with reversed axes. Nothing outside the file is ever read."""

import math
from contextlib import ExitStack
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from common.channels.formats.npy import numeric_variable
from common.channels.variables import Limits, Unusable, Variable, from_cells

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


def _cells(name: str, node: Any, limits: Limits) -> Variable | Unusable:
    limits.check_size(name, node.size * _BYTES_PER_CELL)
    # Stored order is MATLAB's own linear order, cell{1}, cell{2}, ...
    cells = [_dataset(name, node.file[link], True, limits) for link in node[()].ravel()]
    return from_cells(name, cells)


def variables(
    path: Path, files: ExitStack, limits: Limits, matlab: bool
) -> list[Variable | Unusable]:
    """Every dataset, named by its path. The file stays open until `files` closes."""
    import h5py

    root = files.enter_context(h5py.File(path, "r", locking=False))
    links: dict[str, Any] = {}
    root.visititems_links(links.__setitem__)
    found: list[Variable | Unusable] = []
    for name, link in links.items():
        if name.startswith("#"):  # MATLAB's own bookkeeping.
            continue
        if isinstance(link, h5py.ExternalLink):
            found.append(Unusable(name, _OUTSIDE))
        elif isinstance(link, h5py.SoftLink):  # It may lead through an external one.
            found.append(Unusable(name, f"is a link; name its target, {link.path}"))
        elif isinstance(node := root[name], h5py.Dataset):
            inside = not (node.external or node.is_virtual)
            if matlab and inside and h5py.check_ref_dtype(node.dtype):
                found.append(_cells(name, node, limits))
            else:
                found.append(_dataset(name, node, matlab, limits))
    return found
