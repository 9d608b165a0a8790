"""Know a file's format by its content."""

import zipfile
from contextlib import ExitStack
from pathlib import Path

from common.channels.formats import hdf5, mat5, npy, octave, pytorch, text
from common.channels.variables import Limits, Unusable, Variable
from common.errors import ChannelFileError

_HEAD_BYTES = 128
_MAT5_ENDINGS = (b"\x00\x01IM", b"\x01\x00MI")  # The header's version, in either byte order.
_GZIP = b"\x1f\x8b"
_OLD_PYTORCH = bytes.fromhex("6cfc9c46f9206aa85019")
_ZIP = b"PK\x03\x04"


def list_variables(path: Path, files: ExitStack, limits: Limits) -> list[Variable | Unusable]:
    """List the variables of a file of any known format. They can be loaded until `files` closes."""
    file = files.enter_context(path.open("rb"))
    head = file.read(_HEAD_BYTES)
    if not head:
        raise ChannelFileError("the file is empty; save it again (curl needs --data-binary @FILE)")
    if head.startswith(b"\x93NUMPY"):
        return npy.npy_variables(path)
    if head.startswith(_ZIP):
        archive = files.enter_context(zipfile.ZipFile(path))
        for name in archive.namelist():
            if name.endswith("/data.pkl"):
                return pytorch.variables(archive, name, limits)
        return npy.npz_variables(archive)
    if head[4:].startswith(_OLD_PYTORCH):
        raise ChannelFileError(
            "this is the format of PyTorch before 1.6; if you trust the file, convert it with "
            + pytorch.CONVERSION.format("")
        )
    if hdf5.is_hdf5(file):
        return hdf5.variables(path, files, limits, matlab=head.startswith(b"MATLAB"))
    if head[_HEAD_BYTES - 4 :] in _MAT5_ENDINGS:
        return mat5.variables(file, limits)
    if head.startswith((b"Octave-1-", _GZIP)):
        raise ChannelFileError(
            "this is Octave's own binary format, or is packed with gzip; in Octave, save it with "
            "`save -v7 FILE`"
        )
    if octave.is_text(head):
        return octave.variables(path, limits)
    if head.startswith(b"--") and b"Content-Disposition" in head:
        raise ChannelFileError(
            "this is a multipart form; send the file's own bytes, with curl as --data-binary @FILE"
        )
    return text.variables(path, limits)
