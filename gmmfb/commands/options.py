"""Options that several commands share."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

if TYPE_CHECKING:
    from gmmfb.study.spec import Channels

LOCAL_URL = "http://127.0.0.1:8000"

Url = Annotated[str, Option(envvar="GMMFB_URL", help="The base station. GMMFB_TOKEN is the token.")]
AsJson = Annotated[bool, Option("--json", help="Print JSON.")]
Scheduler = Annotated[str | None, Option(help="A Dask scheduler, such as tcp://127.0.0.1:8786.")]
Seed = Annotated[int, Option(min=0)]

Variable = Annotated[str | None, Option(help="The array in the file, or REAL,IMAG for two.")]
Axes = Annotated[
    str | None, Option(help="sample, time, subcarrier, mt, pol, bs or reim per axis, with commas.")
]
Layout = Annotated[
    str | None, Option(help="deepmimo, quadriga, sionna-downlink, sionna-uplink or matlab-5g.")
]
Subbands = Annotated[
    int | None, Option(min=1, help="Subbands to generate, or subcarriers to keep.")
]
ElementOrder = Annotated[
    str | None, Option(help="Of a file's antennas, slowest first: phv, vh, hvp.")
]
Scenario = Annotated[str | None, Option(help="The generated cell: `paper`, or `nr` for a 5G cell.")]
Slots = Annotated[int | None, Option(min=1, help="Slots of 5 ms to generate, or to keep.")]
Speeds = Annotated[str | None, Option(help="km/h, for all or indoors,outdoors. Default: 3,30.")]
Normalize = Annotated[str, Option(help="Scale the whole `dataset`, or each `sample`.")]
TrainFile = Annotated[Path | None, Option("--train", help="Uplink channels; default: generated.")]
EvalFile = Annotated[Path | None, Option("--eval", help="Downlink channels; default: generated.")]

Array = Annotated[
    str | None, Option(help="Horizontal x vertical x polarisations, such as 8x4 or 8x2x2.")
]
Scheme = Annotated[str, Option(help="`gmm`, the paper's, or `tuned`.")]
Bits = Annotated[int, Option(help="Feedback bits B.")]
Pilots = Annotated[int | None, Option(help="Number of pilots; default: 8, or n_tx if fewer.")]
Samples = Annotated[int | None, Option(min=1, help="Use or generate this many channels.")]
Rx = Annotated[int | None, Option(min=1, help="Terminal antennas to generate, or to keep.")]
Refine = Annotated[str | None, Option(help="Refine for `single-user` or `multi-user` precoding.")]
Layers = Annotated[int | None, Option(min=1, help="Layers that a refined report describes.")]
ReportBytes = Annotated[int | None, Option(help="A report's whole size; default: the index alone.")]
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
    """A flag's numbers, which have commas between them."""
    from common import InvalidInputError

    try:
        return None if text is None else [float(part) for part in text.split(",")]
    except ValueError as error:
        raise InvalidInputError(f"cannot read {flag} {text}; write it like 8 or 8,14") from error


def channels_from(options: dict[str, Any]) -> "Channels":
    """The `[channels]` table of a study, from the options of `demo`, `compare` or `simulate`."""
    from gmmfb.study.spec import parse_study

    table = {key: options[key] for key in _CHANNEL_KEYS}
    table["speeds"] = numbers("--speeds", options["speeds"])
    for role in ("train", "eval"):
        if options[f"{role}_file"]:
            table[role] = {key: options[f"{role}_{key}"] for key in ("file", "variable", "axes")}
            table[role]["layout"] = options[f"{role}_layout"] or options["layout"]
            table[role]["normalize"] = options["normalize"]
    return parse_study({"methods": "uniform", "channels": table}).channels
