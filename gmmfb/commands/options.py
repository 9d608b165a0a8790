"""Options that several commands share."""

import contextlib
from collections.abc import Collection
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Context, Option

if TYPE_CHECKING:
    from gmmfb.config.sweep import ChannelFile, Channels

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
VARIABLE_HELP = "The array in the file, or REAL,IMAG for two."
AXES_HELP = (
    "A name for each axis, with commas: sample, time, subcarrier, delay, cell, mt, pol, bs, "
    "angle or reim. One that holds two is written like 'reim*bs'."
)
Variable = Annotated[str | None, Option(help=VARIABLE_HELP)]
Axes = Annotated[str | None, Option(help=AXES_HELP)]
Layout = Annotated[
    str | None,
    Option(
        help="The tool that wrote the file: deepmimo, quadriga, sionna-downlink, sionna-uplink, "
        "sionna-rt, matlab-5g, neoradium, csinet or eigenvectors."
    ),
]
DropNan = Annotated[bool, Option("--drop-nan", help="Leave out a file's terminals that hold NaN.")]
SlotStep = Annotated[
    int | None, Option(min=1, help="Take every nth step of a file's time axis, such as 14 symbols.")
]
ElementOrder = Annotated[
    str | None, Option(help="The order of a file's antennas, slowest first: phv (NR's), vh or hvp.")
]
Normalize = Annotated[
    str, Option(help="Scale the whole `dataset`, or each `sample`, to unit power.")
]
TrainFile = Annotated[Path | None, Option("--train", help="Uplink channels; default: generated.")]
EvalFile = Annotated[
    Path | None,
    Option("--eval", help="Downlink channels; default: generated, or a fifth of --train."),
]

# The cell.
Scenario = Annotated[str | None, Option(help="The generated cell: `paper`, or `nr` for a 5G cell.")]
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
Snrs = Annotated[
    str | None,
    Option(help="The SNR of a channel of mean power in dB, or several: 0,10. Default: 0."),
]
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

# The flags that have the same name in a study's `[channels]` table.
FILE_KEYS = ("variable", "axes", "layout")
"""Each file has flags of its own for these, such as `--train-axes`."""
_CHANNEL_KEYS = (
    "array",
    "element_order",
    "scenario",
    "subbands",
    "slots",
    "rx",
    "seed",
    "train_samples",
    "eval_samples",
)


def numbers(flag: str, text: str | None) -> list[float] | None:
    """Read a flag's numbers, which have commas between them."""
    from common import InvalidInputError

    try:
        return None if text is None else [float(part) for part in text.split(",")]
    except ValueError as error:
        raise InvalidInputError(f"cannot read {flag} {text}; write it like 8 or 8,14") from error


def _parameter_value(text: str) -> bool | int | float | str:
    if text.lower() in ("true", "false"):
        return text.lower() == "true"
    for kind in (int, float):
        with contextlib.suppress(ValueError):
            return kind(text)
    return text


def parameter(text: str) -> tuple[str, list[bool | int | float | str]]:
    """Read `--parameter`: a name, and its values with commas between them."""
    from common import InvalidInputError

    name, _, values = text.partition("=")
    if not (name.strip().isidentifier() and values):
        raise InvalidInputError(
            f"cannot read --parameter {text}; write it like size=8 or size=8,16"
        )
    return name.strip(), [_parameter_value(value.strip()) for value in values.split(",")]


def source(
    file: Path,
    variable: str | None,
    axes: str | None,
    normalize: str,
    layout: str | None,
    drop_nan: bool,
    slot_step: int | None,
) -> "ChannelFile":
    """Gather a channel file and the flags on how to read it."""
    from gmmfb.config.sweep import ChannelFile

    reading = {"variable": variable, "axes": axes, "normalize": normalize, "layout": layout}
    return ChannelFile.model_validate(
        {"file": file, "drop_nan": drop_nan, "slot_step": slot_step} | reading
    )


def warn_if_given(context: Context, names: Collection[str], reason: str) -> None:
    """Warn that the flags of some parameters do nothing, if they are on the command line."""
    from common.errors import warn_of_unused

    for parameter in context.command.params:
        origin = context.get_parameter_source(parameter.name or "")
        if parameter.name in names and origin and origin.name == "COMMANDLINE":
            warn_of_unused(parameter.opts[0], reason)


def channels_from(flags: dict[str, Any]) -> "Channels":
    """Turn the flags of `demo`, `compare` and their like into a study's `[channels]` table."""
    from gmmfb.config.sweep import parse_study

    table = {key: flags[key] for key in _CHANNEL_KEYS} | flags.get("of_network", {})
    table["speeds"] = numbers("--speeds", flags["speeds"])
    unused: dict[str, str] = {}
    for role in ("train", "eval", "eval_uplink"):
        flag = f"--{role.replace('_', '-')}"
        if flags.get(f"{role}_file"):
            table[role] = {
                "file": flags[f"{role}_file"],
                "variable": flags[f"{role}_variable"],
                "axes": flags[f"{role}_axes"],
                "layout": flags[f"{role}_layout"] or flags["layout"],
                "normalize": flags["normalize"],
                "drop_nan": flags["drop_nan"],
                "slot_step": flags["slot_step"],
            }
        else:
            unused |= {name: flag for key in FILE_KEYS if flags.get(name := f"{role}_{key}")}
    if not flags["train_file"]:
        unused |= dict.fromkeys(("layout", "normalize", "drop_nan", "slot_step"), "--train")
    for name, flag in unused.items():
        warn_if_given(flags["context"], [name], f"without {flag} FILE")
    # As part of a whole study, a fault gets the same plain words as in a file.
    return parse_study({"methods": "uniform", "channels": table}).channels
