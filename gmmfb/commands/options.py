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
Axes = Annotated[str | None, Option(help="sample, bs, mt or reim per axis, such as sample,bs,mt.")]
Normalize = Annotated[str, Option(help="Scale the whole `dataset`, or each `sample`.")]
TrainFile = Annotated[Path | None, Option("--train", help="Uplink channels; default: generated.")]
EvalFile = Annotated[Path | None, Option("--eval", help="Downlink channels; default: generated.")]

Array = Annotated[str | None, Option(help="Horizontal x vertical elements, such as 8x4.")]
Scheme = Annotated[str, Option(help="`gmm`, the paper's, or `tuned`.")]
Bits = Annotated[int, Option(help="Feedback bits B.")]
Pilots = Annotated[int | None, Option(help="Number of pilots; default: 8, or n_tx if fewer.")]
Samples = Annotated[int | None, Option(min=1, help="Use or generate this many channels.")]
Rx = Annotated[int | None, Option(min=1, help="Terminal antennas to generate, or to keep.")]


def channels_from(options: dict[str, Any]) -> "Channels":
    """The `[channels]` table of a study, from the options of `demo` or `compare`."""
    from gmmfb.study.spec import parse_study

    table = {key: options[key] for key in ("array", "rx", "train_samples", "eval_samples", "seed")}
    for role in ("train", "eval"):
        if options[f"{role}_file"]:
            table[role] = {key: options[f"{role}_{key}"] for key in ("file", "variable", "axes")}
            table[role]["normalize"] = options["normalize"]
    return parse_study({"methods": "uniform", "channels": table}).channels
