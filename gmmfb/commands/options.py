"""Options that several commands share."""

import contextlib
from collections.abc import Collection
from pathlib import Path
from typing import Annotated

from typer import Argument, Context, Option

LOCAL_URL = "http://127.0.0.1:8000"

Url = Annotated[
    str,
    Option(
        envvar="GMMFB_URL", help="The base station's address. Its token is read from GMMFB_TOKEN."
    ),
]
AsJson = Annotated[bool, Option("--json", help="Print JSON.")]
Scheduler = Annotated[str | None, Option(help="A Dask scheduler, such as tcp://127.0.0.1:8786.")]
Seed = Annotated[int, Option(min=0, help="Equal seeds give equal results.")]
Cell = Annotated[str, Option(envvar="GMMFB_CELL", help="The cell's name.")]
ModelId = Annotated[str, Argument(help="The model's id.")]

# How to read a channel file.
ChannelFiles = Annotated[
    list[Path], Argument(help="A .npy, .npz, .pt, .mat, HDF5 or CSV file; or several, or a folder.")
]
ElementOrder = Annotated[
    str | None, Option(help="The order of a file's antennas, slowest first: phv (NR's), vh or hvp.")
]

# The cell.
Scenario = Annotated[str | None, Option(help="The generated cell: `paper`, or `nr` for a 5G cell.")]
Tr38901 = Annotated[
    str | None, Option(help="The channel model's version, 16.1 or 19.2. Default: 16.1.")
]
Array = Annotated[
    str | None, Option(help="Horizontal x vertical x polarisations, such as 8x4 or 8x2x2.")
]
Rx = Annotated[int | None, Option(min=1, help="Terminal antennas to generate, or to keep.")]
Subbands = Annotated[
    int | None, Option(min=1, help="Subbands to generate, or subcarriers to keep.")
]
Slots = Annotated[int | None, Option(min=1, help="Slots of 5 ms to generate, or to keep.")]
Speeds = Annotated[
    str | None, Option(help="In km/h: one speed, or one indoors and one outdoors. Default: 3,30.")
]
Samples = Annotated[int | None, Option(min=1, help="Use or generate this many channels.")]

# The model and its reports.
Scheme = Annotated[str, Option(help="`gmm`, the paper's, or `tuned`, which is trained for rate.")]
Bits = Annotated[int, Option(help="The bits of an index, B.")]
Pilots = Annotated[int | None, Option(help="Number of pilots; default: 8, or n_tx if fewer.")]
Snr = Annotated[float | None, Option(help="The SNR of a channel of mean power, in dB; default: 0.")]
MedianSnr = Annotated[
    float | None,
    Option(
        help="The median terminal's SNR in dB, in place of --snr-db. For near and far terminals."
    ),
]
Link = Annotated[
    str, Option(help="What to optimise: `shannon`, or `nr` for a linear receiver and NR's coding.")
]
Refine = Annotated[
    str | None,
    Option(help="Also learn longer reports, for `single-user` or `multi-user` precoding."),
]
Layers = Annotated[int | None, Option(min=1, help="Layers that a refined report describes.")]
ReportBytes = Annotated[
    int | None, Option(help="A report's whole size in bytes; default: the index alone.")
]
Differential = Annotated[
    bool,
    Option("--differential", help="Let each report build on the last. It needs --report-bytes."),
]
WarmUp = Annotated[int | None, Option(min=0, help="Slots at a track's start that are not scored.")]


def numbers(flag: str, text: str | None) -> list[float] | None:
    """Read a flag's numbers, which have commas between them."""
    from common import InvalidInputError

    try:
        return None if text is None else [float(part) for part in text.split(",")]
    except ValueError as error:
        raise InvalidInputError(f"cannot read {flag} {text}; write it like 8 or 8,14") from error


def _value(text: str) -> bool | int | float | str:
    if text.lower() in ("true", "false"):
        return text.lower() == "true"
    for kind in (int, float):
        with contextlib.suppress(ValueError):
            return kind(text)
    return text


def values(text: str) -> list[bool | int | float | str]:
    """Read a flag's values of any type, which have commas between them."""
    return [_value(part.strip()) for part in text.split(",")]


def parameter(text: str) -> tuple[str, list[bool | int | float | str]]:
    """Read `--parameter`: a name, and its values with commas between them."""
    from common import InvalidInputError

    name, _, listed = text.partition("=")
    if not (name.strip().isidentifier() and listed):
        raise InvalidInputError(
            f"cannot read --parameter {text}; write it like size=8 or size=8,16"
        )
    return name.strip(), values(listed)


def warn_if_given(context: Context, names: Collection[str], reason: str) -> None:
    """Warn that the flags of some parameters do nothing, if they are on the command line."""
    from common.errors import warn_of_unused

    for parameter in context.command.params:
        origin = context.get_parameter_source(parameter.name or "")
        if parameter.name in names and origin and origin.name == "COMMANDLINE":
            warn_of_unused(parameter.opts[0], reason)
