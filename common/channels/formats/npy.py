"""NumPy's .npy and .npz. Nothing is unpickled."""

import zipfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from common.channels.variables import Unusable, Variable, imaginary_partners
from common.errors import ChannelFileError


def _part_fields(dtype: np.dtype[Any]) -> tuple[str, str] | None:
    """The real and the imaginary field, if `dtype` is a compound complex number."""
    fields = dtype.names or ()
    if len(fields) == 2 and all(dtype[field].kind in "fiu" for field in fields):
        for real, imag in (fields, fields[::-1]):
            if imag.lower() in imaginary_partners(real):
                return real, imag
    return None


def numeric_variable(
    name: str, shape: tuple[int, ...], dtype: np.dtype[Any], load: Callable[[], NDArray[Any]]
) -> Variable | Unusable:
    """Describe a stored array as a variable, with compound complex numbers made complex."""
    if dtype.kind in "cfiu":
        return Variable(name, shape, dtype.kind == "c", dtype.itemsize, load)
    fields = _part_fields(dtype)
    if fields is None:
        kind = "Python objects, which are never unpickled" if dtype.hasobject else f"{dtype} values"
        return Unusable(
            name, f"holds {kind}; save one plain complex array", is_label=dtype.kind in "bSU"
        )
    precision = np.dtype("c8" if dtype.itemsize <= 8 else "c16")

    def load_complex() -> NDArray[Any]:
        stored = load()
        values = np.empty_like(stored, precision)
        values.real = stored[fields[0]]
        values.imag = stored[fields[1]]
        return values

    return Variable(name, shape, True, precision.itemsize, load_complex)


def _describe(name: str, open_file: Callable[[], IO[bytes]]) -> Variable | Unusable:
    def load() -> NDArray[Any]:
        with open_file() as file:
            return np.lib.format.read_array(file, allow_pickle=False)

    with open_file() as file:
        if np.lib.format.read_magic(file) == (1, 0):
            shape, _, dtype = np.lib.format.read_array_header_1_0(file)
        else:
            shape, _, dtype = np.lib.format.read_array_header_2_0(file)
    return numeric_variable(name, shape, dtype, load)


def npy_variables(path: Path) -> list[Variable | Unusable]:
    """List the one array of a .npy file, under the name `array`."""
    return [_describe("array", lambda: path.open("rb"))]


def npz_variables(archive: zipfile.ZipFile) -> list[Variable | Unusable]:
    """List the arrays of a .npz file."""
    members = [name for name in archive.namelist() if name.endswith(".npy")]
    if not members:
        raise ChannelFileError(
            "this is a zip archive without NumPy arrays, such as a spreadsheet; "
            "unpack it and give the folder, or save the channels as .npy, .npz, .mat, HDF5 or CSV"
        )
    return [_describe(name.removesuffix(".npy"), partial(archive.open, name)) for name in members]
