"""The flags that say how to read a channel file, and which channels a run uses."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Context, Option

from gmmfb.commands import options
from gmmfb.commands.flag_groups import Flags, flag, under

if TYPE_CHECKING:
    from gmmfb.config.sweep import ChannelFile, Channels

VARIABLE_HELP = "The array in the file, or REAL,IMAG for two."
AXES_HELP = (
    "A name for each axis, with commas: sample, time, subcarrier, delay, cell, mt, pol, bs, "
    "angle or reim. One that holds two is written like 'reim*bs'."
)
_LAYOUT_HELP = (
    "The tool that wrote the file: deepmimo, quadriga, sionna-downlink, sionna-uplink, sionna-rt, "
    "matlab-5g, neoradium, csinet or eigenvectors."
)
_READING = "Reading files"
FILE_KEYS = ("variable", "axes", "layout")
"""In a command with several files, each has flags of its own for these, such as `--train-axes`."""
_FILE_HELP = {
    "train": "Uplink channels; default: generated.",
    "eval": "Downlink channels; default: generated, or a fifth of --train.",
    "eval_uplink": "The uplink of the --eval terminals, to form their pilots.",
    "train_downlink": "Downlink channels, for the methods that train on those.",
}


def _reading(
    variable: Annotated[str | None, Option(help=VARIABLE_HELP)] = None,
    axes: Annotated[str | None, Option(help=AXES_HELP)] = None,
    layout: Annotated[str | None, Option(help=_LAYOUT_HELP)] = None,
    normalize: Annotated[
        str, Option(help="Scale the whole `dataset`, or each `sample`, to unit power.")
    ] = "dataset",
    drop_nan: Annotated[
        bool, Option("--drop-nan", help="Leave out a file's terminals that hold NaN.")
    ] = False,
    slot_step: Annotated[
        int | None, Option(min=1, help="Take every nth step of a file's time axis, such as 14.")
    ] = None,
) -> None:
    """Declare the keys of a `ChannelFile`."""


def _cell(
    scenario: options.Scenario = None,
    tr38901: options.Tr38901 = None,
    array: options.Array = None,
    element_order: options.ElementOrder = None,
    subbands: options.Subbands = None,
    slots: options.Slots = None,
    speeds: options.Speeds = None,
    seed: options.Seed = 0,
    rx: options.Rx = None,
    train_samples: options.Samples = None,
    eval_samples: options.Samples = None,
) -> None:
    """Declare the keys that every `[channels]` table may have."""


def _units(
    subcarrier_khz: Annotated[
        float | None, Option(help="The step of a file's subcarriers, for Mbit/s. Default: 720.")
    ] = None,
    slot_ms: Annotated[
        float | None, Option(help="The step of a file's time axis, for Mbit/s. Default: 5.")
    ] = None,
) -> None:
    """Declare the steps of a file's axes."""


UNIT_FLAGS = under(_READING, _units)
READING_FLAGS = under(_READING, _reading)
"""Those of a command that reads one file."""


def channel_flags(*roles: str) -> Flags:
    """Return the flags of a command that generates channels, or reads a file for each role."""
    files = []
    reading = [one for one in READING_FLAGS if one.name not in ("variable", "axes")]
    for role in roles:
        name = f"--{role.replace('_', '-')}"
        files.append(
            flag(f"{role}_file", Annotated[Path | None, Option(name, help=_FILE_HELP[role])])
        )
        for key, one in zip(FILE_KEYS, READING_FLAGS, strict=False):
            short = Annotated[str | None, Option(help=f"The same for {name}.")]
            reading.append(flag(f"{role}_{key}", one.annotation if role == "train" else short))
    return [*under("Channels", files), *under("Channels", _cell), *under(_READING, reading)]


def reading_from(flags: dict[str, Any]) -> dict[str, Any]:
    """Return the values of the `READING_FLAGS` that are not at their defaults."""
    return {one.name: flags[one.name] for one in READING_FLAGS if flags[one.name] != one.default}


def file_from(path: Path, flags: dict[str, Any]) -> "ChannelFile":
    """Gather a channel file and the flags on how to read it."""
    from gmmfb.config.sweep import ChannelFile

    return ChannelFile.model_validate({"file": path} | reading_from(flags))


def channels_from(context: Context, flags: dict[str, Any]) -> "Channels":
    """Turn the values of `channel_flags` into a study's `[channels]` table."""
    from gmmfb.config.study_file import parse_channels
    from gmmfb.config.sweep import Channels

    table = {key: flags[key] for key in Channels.model_fields if key in flags}
    table["speeds"] = options.numbers("--speeds", flags["speeds"])
    unused: dict[str, str] = {}
    for role in _FILE_HELP:
        own = {key: flags.get(f"{role}_{key}") for key in FILE_KEYS}
        if flags.get(f"{role}_file"):
            own["layout"] = own["layout"] or flags["layout"]
            table[role] = {"file": flags[f"{role}_file"]} | reading_from(flags | own)
        else:
            unused |= {f"{role}_{key}": f"--{role.replace('_', '-')}" for key in own if own[key]}
    if not flags["train_file"]:
        unused |= {one.name: "--train" for one in READING_FLAGS}
    for name, missing in unused.items():
        options.warn_if_given(context, [name], f"without {missing} FILE")
    return parse_channels(table)
